"""Reduced models with a measured error."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from stillwake.core.arguments import positive_integer, positive_number
from stillwake.core.dense_form import FEW_STATES, MOST_STATES
from stillwake.core.eigen.dense_search import balanced_form
from stillwake.core.eigen.rates import Rates, system_rates
from stillwake.core.eigen.spectrum import Spectrum, rightmost
from stillwake.core.eigen.wrong_sign import suspecting_the_sign
from stillwake.core.reprs import short_repr
from stillwake.core.runtime.errors import ComputationError, DirectSolverError, InputError
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.sparse import multiply
from stillwake.core.system import System, with_solver_threads
from stillwake.reduction.bases import Bases
from stillwake.reduction.extended_arnoldi import ExtendedArnoldi
from stillwake.reduction.frequency import ARRIVED, FrequencyResponse, distance, gains, measure_error
from stillwake.reduction.inverted import InvertedArnoldi
from stillwake.reduction.krylov import RationalArnoldi
from stillwake.reduction.marginal import GapFinder, Gaps, gap_finder, rounded_size
from stillwake.reduction.projection import (
    Form,
    GalerkinProjection,
    StiffProjection,
    as_paper_matrices,
)
from stillwake.reduction.statespace import StateSpace
from stillwake.reduction.truncation import Transformed, balance

type Space = Literal["rational", "extended"]

DEFAULT_TOLERANCE = 1e-4
MAX_DIMENSION = 3000
_SPACES: dict[str, type[RationalArnoldi | ExtendedArnoldi]] = {
    "rational": RationalArnoldi,
    "extended": ExtendedArnoldi,
}
# The basis's drift, as a share of the relative error that the model may have.
_DRIFT = 1e-3
_NOTHING_MOVES = "The inputs move no divergence-free field. Check B."
_STIFF_NOTE = (
    "The system is too stiff for the products by A of the extended Krylov space. A space of "
    "shifted solves took its place."
)


@dataclass(frozen=True, eq=False)
class Reduction:
    """A reduced model and its measured error.

    Attributes:
        model: The Krylov model, or its balanced truncation.
        error: The largest ‖F − F_m‖₂ in `response`.
        response: The full and the reduced response at the frequencies of the direct solves.
        krylov_order: The order of the Krylov model.
        projected: The paper's matrices of the Krylov model, by name.
        warnings: Such as unstable poles that the full system lacks, or a missed default tolerance.
        seconds: The time that it took.
        method: The Krylov space that was used. It is "shift-invert" for a stiff system, and "dense"
            where a small system's whole matrices took the Krylov model's place.
        on_axis: The frequencies of the poles on the imaginary axis, which the error leaves out.
        bases: They take a state of the system `to_states` of the model, and back `from_states`.
    """

    model: StateSpace
    error: float
    response: FrequencyResponse
    krylov_order: int
    projected: dict[str, Array]
    warnings: tuple[str, ...]
    seconds: float
    method: str = ""
    on_axis: tuple[float, ...] = ()
    bases: Bases = field(kw_only=True)

    def __repr__(self) -> str:
        return short_repr(
            self,
            model=self.model,
            error=self.error,
            method=self.method,
            warnings=self.warnings or None,
        )


@with_solver_threads
def reduce_system(
    system: System,
    *,
    steps: int | None = None,
    tolerance: float | None = None,
    order: int | None = None,
    truncate: bool = True,
    space: Space | None = None,
    form: Form = "galerkin",
    spectrum: Spectrum | None = None,
    progress: Progress = silent,
) -> Reduction:
    """Project a system on a Krylov space, and measure the error of that model.

    With `steps`, this is the extended block Arnoldi method of Hamadi, Jbilou and Ratnani. Without
    `steps` or `space`, a system of up to 100 states is balanced and truncated as it is. Poles on
    the imaginary axis are kept, and the error is measured as near to them as rounding allows.

    Args:
        system: An open or a closed loop.
        steps: The number of Arnoldi steps. Give this or a tolerance.
        tolerance: The largest ‖F(iω) − F_m(iω)‖₂ to allow; a miss raises. Without it and without
            `steps`, the aim is 1e-4, and a miss is a warning.
        order: The order to which the Krylov model is cut by balanced truncation.
        truncate: Whether to cut the model as far as the tolerance allows.
        space: "extended", the default with `steps`, or "rational", the default otherwise.
        form: "galerkin" for the paper's (M_m, A_m, B_m, C_m), "arnoldi" for its (T_m, B_m, C_m).
        spectrum: The system's `rightmost` eigenvalues, if they are at hand.
        progress: Is told the share of the work that is done, and a few words on it.

    Returns:
        The `model`, whole on every rank, with its measured `error` and its `bases`.

    Example:
        >>> lags = sw.load_system({"A": [[-1, 0], [0, -1000]], "B": [[1], [1]], "C": [[1, 1]]})
        >>> reduction = sw.reduce_system(lags, tolerance=0.01)
        >>> reduction.model.order, round(reduction.error, 3)
        (1, 0.001)
    """
    started = time.perf_counter()
    check_reduction_options(steps, tolerance, order, space, form)
    system, goal = system.balanced, tolerance or DEFAULT_TOLERANCE
    with suspecting_the_sign(system) as doubt:
        spectrum = spectrum or rightmost(system, progress=progress)
        request = _Request(system, spectrum, steps, goal, order, truncate, space, form, progress)
        best = _best_attempt(request)
        # Truncation keeps the unstable poles as they are, so only a projection can add any.
        false_poles = (
            "" if best.method == "dense" else _false_poles(best.model, spectrum, best.gaps)
        )
        warnings = [doubt or false_poles, _order_note(best.model, order, truncate)]
        if best.method == "shift-invert" and request.named_space == "extended":
            warnings.append(_STIFF_NOTE)
        if (tolerance or not (steps or order)) and not best.error <= goal:
            miss = (
                f"The reduced model missed the tolerance {goal:.1e}: its measured error is "
                f"{best.error:.1e} at order {best.model.order}. Ask for a larger "
                f"tolerance{', or order' if order else ''}."
            )
            # The default may not suit the system's units, and must not stop a flow's run.
            if tolerance:
                raise ComputationError(miss)
            warnings.append(miss)
    return Reduction(
        best.model,
        best.error,
        best.response,
        best.krylov_order,
        best.projected,
        tuple(filter(None, warnings)),
        time.perf_counter() - started,
        best.method,
        tuple(centre for centre, _ in best.gaps.bands),
        bases=best.bases,
    )


class _Request(NamedTuple):
    system: System
    spectrum: Spectrum
    steps: int | None
    goal: float
    order: int | None
    truncate: bool
    space: Space | None
    form: Form
    progress: Progress

    @property
    def named_space(self) -> Space:
        return self.space or ("extended" if self.steps else "rational")

    def truncated(self, model: StateSpace, reference: StateSpace | None, gaps: Gaps) -> Transformed:
        comm, order = self.system.comm, self.order
        if order:
            return on_root(comm, lambda: _truncated_to_order(model, order, gaps))
        if self.truncate and reference is not None:
            return on_root(
                comm, lambda: _truncated_within(model, reference, 0.99 * self.goal, gaps)
            )
        return Transformed.unchanged(model)


class _Attempt(NamedTuple):
    method: str
    model: StateSpace
    response: FrequencyResponse
    krylov_order: int
    projected: dict[str, Array]
    gaps: Gaps
    bases: Bases

    @property
    def error(self) -> float:
        return float(self.response.errors.max())


def _best_attempt(request: _Request) -> _Attempt:
    """A small system is first taken whole, and a larger one if its Krylov model fails."""
    system = request.system
    if request.steps or request.space or system.velocity.size > MOST_STATES:
        return _in_a_krylov_space(request)
    ways = [_in_a_krylov_space, _whole]
    if system.order <= FEW_STATES and not balanced_form(system).is_stiff:
        ways.reverse()
    attempts, failures = [], []
    for way in ways:
        try:
            attempts.append(way(request))
        except DirectSolverError:
            raise
        except ComputationError as failure:
            failures.append(failure)
            continue
        if request.order or attempts[-1].error <= request.goal:
            return attempts[-1]
    if not attempts:
        raise failures[0]
    return min(attempts, key=lambda attempt: attempt.error)


def _whole(request: _Request) -> _Attempt:
    """The balanced dense form takes the Krylov model's place."""
    system, comm = request.system, request.system.comm
    form, is_stiff = balanced_form(system)
    if not form.B.any():
        raise ComputationError(_NOTHING_MOVES)
    whole, size = StateSpace(form.A, form.B, form.C, system.D), form.size or 1.0
    # The rightmost ones may be only some of the parts into which rounding splits a multiple pole.
    poles = on_root(comm, lambda: np.linalg.eigvals(form.A).astype(complex))
    gaps = gap_finder(comm, poles[poles.imag >= 0], request.goal, size)(whole)
    model, right, left = request.truncated(whole, whole, gaps)
    # The error must be measured at each rate of the system. Such parts are none, but a stiff
    # system's slow modes may fall into a gap too.
    eigenvalues = request.spectrum.eigenvalues
    if not is_stiff:
        eigenvalues = eigenvalues[[not gaps.hold(value) for value in eigenvalues]]
    response = measure_error(system, model, whole, eigenvalues, gaps, request.progress)
    projected = as_paper_matrices(whole, request.form)
    V = form.V[system.velocity.ids]
    bases = Bases(V @ right, multiply(system.M, V / form.scales**2 @ left), system.velocity)
    return _Attempt("dense", model, response, whole.order, projected, gaps, bases)


