"""A low-order LQG controller, by LQG-balanced truncation (Jonckheere and Silverman, 1983)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stillwake.control.controller import Controller, joined_system
from stillwake.control.margins import Margins, disk_margins, loop_margins, sensitivity
from stillwake.control.riccati import MAX_DIMENSION, RiccatiSolution, solve_riccati
from stillwake.core.blocks import combine, inner
from stillwake.core.errors import ComputationError
from stillwake.core.parallel import on_root
from stillwake.core.progress import Progress, silent
from stillwake.core.sparse import multiply
from stillwake.core.spectrum import Spectrum, rightmost
from stillwake.core.system import System
from stillwake.reduction.frequency import frequency_response
from stillwake.reduction.statespace import StateSpace
from stillwake.reduction.truncation import balancing, leading_states

# The plant model that candidates are tried on keeps the values above this share of the largest.
_MODEL_FLOOR = 1e-9
# The share of the full-order design's decay rate and disk margin that a candidate must keep.
_KEPT = 0.9


@dataclass(frozen=True, eq=False)
class OutputFeedback:
    """`closed_loop` and `margins` are those of the controller on the full system.

    `plant` is the model of high order on which the controller's order was chosen.
    """

    controller: Controller
    closed_loop: Spectrum
    margins: Margins
    plant: StateSpace
    estimator_residual: float


def design_controller(
    system: System,
    regulator: RiccatiSolution,
    *,
    order: int | None = None,
    max_order: int = 30,
    sensor_weight: ArrayLike = 1.0,
    tolerance: float = 1e-8,
    max_dimension: int = MAX_DIMENSION,
    progress: Progress = silent,
) -> OutputFeedback:
    """Joins a gain to the Kalman filter for unit noise at the inputs and `sensor_weight` at the
    sensors. Without an `order`, takes the lowest that does nearly as well as the full one.
    """
    comm = system.comm
    estimator = solve_riccati(
        system.dual,
        tolerance=tolerance,
        input_weight=sensor_weight,
        max_dimension=max_dimension,
        progress=progress,
    )
    cross = inner(comm, regulator.Z, multiply(system.M, estimator.Z))
    values, U, V = on_root(comm, lambda: balancing(cross))
    if not len(values):
        raise ComputationError("No input reaches any sensor. Move or add actuators or sensors.")
    kept = max(int(np.sum(values > _MODEL_FLOOR * values[0])), order or 0)
    left, right = combine(regulator.Z, U[:, :kept]), combine(estimator.Z, V[:, :kept])
    A, B = inner(comm, left, system.apply(right)), inner(comm, left, system.B)
    C, K = inner(comm, system.C.T, right), inner(comm, regulator.K.T, right)
    L = inner(comm, left, estimator.K.T)
    plant = StateSpace(A, B, C, system.D)

    def truncated(r: int) -> Controller:
        model = leading_states(plant, r)
        W = model.B - L[:r] @ model.D
        matrix = model.A - L[:r] @ model.C - W @ K[:, :r]
        return Controller(matrix, L[:r], -K[:, :r], np.zeros_like(model.D.T), W)

    def choose() -> Controller:
        decay, disk = _quality(plant, truncated(plant.order))
        candidates = [truncated(r) for r in range(1, min(max_order, plant.order) + 1)]
        scores = []
        for candidate in candidates:
            scores.append(min(np.divide(_quality(plant, candidate), [decay or 1.0, disk or 1.0])))
            if scores[-1] >= _KEPT:
                break
        return candidates[int(np.argmax(scores)) if any(scores) else -1]

    controller = truncated(order) if order else on_root(comm, choose)
    closed_loop = check_controller(system, controller, progress)
    if not closed_loop.stable:
        raise ComputationError(
            f"The controller of order {controller.order} leaves {closed_loop.eigenvalues[0]:.4g} "
            "unstable in the full system. Raise control.max_order or control.order, or put a "
            "sensor nearer to the actuators."
        )
    # The model finds the frequency of the margin; the full system gives its value.
    critical = np.array([comm.bcast(loop_margins(sensitivity(plant, controller)).frequency)])
    loop = controller.response(critical) @ frequency_response(system, critical)
    margins = disk_margins(critical, np.linalg.inv(np.eye(system.inputs) - loop))
    return OutputFeedback(controller, closed_loop, margins, plant, estimator.residual)


def check_controller(
    system: System, controller: StateSpace, progress: Progress = silent
) -> Spectrum:
    """The rightmost eigenvalues of the full system in a loop with the controller."""
    joined = joined_system(system, controller)
    spectrum = rightmost(joined, progress=progress)
    joined.mass.close()
    return spectrum


def _quality(plant: StateSpace, controller: Controller) -> tuple[float, float]:
    """The loop's decay rate and disk margin; zeros if it is unstable."""
    loop = sensitivity(plant, controller)
    decay = -float(loop.poles.real.max())
    return (decay, loop_margins(loop).disk) if decay > 0 else (0.0, 0.0)
