"""A low-order LQG controller, by LQG-balanced truncation (Jonckheere and Silverman, 1983).

The LQR gain K and the Kalman filter's gain L give u = −K x̂, x̂' = A x̂ + B u + L (y − C x̂ − D u).
The states in which both Riccati solutions are small are dropped.
"""

import warnings
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from stillwake.control.controller import Controller
from stillwake.control.delay import HIGHEST_ORDER, in_series, pade, predictor_gain
from stillwake.control.plant import Plant
from stillwake.control.riccati.solver import (
    MAX_DIMENSION,
    METHODS,
    Method,
    RiccatiSolution,
    solve_riccati,
)
from stillwake.control.synthesis.fixed_order import SmallPlant, h2_cost
from stillwake.control.synthesis.integral import IntegralAction
from stillwake.control.synthesis.margins import (
    Margins,
    disk_margins,
    loop_margins,
    sensitivity,
    verified_margins,
)
from stillwake.control.synthesis.scaling import Scaling
from stillwake.control.synthesis.stability import check_controller
from stillwake.core.arguments import positive_integer, real_array
from stillwake.core.blocks import combine, inner
from stillwake.core.eigen.spectrum import Spectrum
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.interrupts import received_signal, stopped_by
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.sparse import multiply
from stillwake.core.system import System, with_solver_threads
from stillwake.reduction.frequency import fine_grid, gains
from stillwake.reduction.statespace import StateSpace
from stillwake.reduction.truncation import balancing, leading_states

# The model keeps the balanced states above this share of the largest: a tenth of the Riccati
# equations' usual tolerance, below which they are noise.
_MODEL_FLOOR = 1e-9
# The share of the untruncated design's decay rate and disk margin that a candidate must keep.
_KEPT = 0.9
# A Padé order costs a state for each input, which is worth less than the last 3% of the margin.
_KEPT_BY_PADE = 0.97
# Each further Padé order makes the error some ten times smaller, so these make it negligible.
_FURTHER_PADE_ORDERS = 4


