"""The large Riccati equation, by Galerkin projection on a Krylov space of (Aᵀ, Cᵀ).

    ΠAᵀX M + M X AΠᵀ − M X B R⁻¹BᵀX M + ΠCᵀQ CΠᵀ = 0,   K = R⁻¹BᵀX M.

A cross term N changes A and Q first, and adds R⁻¹NᵀC to K: see `cost`.
The method of Hamadi, Jbilou and Ratnani is in `ebara`, and runs as "ebara-plain". The loop here
serves two spaces with tuned poles, "ebara" and "rational". All three multiply by A, which a stiff
system does not bear: see `stiff`. A small system needs no projection: see `schur`.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

from stillwake.control.riccati.convergence import (
    NOTHING_SEEN,
    Check,
    Convergence,
    MissedToleranceError,
    Pace,
    Solved,
)
from stillwake.control.riccati.cost import UnitCost, Weight, unit_cost
from stillwake.control.riccati.ebara import ebara
from stillwake.control.riccati.galerkin import GalerkinEquation, Iterate
from stillwake.control.riccati.kept import KeptSpace
from stillwake.control.riccati.residual import filtered_residual
from stillwake.control.riccati.schur import fits_densely, solve_densely
from stillwake.control.riccati.stiff import StiffEquation
from stillwake.core.arguments import positive_number
from stillwake.core.blocks import combine, inner
from stillwake.core.dense_form import FEW_STATES
from stillwake.core.eigen.rates import Rates, row_rates, solved_rates, system_rates
from stillwake.core.reprs import short_repr
from stillwake.core.runtime.errors import ComputationError, DirectSolverError, InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.sparse import multiply
from stillwake.core.system import System, times_balance, with_solver_threads
from stillwake.reduction.krylov import BlockArnoldi, RationalArnoldi, ShiftedExtendedArnoldi

type Method = Literal["rational", "ebara", "ebara-plain", "dense"]
type Solver = Callable[[System, float, int, Progress], Solved]

# The small equation then takes minutes.
MAX_DIMENSION = 3000
# The rational space needs its small solves for its poles. The extended one needs them only to
# predict its end, where a near miss would repeat the dearest solve.
_RATIONAL_PACE, _EXTENDED_PACE = Pace(growth=1.4, aim=0.6), Pace(growth=1.6, aim=0.6)
METHODS: dict[str, tuple[type[BlockArnoldi], Pace] | Solver] = {
    "rational": (RationalArnoldi, _RATIONAL_PACE),
    "ebara": (ShiftedExtendedArnoldi, _EXTENDED_PACE),
    "ebara-plain": ebara,
    "dense": solve_densely,
}
"""A Krylov space gives way to another method where it is unfit. A `Solver` runs as it is."""
SHIFT_INVERT = "shift-invert"
"""What takes the place of every Krylov space on a stiff system."""
_ACCURATE = 1e-8
# Outputs are checked for slow modes if they change this much faster than those.
_FAST_OUTPUT = 100
# The basis's drift adds about its own size to the residual. It may have this share
# of the tolerance, until the residual stalls.
_DRIFT = 1e-2


@dataclass(frozen=True, eq=False)
class RiccatiSolution:
    """A solution of low rank, and how it was reached.

    Attributes:
        K: This rank's columns of the gain of u = −K v.
        Z: This rank's rows of the factor of X ≈ Z Zᵀ.
        method: The one that ran. It is "shift-invert" for a stiff system, and "dense" for a small
            one, or where a Krylov space has failed on up to 1,000 unknowns.
        residual: The true relative residual of Z, from the full matrices. For a stiff system it
            is seen through a low-pass filter, at ten times the rate of the gain. After a dense
            solve it is relative to the largest term of the balanced equation.
        dimension: Of the Krylov space at the end.
        history: The dimension and the estimated residual at each small solve.
        seconds: The time that it took.
        gain_error: An estimate of the relative error of K, in the norm of M⁻¹.
    """

    K: Array
    Z: Array
    method: str
    residual: float
    dimension: int
    history: tuple[Check, ...]
    seconds: float
    gain_error: float = math.nan

    def __repr__(self) -> str:
        return short_repr(
            self, K=self.K, method=self.method, residual=self.residual, dimension=self.dimension
        )


class _Goal(NamedTuple):
    tolerance: float
    max_dimension: int
    progress: Progress


@with_solver_threads
def solve_riccati(
    system: System,
    *,
    method: Method = "rational",
    tolerance: float = 1e-8,
    input_weight: Weight = 1.0,
    output_weight: Weight = 1.0,
    cross_weight: Weight | None = None,
    max_dimension: int = MAX_DIMENSION,
    progress: Progress = silent,
) -> RiccatiSolution:
    """Find the gain that minimises ∫ zᵀQ z + 2 zᵀN u + uᵀR u, where z = C v.

    A large system is projected on a Krylov space, after Hamadi, Jbilou and Ratnani, and a small one
    is solved densely. It raises if it misses the tolerance. K need not stabilise a mode that the
    cost does not see: `stabilize` checks the closed loop too.

    Args:
        system: The plant. Its D is no part of the cost.
        method: "rational" chooses the poles of its Krylov space, and solves up to 100 states
            densely. "ebara-plain" is the paper's algorithm, and "ebara" shifts its pole 0. "dense"
            takes up to 1,000 unknowns. The result's `method` says which one ran.
        tolerance: Of the true residual, relative to the equation's constant term. The estimated
            error of K must be below its square root.
        input_weight: R: one number, one for each input, or a positive definite matrix.
        output_weight: Q: one number, one for each output, or a positive semidefinite matrix.
            With a row for each velocity, in the numbering of files, it weighs z = v instead.
        cross_weight: N, with a row for each row of Q and a column for each input, or CᵀN.
            Q − N R⁻¹Nᵀ must be positive semidefinite. Every rank passes the weights whole.
        max_dimension: The size of the Krylov space at which to give up.
        progress: Is told the share of the work that is done, and a few words on it.

    Returns:
        The gain `K`, the factor `Z` of the solution, and its true `residual`.

    Example:
        >>> cart = sw.load_system({"A": [[0, 1], [0, 0]], "B": [[0], [1]], "C": [[1, 0]]})
        >>> sw.solve_riccati(cart, input_weight=0.25).K.round(6)
        array([[2., 2.]])
    """
    check_riccati_options(method, tolerance, max_dimension)
    cost = unit_cost(system, input_weight, output_weight, cross_weight)
    return minimise(cost, method, tolerance, max_dimension, progress)


def check_riccati_options(method: str, tolerance: float, max_dimension: int) -> None:
    if not isinstance(method, str) or method not in METHODS:
        known = " or ".join(map(repr, METHODS))
        raise InputError(f"There is no Riccati method '{method}'. Use {known}.")
    if not positive_number("The tolerance", tolerance) < 1:
        raise InputError(f"The tolerance must lie between 0 and 1, not {tolerance}.")
    if max_dimension != math.inf and positive_number("The largest dimension", max_dimension) % 1:
        raise InputError(f"The largest dimension must be a whole number, not {max_dimension}.")


def minimise(
    cost: UnitCost,
    method: Method,
    tolerance: float,
    max_dimension: int,
    progress: Progress,
    kept: KeptSpace | None = None,
) -> RiccatiSolution:
    """`solve_riccati`, once its options are checked. It goes on from a `kept` space that fits."""
    started = time.perf_counter()
    system = cost.system.balanced
    if system.outputs:
        used, solved = _solve(system, method, _Goal(tolerance, max_dimension, progress), kept)
    else:  # the cross term cancels Q, and X = 0 is exact
        used, solved = method, Solved(system.B[:, :0], 0.0, 0.0, (Check(0, 0.0),))
    Z, residual, gain_error, history = solved
    K = multiply(system.M, combine(Z, inner(system.comm, Z, system.B @ cost.input_scale.T))).T
    if cost.direct is not None:
        K = K + cost.direct
    Z = times_balance(cost.system, Z)
    seconds = time.perf_counter() - started
    dimension = history[-1].dimension
    return RiccatiSolution(K, Z, used, residual, dimension, history, seconds, gain_error)


def replacement_note(asked: str, used: str) -> str:
    """What to tell the user if another method ran than the one that was asked for."""
    if used == asked:
        return ""
    if used == SHIFT_INVERT:
        return (
            "The system is stiff, as thin cells make it. So shifted solves alone took the place of "
            f"the method '{asked}', and the residual is seen through a low-pass filter."
        )
    reason = "The system is small" if asked == "rational" else "The Krylov space gave no gain"
    return (
        f"{reason}, so balancing and a dense solve took the place of the method '{asked}'. The "
        "residual is relative to the largest term of the equation."
    )


def could_go_dense(system: System, used: str, max_dimension: int) -> bool:
    """Whether a dense solve may take the place of the method that was used."""
    return not callable(METHODS.get(used)) and fits_densely(system, max_dimension)


def _solve(system: System, method: str, goal: _Goal, kept: KeptSpace | None) -> tuple[str, Solved]:
    """The method that gave the solution, and that solution."""
    if callable(solver := METHODS[method]):
        return method, solver(system, *goal)
    tolerance, max_dimension, _ = goal
    project = partial(_project, system, method, *solver, goal, kept)
    if not fits_densely(system, max_dimension):
        return project()

    if method != "rational" or system.order > FEW_STATES:
        try:
            return project()
        except DirectSolverError:
            raise
        except ComputationError:
            with suppress(MissedToleranceError):
                return "dense", solve_densely(system, *goal)
            raise
    # A larger error comes from stiffness as a rule, which shifted solves bear better.
    with suppress(MissedToleranceError):
        if (dense := solve_densely(system, tolerance, max_dimension)).gain_error <= _ACCURATE:
            return "dense", dense
    with suppress(ComputationError):
        return project()
    return "dense", solve_densely(system, tolerance, max_dimension)


def _project(
    system: System,
    method: str,
    kind: type[BlockArnoldi],
    pace: Pace,
    goal: _Goal,
    kept: KeptSpace | None,
) -> tuple[str, Solved]:
    rates = system_rates(system.dual)
    if rates.stiff:
        return SHIFT_INVERT, _solve_stiff(system, rates, goal)
    try:
        solved, output_rate = _solve_ordinary(system, kind, pace, goal, kept)
    except MissedToleranceError as miss:
        # Products by A may be what holds the residual.
        if 0 < miss.floor < math.inf and (rates := solved_rates(system.dual)).nearly_stiff:
            with suppress(MissedToleranceError):
                return SHIFT_INVERT, _solve_stiff(system, rates, goal)
        raise
    if _holds_for_slow_modes(system, solved.Z, rates, output_rate, goal.tolerance):
        return method, solved
    return SHIFT_INVERT, _solve_stiff(system, solved_rates(system.dual), goal)


def _solve_ordinary(
    system: System, kind: type[BlockArnoldi], pace: Pace, goal: _Goal, kept: KeptSpace | None
) -> tuple[Solved, float]:
    """The solution, and the rate at which the outputs change."""
    with closing(kind(system.dual)) as space:
        output_rate, equation = space.frequency, GalerkinEquation(system, space)
        dimensions = kept.hand_over(space, goal.max_dimension) if kept else []
        space.basis.limit_drift(_DRIFT * goal.tolerance)
        earlier = [(size, equation.solve(goal.tolerance, size)) for size in dimensions]
        # The poles of another weight must not cost this one its gain.
        with suppress(MissedToleranceError) if earlier else nullcontext():
            solved = _iterate(equation, pace, goal, earlier)
            if kept:
                kept.keep(space, solved.history)
            return solved, output_rate
    del space, equation
    return _solve_ordinary(system, kind, pace, goal, kept)


def _holds_for_slow_modes(
    system: System, Z: Array, rates: Rates, output_rate: float, tolerance: float
) -> bool:
    """An output on a wall reads mostly fast states. These make the constant term so large that the
    relative residual can meet its tolerance while the slow modes are still untouched.
    """
    corner = 10 * rates.own if rates.own else row_rates(system)[0]
    if output_rate <= _FAST_OUTPUT * corner:
        return True
    residual = filtered_residual(system, lambda Q: combine(Z, inner(system.comm, Z, Q)), corner)
    # K's error goes with this residual, and may be the root of the tolerance.
    return residual <= 10 * math.sqrt(tolerance)


def _solve_stiff(system: System, rates: Rates, goal: _Goal) -> Solved:
    equation = StiffEquation(system, rates, goal.tolerance)
    try:
        with closing(equation.space):
            return _iterate(equation, _RATIONAL_PACE, goal)
    except MissedToleranceError as miss:
        if not miss.floor or (better := equation.better_rates()) is None:
            raise
    return _solve_stiff(system, better, goal)


def _iterate(
    equation: GalerkinEquation | StiffEquation,
    pace: Pace,
    goal: _Goal,
    earlier: Sequence[tuple[int, Iterate | None]] = (),
) -> Solved:
    """`earlier` has the solutions at smaller dimensions, if the space has grown before."""
    tolerance, max_dimension, progress = goal
    space, basis = equation.space, equation.space.basis
    if not space.width:
        raise ComputationError(NOTHING_SEEN)
    convergence = Convergence(tolerance)
    for dimension, found in earlier:
        if found:
            convergence.add(Check(dimension, found.estimate), found.gain)
    dimension = 3 * space.width
    while True:
        space.grow(min(dimension, max_dimension))
        found = equation.solve(tolerance)
        estimate = found.estimate if found else math.inf
        convergence.add(Check(basis.dimension, estimate), found.gain if found else None)
        convergence.tell(progress)
        if found and (estimate <= tolerance or space.exhausted):
            residual = equation.true_residual(found.L)
            error = max(convergence.gain_error(residual, space.exhausted), found.neglected)
            if convergence.accepts(residual, error):
                # The factors go first, so that they and Z are never held at once.
                space.close()
                Z = equation.factor(found.L)
                return Solved(Z, residual, error, tuple(convergence.history))
            if residual <= tolerance and space.exhausted and error == found.neglected:
                raise MissedToleranceError(
                    "Stillwake could not tell the gain: an input acts on a weighed output through "
                    "states that are over 1e10 times faster than the others.",
                    "Eliminate those states, and weigh the feedthrough by a cross term.",
                )
        if (convergence.is_stalling or space.exhausted) and basis.limit_drift(0.0):
            convergence.forget_last()
            continue
        if convergence.is_at_floor or space.exhausted or basis.dimension >= max_dimension:
            raise convergence.failure()
        dimension = convergence.next_dimension(space.width, pace)