def _in_a_krylov_space(request: _Request) -> _Attempt:
    system, eigenvalues = request.system, request.spectrum.eigenvalues
    steps, space, progress = request.steps, request.named_space, request.progress
    rates = system_rates(system)
    gaps_of = gap_finder(system.comm, eigenvalues, request.goal, rounded_size(system, rates))
    projection = _projection(system, space, rates)
    with closing(projection.space) as krylov:
        if not krylov.width:
            raise ComputationError(_NOTHING_MOVES)
        if steps:
            size = steps * krylov.width * (2 if space == "extended" else 1)
            _grow_to(projection, size, gaps_of, progress)
            reference = None
            size = min(size, krylov.basis.dimension)
        else:
            reference, size = _converge(projection, lambda *_: request.goal, gaps_of, progress)
            if request.truncate or request.order:
                size = krylov.basis.dimension
        projected = projection.matrices(size, request.form)
        model = projection.model(size)
    if request.form == "arnoldi":
        model = StateSpace(projected["T_m"], projected["B_m"], projected["C_m"], model.D)
    gaps = gaps_of(reference or model)
    kept = request.truncated(model, reference, gaps)
    model, finest = kept.model, projection
    if reference is None:
        finest = _projection(system, "rational", rates)
        with closing(finest.space):
            reference, _ = _converge(
                finest,
                lambda best, gaps: distance(model, best, gaps)[1].max(),
                gaps_of,
                progress,
            )
        gaps = gaps_of(reference)
    residuals = partial(finest.residuals, reference)
    response = measure_error(
        system, model, reference, eigenvalues, gaps, progress, residuals, rates
    )
    # They come last, so that they do not add to the peak of memory at the complex factors.
    bases = projection.bases(size, request.form, kept)
    method = "shift-invert" if rates.stiff else space
    return _Attempt(method, model, response, size, projected, gaps, bases)