@dataclass(frozen=True)
class DesignOptions:
    """Those of `solve_riccati` and `design_controller`. `filter_factor` multiplies the sensors'
    variance in the Kalman filter alone. `order_rule` is the case's.
    """

    method: Method = "rational"
    tolerance: float = 1e-8
    max_dimension: int = MAX_DIMENSION
    input_weight: ArrayLike = 1.0
    output_weight: ArrayLike = 1.0
    sensor_weight: ArrayLike = 1.0
    order: int | None = None
    max_order: int = 30
    filter_factor: float = 1.0
    order_rule: str = "lowest"

    def scaling(self, omega: float = 1.0) -> Scaling:
        weights = self.input_weight, self.sensor_weight, self.output_weight
        inputs, noises, objectives = (np.sqrt(np.array(each, float, ndmin=1)) for each in weights)
        return Scaling(omega, inputs, 1 / noises, objectives)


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
    """The observer's `model`, the gain K and the filter's gain L, in LQG-balanced coordinates.

    Candidates are tried on `plant`: the model, with a more accurate delay if there is one.
    `input_error` is the variance that the filter's error leaves in each input, on the full system.
    `Cz` reads the objectives off the model, and `Bw` puts the disturbances in. If those are the
    plant's own, a candidate's H2 cost under the `scaling` counts too.
    """

    model: StateSpace
    plant: StateSpace
    K: Array
    L: Array
    estimator_residual: float
    input_error: Array
    Cz: Array
    Bw: Array
    scaling: Scaling | None = None

    def truncated(self, order: int) -> Controller:
        model = leading_states(self.model, order)
        K, L = self.K[:, :order], self.L[:order]
        W = model.B - L @ model.D
        return Controller(model.A - L @ model.C - W @ K, L, -K, np.zeros_like(model.D.T), W)

    def small_plant(self, scaling: Scaling, order: int) -> SmallPlant:
        return scaling.plant(leading_states(self.model, order), self.Bw[:order], self.Cz[:, :order])

    def sound_order(self, most: int) -> int:
        """The highest at which the regulator and the filter are still stable.

        Balanced states beyond the accuracy of the Riccati solutions bring poles that are not there.
        """

        def is_sound(order: int) -> bool:
            model = leading_states(self.model, order)
            loops = model.A - model.B @ self.K[:, :order], model.A - self.L[:order] @ model.C
            return all(np.linalg.eigvals(A).real.max() < 0 for A in loops)

        orders = range(min(most, self.model.order), 0, -1)
        return next(filter(is_sound, orders), orders[0])

    def cut(self, order: int) -> "BalancedDesign":
        """With the leading states of a model that has no delay."""
        model = leading_states(self.model, order)
        K, Cz = self.K[:, :order], self.Cz[:, :order]
        return replace(
            self, model=model, plant=model, K=K, L=self.L[:order], Cz=Cz, Bw=self.Bw[:order]
        )

    def lowest_adequate(self, max_order: int) -> Controller:
        """The first that does nearly as well on the plant as the untruncated one, or the best."""
        wanted = [each or 1.0 for each in self._quality(self.truncated(self.model.order))]
        candidates = [self.truncated(r) for r in range(1, min(max_order, self.model.order) + 1)]
        scores = []
        for candidate in candidates:
            scores.append(min(np.divide(self._quality(candidate), wanted)))
            if scores[-1] >= _KEPT:
                break
        return candidates[int(np.argmax(scores)) if any(scores) else -1]

    def highest_stable(self, max_order: int) -> Controller:
        """The largest that stabilises the plant and is a stable observer, or else the largest."""
        orders = range(min(max_order, self.model.order), 0, -1)
        for candidate in map(self.truncated, orders):
            observer = candidate.A - np.asarray(candidate.W) @ candidate.C
            loop = sensitivity(self.plant, candidate).A
            if all(np.linalg.eigvals(matrix).real.max() < 0 for matrix in (observer, loop)):
                return candidate
        return self.truncated(orders[0])

    def delayed(self, delay: float) -> "BalancedDesign":
        """The optimal design behind a delay, whose Padé states come first and stay whole.

        Their number is the least that keeps the disk margin under the true delay, and has
        ‖S − I‖ |P(iω) − exp(−iωτ)| < 1 at all ω. By the small-gain theorem that keeps stability.
        """
        inputs, grid = len(self.K), fine_grid(self.model)
        undelayed, identity = self.model.response(grid), np.eye(inputs)
        exact = np.exp(-1j * grid * delay)[:, None, None]
        for order in range(1, HIGHEST_ORDER + 1):
            # Rank 0 does this alone, and at a high order each round takes seconds.
            if number := received_signal():
                raise stopped_by(number)
            approximant = pade(delay, order, inputs)
            design = replace(
                self,
                model=in_series(approximant, self.model),
                plant=in_series(pade(delay, order + _FURTHER_PADE_ORDERS, inputs), self.model),
                K=predictor_gain(self.model, self.K, approximant),
                L=np.pad(self.L, ((approximant.order, 0), (0, 0))),
                Cz=np.pad(self.Cz, ((0, 0), (approximant.order, 0))),
                Bw=np.pad(self.Bw, ((approximant.order, 0), (0, 0))),
            )
            loop = design.truncated(design.model.order).response(grid) @ undelayed
            assumed = approximant.response(grid)[:, :1, :1]
            S, true_S = (np.linalg.inv(identity - lag * loop) for lag in (assumed, exact))
            kept = disk_margins(grid, true_S).disk / disk_margins(grid, S).disk
            if kept >= _KEPT_BY_PADE and gains((S - identity) * (assumed - exact)).max() < 1:
                return design
        raise ComputationError(
            f"The delay {delay:g} is too long for this loop: no Padé approximant up to order "
            f"{HIGHEST_ORDER} follows it. Shorten control.delay, or raise control.input_weight."
        )

    def _quality(self, controller: Controller) -> tuple[float, float, float]:
        """The loop's decay rate, disk margin and inverse cost; zeros if it is unstable."""
        loop = sensitivity(self.plant, controller)
        decay = -float(loop.poles.real.max())
        if decay <= 0:
            return 0.0, 0.0, 0.0
        return decay, loop_margins(loop).disk, 1 / self._cost(controller)

    def _cost(self, controller: Controller) -> float:
        if self.scaling is None:
            return 1.0
        plant = self.small_plant(self.scaling, self.model.order)
        return h2_cost(plant, self.scaling.scaled(controller))[0]


def solve_lqr(system: System, options: DesignOptions, progress: Progress) -> RiccatiSolution:
    return solve_riccati(
        system,
        method=options.method,
        tolerance=options.tolerance,
        input_weight=options.input_weight,
        output_weight=options.output_weight,
        max_dimension=options.max_dimension,
        progress=progress,
    )


