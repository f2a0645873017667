"""A low-order LQG controller, by LQG-balanced truncation (Jonckheere and Silverman, 1983)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stillwake.control.controller import Controller, joined_system
from stillwake.control.riccati.solver import MAX_DIMENSION, RiccatiSolution, solve_riccati
from stillwake.control.synthesis.margins import Margins, disk_margins, loop_margins, sensitivity
from stillwake.core.blocks import combine, inner
from stillwake.core.eigen.spectrum import Spectrum, rightmost
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.sparse import multiply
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


@dataclass(frozen=True, eq=False)
class BalancedDesign:
    """The plant, the gain K and the filter's gain L, in LQG-balanced coordinates.

    `input_error` is the variance that the filter's error leaves in each input, on the full system.
    """

    plant: StateSpace
    K: Array
    L: Array
    estimator_residual: float
    input_error: Array

    def truncated(self, order: int) -> Controller:
        model, K, L = leading_states(self.plant, order), self.K[:, :order], self.L[:order]
        W = model.B - L @ model.D
        return Controller(model.A - L @ model.C - W @ K, L, -K, np.zeros_like(model.D.T), W)

    def lowest_adequate(self, max_order: int) -> Controller:
        """The first that does nearly as well on the plant as the untruncated one, or the best."""
        plant = self.plant
        decay, disk = _quality(plant, self.truncated(plant.order))
        candidates = [self.truncated(r) for r in range(1, min(max_order, plant.order) + 1)]
        scores = []
        for candidate in candidates:
            scores.append(min(np.divide(_quality(plant, candidate), [decay or 1.0, disk or 1.0])))
            if scores[-1] >= _KEPT:
                break
        return candidates[int(np.argmax(scores)) if any(scores) else -1]

    def highest_stable(self, max_order: int) -> Controller:
        """The largest that stabilises the plant and is a stable observer, or else the largest."""
        orders = range(min(max_order, self.plant.order), 0, -1)
        for candidate in map(self.truncated, orders):
            observer = candidate.A - np.asarray(candidate.W) @ candidate.C
            loop = sensitivity(self.plant, candidate).A
            if all(np.linalg.eigvals(matrix).real.max() < 0 for matrix in (observer, loop)):
                return candidate
        return self.truncated(orders[0])


def balanced_design(
    system: System,
    uncertain: System,
    regulator: RiccatiSolution,
    sensor_weight: ArrayLike,
    tolerance: float,
    max_dimension: int,
    least_order: int,
    progress: Progress,
) -> BalancedDesign:
    """Solves for the Kalman filter, and balances it against the regulator.

    The filter is that of `uncertain`, which is the system without any last states that follow
    from the input alone, such as those of actuators. These stay whole, and come first.
    """
    comm = system.comm
    estimator = solve_riccati(
        uncertain.dual,
        tolerance=tolerance,
        input_weight=sensor_weight,
        max_dimension=max_dimension,
        progress=progress,
    )
    Z = regulator.Z[: len(estimator.Z)]
    cross = inner(comm, Z, multiply(uncertain.M, estimator.Z))
    values, U, V = on_root(comm, lambda: balancing(cross))
    if not len(values):
        raise ComputationError("No input reaches any sensor. Move or add actuators or sensors.")
    kept = max(int(np.sum(values > _MODEL_FLOOR * values[0])), least_order)
    left, right, Lt = combine(Z, U[:, :kept]), combine(estimator.Z, V[:, :kept]), estimator.K.T
    if uncertain is not system:
        known = np.equal.outer(
            system.velocity.ids, range(uncertain.velocity.size, system.velocity.size)
        )
        left, right, Lt = (np.pad(X, ((0, len(known) - len(X)), (0, 0))) for X in (left, right, Lt))
        left = np.hstack([known / system.M.getDiagonal().array[:, None], left])
        right = np.hstack([known, right])
    A, B = inner(comm, left, system.apply(right)), inner(comm, left, system.B)
    C, K = inner(comm, system.C.T, right), inner(comm, regulator.K.T, right)
    L = inner(comm, left, Lt)
    error = np.sum(inner(comm, regulator.K.T[: len(Z)], estimator.Z) ** 2, axis=1)
    return BalancedDesign(StateSpace(A, B, C, system.D), K, L, estimator.residual, error)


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
    """Join a gain to a Kalman filter, and reduce the two to a small controller.

    The reduction is LQG-balanced truncation (Jonckheere and Silverman, 1983).

    Args:
        system: The plant.
        regulator: Its gain, from `solve_riccati`.
        order: The controller's order. By default, the lowest that keeps 90% of the decay rate
            and the disk margin of the untruncated design.
        max_order: The highest order to try for that.
        sensor_weight: The variance of the noise at the sensors, beside unit noise at the inputs:
            one number, or one for each sensor. A smaller one trusts the sensors more.
        tolerance: Of the true relative residual of the filter's Riccati equation.
        max_dimension: Of the Krylov space for that equation.
        progress: Is called with the fraction done and a few words.

    Returns:
        The `controller`, with its `closed_loop` spectrum and its `margins` on the full system,
        the `plant` model on which its order was chosen, and the `estimator_residual`.

    Raises:
        ComputationError: If the controller does not stabilise the full system.
    """
    return output_feedback(
        system,
        system,
        regulator,
        order,
        max_order,
        sensor_weight,
        tolerance,
        max_dimension,
        progress,
    )


def output_feedback(
    system: System,
    uncertain: System,
    regulator: RiccatiSolution,
    order: int | None,
    max_order: int,
    sensor_weight: ArrayLike,
    tolerance: float,
    max_dimension: int,
    progress: Progress,
) -> OutputFeedback:
    """`design_controller`, with a filter for the `uncertain` part: see `balanced_design`."""
    comm = system.comm
    design = balanced_design(
        system, uncertain, regulator, sensor_weight, tolerance, max_dimension, order or 0, progress
    )
    controller = on_root(
        comm, lambda: design.truncated(order) if order else design.lowest_adequate(max_order)
    )
    return proven(system, design, controller, progress)


def proven(
    system: System, design: BalancedDesign, controller: Controller, progress: Progress
) -> OutputFeedback:
    """A controller of the design, checked on the full system."""
    comm, plant = system.comm, design.plant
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
    return OutputFeedback(controller, closed_loop, margins, plant, design.estimator_residual)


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