def check_reduction_options(
    steps: int | None,
    tolerance: float | None,
    order: int | None,
    space: str | None,
    form: str,
    **_: object,
) -> None:
    if form not in ("galerkin", "arnoldi"):
        raise InputError(f"There is no form '{form}'. Use 'galerkin' or 'arnoldi'.")
    if space not in (None, *_SPACES):
        raise InputError(f"There is no Krylov space '{space}'. Use 'rational' or 'extended'.")
    if steps is not None and tolerance is not None:
        raise InputError("Give a number of steps or a tolerance, not both.")
    if tolerance is not None:
        positive_number("The tolerance", tolerance)
    for name, value in (("The number of steps", steps), ("The order", order)):
        if value is not None:
            positive_integer(name, value)


def _projection(system: System, space: str, rates: Rates) -> GalerkinProjection:
    if rates.stiff:
        return StiffProjection(InvertedArnoldi(system, rates))
    return GalerkinProjection(_SPACES[space](system), rates.own)


def _grow_to(
    projection: GalerkinProjection, size: int, gaps_of: GapFinder, progress: Progress
) -> None:
    krylov = projection.space
    if min(size, krylov.basis.system.order) > MAX_DIMENSION:
        raise InputError(
            f"So many steps would give order {size}, and the most is {MAX_DIMENSION}. Take fewer."
        )
    if isinstance(krylov, RationalArnoldi):
        _converge(projection, lambda *_: 0.0, gaps_of, progress, size)
    while krylov.basis.dimension < size and not krylov.exhausted:
        progress(krylov.basis.dimension / size, f"order {krylov.basis.dimension}")
        krylov.grow(min(size, krylov.basis.dimension + 64))


