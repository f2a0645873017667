"""The large Riccati equation, by Galerkin projection on a Krylov space of (Aᵀ, Cᵀ).

    ΠAᵀX M + M X AΠᵀ − M X B R⁻¹BᵀX M + ΠCᵀQ CΠᵀ = 0,   K = R⁻¹BᵀX M.

A cross term N changes A and Q first, and adds R⁻¹NᵀC to K: see `cost`.
`ebara` is the method of Hamadi, Jbilou and Ratnani. `rational` differs only in its poles.
Both multiply by A, which a stiff system does not bear: see `stiff`.
"""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

from stillwake.control.riccati.convergence import Check, Convergence, MissedToleranceError, Pace
from stillwake.control.riccati.cost import UnitCost, Weight, unit_cost
from stillwake.control.riccati.galerkin import GalerkinEquation
from stillwake.control.riccati.stiff import StiffEquation
from stillwake.core.blocks import combine, inner
from stillwake.core.eigen.rates import Rates, system_rates
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.sparse import multiply
from stillwake.core.system import System
from stillwake.reduction.krylov import BlockArnoldi, RationalArnoldi, ShiftedExtendedArnoldi

type Method = Literal["rational", "ebara"]

# The small equation then takes minutes.
MAX_DIMENSION = 3000
# The rational space needs its small solves for its poles. The extended one needs them only to
# predict its end, where a near miss would repeat the dearest solve.
METHODS: dict[str, tuple[type[BlockArnoldi], Pace]] = {
    "rational": (RationalArnoldi, Pace(growth=1.4, aim=0.6)),
    "ebara": (ShiftedExtendedArnoldi, Pace(growth=1.6, aim=0.3)),
}
SHIFT_INVERT = "shift-invert"
"""What takes the place of every method on a stiff system."""


@dataclass(frozen=True, eq=False)
class RiccatiSolution:
    """A solution of low rank, and how it was reached.

    Attributes:
        K: This rank's columns of the gain of u = −K v.
        Z: This rank's rows of the factor of X ≈ Z Zᵀ.
        method: The Krylov space that was used. For a stiff system it is "shift-invert".
        residual: The true relative residual of Z, from the full matrices. For a stiff system it
            is seen through a low-pass filter, at ten times the rate of the gain.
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

    This is the projection method of Hamadi, Jbilou and Ratnani. It raises if it misses the
    tolerance. K stabilises only those modes that the cost sees: `stabilize` checks the closed
    loop too.

    Args:
        system: The plant. Its D is no part of the cost.
        method: The Krylov space: "rational", which chooses its poles, or the paper's "ebara".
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
    """
    check_riccati_options(method, tolerance, max_dimension)
    cost = unit_cost(system, input_weight, output_weight, cross_weight)
    return minimise(cost, method, tolerance, max_dimension, progress)


def check_riccati_options(method: str, tolerance: float, max_dimension: int) -> None:
    if method not in METHODS:
        known = " or ".join(map(repr, METHODS))
        raise InputError(f"There is no Riccati method '{method}'. Use {known}.")
    if not 0 < tolerance < 1:
        raise InputError(f"The tolerance must lie between 0 and 1, not {tolerance}.")
    if not max_dimension >= 1:
        raise InputError(f"The largest dimension must be positive, not {max_dimension}.")


def minimise(
    cost: UnitCost, method: Method, tolerance: float, max_dimension: int, progress: Progress
) -> RiccatiSolution:
    """`solve_riccati`, once its options are checked."""
    started = time.perf_counter()
    system = cost.system
    iterate = partial(_iterate, tolerance=tolerance, max_dimension=max_dimension, progress=progress)
    used: str = method
    if not system.outputs:  # the cross term cancels Q, and X = 0 is exact
        solved = _Solved(system.B[:, :0], 0.0, 0.0, (Check(0, 0.0),))
    elif (rates := system_rates(system.dual)).stiff:
        used = SHIFT_INVERT
        solved = _solve_stiff(system, rates, tolerance, iterate)
    else:
        kind, pace = METHODS[method]
        try:
            with closing(kind(system.dual)) as space:
                solved = iterate(GalerkinEquation(system, space), pace)
        except MissedToleranceError as miss:
            if not rates.explain(miss.floor):
                raise
            used = SHIFT_INVERT
            solved = _solve_stiff(system, rates, tolerance, iterate)
    Z, residual, gain_error, history = solved
    K = multiply(system.M, combine(Z, inner(system.comm, Z, system.B @ cost.input_scale.T))).T
    if cost.direct is not None:
        K = K + cost.direct
    seconds = time.perf_counter() - started
    dimension = history[-1].dimension
    return RiccatiSolution(K, Z, used, residual, dimension, history, seconds, gain_error)


class _Solved(NamedTuple):
    Z: Array
    residual: float
    gain_error: float
    history: tuple[Check, ...]


def _solve_stiff(
    system: System, rates: Rates, tolerance: float, iterate: Callable[..., _Solved]
) -> _Solved:
    equation = StiffEquation(system, rates, tolerance)
    try:
        with closing(equation.space):
            return iterate(equation, METHODS["rational"][1])
    except MissedToleranceError as miss:
        if not miss.floor or (better := equation.better_rates()) is None:
            raise
    return _solve_stiff(system, better, tolerance, iterate)


def _iterate(
    equation: GalerkinEquation | StiffEquation,
    pace: Pace,
    tolerance: float,
    max_dimension: int,
    progress: Progress,
) -> _Solved:
    space, basis = equation.space, equation.space.basis
    if not space.width:
        raise ComputationError("The outputs see no divergence-free field. Check C, or the sensors.")
    convergence = Convergence(tolerance)
    dimension = 3 * space.width
    while True:
        space.grow(min(dimension, max_dimension))
        found = equation.solve(tolerance)
        estimate = found.estimate if found else math.inf
        convergence.add(Check(basis.dimension, estimate), found.gain if found else None)
        done = math.log(min(max(estimate, tolerance), 1.0)) / math.log(tolerance)
        progress(done, f"dimension {basis.dimension}, residual {estimate:.1e}")
        if found and (estimate <= tolerance or space.exhausted):
            residual = equation.true_residual(found.L)
            error = max(convergence.gain_error(residual, space.exhausted), found.neglected)
            if convergence.accepts(residual, error):
                # The factors go first, so that they and Z are never held at once.
                space.close()
                Z = equation.factor(found.L)
                return _Solved(Z, residual, error, tuple(convergence.history))
            if residual <= tolerance and space.exhausted and error == found.neglected:
                raise MissedToleranceError(
                    "Stillwake could not tell the gain: an input acts on a weighed output through "
                    "states that are over 1e10 times faster than the others.",
                    "Eliminate those states, and weigh the feedthrough by a cross term.",
                )
        if convergence.is_at_floor or space.exhausted or basis.dimension >= max_dimension:
            raise convergence.failure()
        dimension = convergence.next_dimension(space.width, pace)