def balanced_design(
    plant: Plant, K: Array, Z: Array | None, options: DesignOptions, progress: Progress
) -> BalancedDesign:
    """Solves for the Kalman filter, and balances it against the LQR of the undelayed plant.

    K is that gain, and Z the factor of its Riccati solution, if that is at hand. The states that
    no disturbance reaches stay whole, and come first.
    """
    system, disturbed, comm = plant.measured, plant.disturbed, plant.measured.comm
    if plant.has_objectives:
        Z = _factor_with_sensors(plant, options, progress)
    elif Z is None:
        Z = solve_lqr(plant.regulated, options, progress).Z
    estimator = _solve_filter(disturbed, options, progress)
    # States that the disturbances alone reach could not represent the actuators.
    reached = _solve_filter(plant.excited, options, progress).Z if plant.excited else estimator.Z
    Z = Z[: len(reached)]
    cross = inner(comm, Z, multiply(disturbed.M, reached))
    values, U, V = on_root(comm, lambda: balancing(cross))
    if not len(values):
        raise ComputationError("No input reaches any sensor. Move or add actuators or sensors.")
    kept = max(int(np.sum(values > _MODEL_FLOOR * values[0])), options.order or 0)
    left = combine(Z, U[:, :kept])
    right = combine(reached, V[:, :kept])
    Lt = estimator.K.T
    if undisturbed := range(disturbed.velocity.size, system.velocity.size):
        known = np.equal.outer(system.velocity.ids, undisturbed)
        left, right, Lt = (np.pad(X, ((0, len(known) - len(X)), (0, 0))) for X in (left, right, Lt))
        left = np.hstack([known / system.M.getDiagonal().array[:, None], left])
        right = np.hstack([known, right])
    A = inner(comm, left, system.apply(right))
    model = StateSpace(A, inner(comm, left, system.B), inner(comm, system.C.T, right), system.D)
    error = np.sum(inner(comm, K.T[: len(Z)], estimator.Z) ** 2, axis=1)
    gain, Cz = (inner(comm, rows.T, right) for rows in (K, plant.regulated.C))
    Bw = inner(comm, left[: len(Z)], disturbed.B) if plant.excited else model.B
    L = inner(comm, left, Lt)
    scaling = options.scaling() if plant.excited else None
    design = BalancedDesign(model, model, gain, L, estimator.residual, error, Cz, Bw, scaling)
    return on_root(comm, lambda: design.delayed(plant.delay)) if plant.delay else design


def design_lqg(
    plant: Plant,
    K: Array,
    Z: Array | None,
    options: DesignOptions,
    progress: Progress,
    integral: IntegralAction | None = None,
) -> OutputFeedback:
    """`design_controller` for a generalised plant. K and Z are as for `balanced_design`."""
    design = balanced_design(plant, K, Z, options, progress)

    def choose() -> Controller:
        if options.order:
            return design.truncated(options.order)
        if options.order_rule == "highest":
            return design.highest_stable(options.max_order)
        return design.lowest_adequate(options.max_order)

    def whole() -> Controller:
        return integral.around(choose(), design.plant) if integral else choose()

    return verified(plant, design, on_root(plant.measured.comm, whole), progress)