def _converge(
    projection: GalerkinProjection,
    goal: Callable[[StateSpace, Gaps], float],
    gaps_of: GapFinder,
    progress: Progress,
    largest: int = MAX_DIMENSION,
) -> tuple[StateSpace, int]:
    """Grows the basis until a stride changes the model by under a fifth of its goal.

    Returns the last model, and the dimension of the one before: that is within the goal.
    """
    krylov = projection.space
    basis, comm = krylov.basis, krylov.basis.comm
    model = projection.model()
    while True:
        before = model
        dimension = basis.dimension
        krylov.grow(min(max(round(1.3 * dimension), dimension + 4 * krylov.width), largest))
        model = projection.model()
        if krylov.exhausted or basis.dimension >= largest:
            return model, basis.dimension
        gaps = gaps_of(model)
        grid, change = distance(before, model, gaps)
        if len(grid) < 2:
            raise ComputationError(
                "Stillwake could not tell the reduced model's error: rounding hides the response "
                "at all frequencies. Ask for a larger tolerance."
            )
        size = gains(model.response(grid[::8])).max()
        # The next pole goes where the model still moves.
        weights = change * np.gradient(grid) * (change > 1e-3 * change.max())
        if weights.any() and isinstance(krylov, RationalArnoldi):
            krylov.frequency = comm.bcast(math.exp(np.average(np.log(grid), weights=weights)))
        progress(0.0, f"order {model.order}, change {change.max():.1e}")
        # Until a disturbance has travelled to the sensors, the model is wrong and yet stands still.
        arrived = projection.estimated_residuals(model, grid).max() <= ARRIVED
        enough = max(0.2 * goal(model, gaps), 1e-11 * size)
        if comm.bcast(arrived and change.max() <= enough):
            return model, dimension
        if not isinstance(projection, StiffProjection):
            basis.limit_drift(comm.bcast(_DRIFT * enough / (size or math.inf)))


def _truncated_to_order(model: StateSpace, order: int, gaps: Gaps) -> Transformed:
    balanced, values = balance(model, gaps)
    if order < (unstable := int(np.isinf(values).sum())):
        raise InputError(
            f"The model has {unstable} unstable poles, with any on the imaginary axis. Ask for at "
            "least that order."
        )
    return balanced.leading(order)


def _truncated_within(
    model: StateSpace, reference: StateSpace, tolerance: float, gaps: Gaps
) -> Transformed:
    balanced, values = balance(model, gaps)
    # No model comes closer than the first Hankel value that it leaves out.
    for order in range(max(int(np.sum(values > tolerance)), 1), balanced.model.order + 1):
        candidate = balanced.leading(order)
        if distance(candidate.model, reference, gaps)[1].max() <= tolerance:
            return candidate
    return Transformed.unchanged(model)


def _order_note(model: StateSpace, order: int | None, truncate: bool) -> str:
    if order and model.order < order:
        return (
            f"The model has order {model.order}, not {order}: the model that was truncated has no "
            "more states that matter. More steps or a smaller tolerance may give more."
        )
    if order and not truncate:
        return f"The model was truncated to order {order}, though truncate is off. Drop one."
    return ""


def _false_poles(model: StateSpace, spectrum: Spectrum, gaps: Gaps) -> str:
    poles = model.poles
    growing = poles[(poles.real > 0) & (poles.imag >= -1e-9 * np.abs(poles))]
    false = [pole for pole in growing if not gaps.hold(pole)]
    for value in spectrum.eigenvalues[spectrum.unstable]:
        nearest = min(false, key=lambda pole: abs(pole - value), default=math.inf)
        if abs(nearest - value) <= 0.05 * abs(value):
            false.remove(nearest)
    listed = ", ".join(f"{pole:.4g}" for pole in false)
    warning = (
        f"The reduced model has unstable poles that the full system lacks: {listed}. "
        "Take more steps or a smaller tolerance before you design with it."
    )
    return warning if false else ""