@with_solver_threads
def design_controller(
    system: System,
    regulator: RiccatiSolution,
    *,
    order: int | None = None,
    max_order: int = 30,
    sensor_weight: ArrayLike = 1.0,
    method: Method | None = None,
    tolerance: float = 1e-8,
    max_dimension: int = MAX_DIMENSION,
    progress: Progress = silent,
) -> OutputFeedback:
    """Join an LQR gain to a Kalman filter, and reduce that LQG controller to a low order.

    The reduction is LQG-balanced truncation (Jonckheere and Silverman, 1983).

    Args:
        system: The plant.
        regulator: Its gain, from `solve_riccati`.
        order: The controller's order. By default, the lowest that keeps 90% of the decay rate
            and the disk margin of the untruncated design.
        max_order: The highest order to try for that.
        sensor_weight: The variance of the noise at the sensors, beside unit noise at the inputs:
            one number, or one for each sensor. A smaller one trusts the sensors more.
        method: For the filter's Riccati equation, as in `solve_riccati`. By default the
            regulator's.
        tolerance: Of the true relative residual of that equation.
        max_dimension: Of the Krylov space for that equation.
        progress: Is called with the fraction done and a few words.

    Returns:
        The `controller`, with its `closed_loop` spectrum and its `margins` on the full system,
        the `plant` model on which its order was chosen, and the `estimator_residual`. For several
        inputs the margins are lower bounds.

    Raises:
        InputError: If an order is no positive integer, or `order` exceeds `max_dimension`.
        ComputationError: If the controller does not stabilise the full system.

    Example:
        >>> plant = sw.load_system({"A": [[0.1, 1], [-1, 0.1]], "B": [[0], [1]], "C": [[1, 0]]})
        >>> design = sw.design_controller(plant, sw.solve_riccati(plant))
        >>> design.controller.order, design.closed_loop.stable
        (2, True)
    """
    if not isinstance(regulator, RiccatiSolution) or regulator.K.shape != system.B.T.shape:
        raise InputError("regulator must be what `solve_riccati` returned for this system.")
    if order is not None:
        check_order("order", positive_integer("order", order), max_dimension)
    # The routes for stiff or small systems are no methods, and the solver picks them again.
    inherited = regulator.method if regulator.method in METHODS else "rational"
    options = DesignOptions(
        method=method or cast(Method, inherited),
        tolerance=tolerance,
        max_dimension=max_dimension,
        sensor_weight=real_array("sensor_weight", sensor_weight),
        order=order,
        max_order=positive_integer("max_order", max_order),
    )
    design = design_lqg(Plant(system, system, system), regulator.K, regulator.Z, options, progress)
    for text in order_warnings("order", order, design.controller):
        warnings.warn(text, stacklevel=2)
    return design


def check_order(key: str, order: int, max_dimension: int) -> None:
    if order > max_dimension:
        raise InputError(
            f"{key} = {order} is more than the {max_dimension} dimensions of the Krylov space from "
            f"which the controller is cut. Leave {key} out to get the lowest that serves."
        )


def order_warnings(key: str, order: int | None, controller: Controller) -> list[str]:
    if order is None or controller.order >= order:
        return []
    return [
        f"{key} is {order}, but the controller has {controller.order} states: no more are both "
        "reached by the inputs and seen by the sensors, above rounding."
    ]


def verified(
    plant: Plant, design: BalancedDesign, controller: Controller, progress: Progress
) -> OutputFeedback:
    """A controller of the design, checked on the full plant."""
    closed_loop = check_controller(plant, controller, progress)
    if not closed_loop.stable:
        shorter = " shorten control.delay," if plant.delay else ""
        raise ComputationError(
            f"The controller of order {controller.order} leaves {closed_loop.eigenvalues[0]:.4g} "
            f"unstable in the full system. Raise control.max_order or control.order,{shorter} or "
            "put a sensor nearer to the actuators."
        )
    return with_margins(plant, design, controller, closed_loop)


def with_margins(
    plant: Plant, design: BalancedDesign, controller: Controller, closed_loop: Spectrum
) -> OutputFeedback:
    """`closed_loop` is the stable spectrum of the controller's loop with the full plant."""
    loop = sensitivity(design.plant, controller)
    margins = verified_margins(plant, controller, loop, closed_loop.eigenvalues)
    return OutputFeedback(controller, closed_loop, margins, design.plant, design.estimator_residual)


def _solve_filter(disturbed: System, options: DesignOptions, progress: Progress) -> RiccatiSolution:
    noise = options.filter_factor * np.asarray(options.sensor_weight)
    weights = replace(options, input_weight=noise, output_weight=1.0)
    return solve_lqr(disturbed.dual, weights, progress)


def _factor_with_sensors(plant: Plant, options: DesignOptions, progress: Progress) -> Array:
    """The regulator's Z for a cost that weighs the sensors too, each by 1 / its noise's variance.

    Balancing on the objectives alone would drop states that only the filter needs.
    """
    regulated, disturbed = plant.regulated, plant.disturbed
    sensed = np.pad(disturbed.C, ((0, 0), (0, len(regulated.B) - len(disturbed.B))))
    both = replace(regulated, C=np.vstack([regulated.C, sensed]))
    on_objectives = np.broadcast_to(options.output_weight, regulated.outputs)
    noise = np.broadcast_to(options.sensor_weight, disturbed.outputs)
    weights = np.append(on_objectives, 1 / noise)
    return solve_lqr(both, replace(options, output_weight=weights), progress).Z
