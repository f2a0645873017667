"""The large Riccati equation, by Galerkin projection on a Krylov space of (Aᵀ, Cᵀ).

    ΠAᵀX M + M X AΠᵀ − M X B R⁻¹BᵀX M + ΠCᵀQ CΠᵀ = 0,   K = R⁻¹BᵀX M.

A cross term N changes A and Q first, and adds R⁻¹NᵀC to K: see `cost`.
`ebara` is the method of Hamadi, Jbilou and Ratnani. `rational` differs only in its poles.
"""

import math
import time
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from stillwake.control.riccati.cost import UnitCost, Weight, unit_cost
from stillwake.control.riccati.dense import solve_small_riccati
from stillwake.control.riccati.residual import residual_of
from stillwake.core.blocks import combine, inner, spectral_norm, triangular_factor
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.sparse import multiply
from stillwake.core.system import System
from stillwake.reduction.basis import Basis
from stillwake.reduction.krylov import BlockArnoldi, RationalArnoldi, ShiftedExtendedArnoldi

type Method = Literal["rational", "ebara"]

MAX_DIMENSION = 3000
_LARGEST_USEFUL_RESIDUAL = 1e-3
_SPACES: dict[str, type[BlockArnoldi]] = {
    "rational": RationalArnoldi,
    "ebara": ShiftedExtendedArnoldi,
}
# The growth of the dimension between small solves, and the share of the tolerance that the last
# one aims at. The rational space needs those solves for its poles. The extended one needs them
# only to predict its end, where a near miss would repeat the dearest solve.
_PACE: dict[type, tuple[float, float]] = {
    RationalArnoldi: (1.4, 0.6),
    ShiftedExtendedArnoldi: (1.6, 0.3),
}


class MissedToleranceError(ComputationError):
    """`finding` is what happened, without advice. `floor` is the residual that rounding allows:
    infinite if there was no solution at all, and 0 if the space was only too small.
    """

    def __init__(self, finding: str, advice: str = "", floor: float = 0.0) -> None:
        super().__init__(f"{finding} {advice}".strip())
        self.finding, self.floor = finding, floor


class Check(NamedTuple):
    """The estimated residual at one dimension; infinite if the small equation had no solution."""

    dimension: int
    residual: float


@dataclass(frozen=True, eq=False)
class RiccatiSolution:
    """A solution of low rank, and how it was reached.

    Attributes:
        K: This rank's columns of the gain of u = −K v.
        Z: This rank's rows of the factor of X ≈ Z Zᵀ.
        method: The Krylov space that was used.
        residual: The true relative residual of Z, from the full matrices.
        dimension: Of the Krylov space at the end.
        history: The dimension and the estimated residual at each small solve.
        seconds: The time that it took.
    """

    K: Array
    Z: Array
    method: str
    residual: float
    dimension: int
    history: tuple[Check, ...]
    seconds: float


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
        tolerance: Of the true residual, relative to the equation's constant term.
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
    if method not in _SPACES:
        raise InputError(f"There is no Riccati method '{method}'. Use 'rational' or 'ebara'.")
    if not 0 < tolerance < 1:
        raise InputError(f"The tolerance must lie between 0 and 1, not {tolerance}.")
    if not max_dimension >= 1:
        raise InputError(f"The largest dimension must be positive, not {max_dimension}.")


def minimise(
    cost: UnitCost, method: Method, tolerance: float, max_dimension: int, progress: Progress
) -> RiccatiSolution:
    """`solve_riccati`, once its options are checked."""
    started, system = time.perf_counter(), cost.system
    if system.outputs:
        with closing(_SPACES[method](system.dual)) as space:
            Z, residual, history = _iterate(system, space, tolerance, max_dimension, progress)
    else:  # the cross term cancels Q, and X = 0 is exact
        Z, residual, history = system.B[:, :0], 0.0, (Check(0, 0.0),)
    K = multiply(system.M, combine(Z, inner(system.comm, Z, system.B @ cost.input_scale.T))).T
    if cost.direct is not None:
        K = K + cost.direct
    seconds = time.perf_counter() - started
    return RiccatiSolution(K, Z, method, residual, history[-1].dimension, history, seconds)


def _iterate(
    system: System, space: BlockArnoldi, tolerance: float, max_dimension: int, progress: Progress
) -> tuple[Array, float, tuple[Check, ...]]:
    comm, basis = system.comm, space.basis
    if not space.width:
        raise ComputationError("The outputs see no divergence-free field. Check C, or the sensors.")
    scale = spectral_norm(comm, space.start) ** 2
    history: list[Check] = []
    misses: list[float] = []
    dimension = 3 * space.width
    while True:
        space.grow(min(dimension, max_dimension))
        T = basis.projected_matrix()
        b, c = basis.coordinates(system.B), basis.coordinates(system.C.T)
        W, S = space.leftover()
        # One rank decides, so that all agree even where their processors round differently.
        small = on_root(comm, lambda: _solve_projected(T, b, c, S, space.frequency, tolerance))  # noqa: B023
        estimate = math.inf
        if small is not None:
            L, space.frequency = small
            left, right = (triangular_factor(comm, X) for X in (W, basis.combine(L @ (L.T @ S))))
            estimate = float(np.linalg.norm(left @ right.T, 2)) / scale
        history.append(Check(basis.dimension, estimate))
        done = math.log(min(max(estimate, tolerance), 1.0)) / math.log(tolerance)
        progress(done, f"dimension {basis.dimension}, residual {estimate:.1e}")
        if small is not None and (estimate <= tolerance or space.exhausted):
            residual = residual_of(system, partial(_times_solution, basis, L))
            if residual <= tolerance:
                # The factors go first, so that they and Z are never held at once.
                space.close()
                return basis.combine(L), residual, tuple(history)
            misses.append(residual)
        at_floor = len(misses) > 2 and misses[-1] > 0.5 * misses[-3]
        if at_floor or space.exhausted or basis.dimension >= max_dimension:
            raise _missed(history, misses, tolerance)
        dimension = _next_check(history, tolerance, space)


def _times_solution(basis: Basis, L: Array, Q: Array) -> Array:
    """Z ZᵀQ for Z = V L."""
    return basis.combine(L @ (L.T @ basis.coordinates(Q)))


def _solve_projected(
    T: Array, b: Array, c: Array, S: Array, frequency: float, tolerance: float
) -> tuple[Array, float] | None:
    """The factor L of Y = L Lᵀ, and the frequency at which the residual now lies."""
    # The odd factor keeps the shift off the mirror image of a pole that the feedback moved.
    Y = solve_small_riccati(T, b, c, 0.87 * frequency, 1e-2 * tolerance)
    if Y is None:
        return None
    weights, vectors = np.linalg.eigh(Y)
    closed = T - (Y @ b) @ b.T
    # A dropped direction adds about its weight times its rate of change to the residual.
    kept = weights * np.linalg.norm(closed @ vectors, axis=0) > 1e-4 * tolerance * np.sum(c**2)
    lacking = Y @ S
    if lacking.any():
        rates = np.linalg.norm(closed @ lacking), np.linalg.norm(np.linalg.solve(closed, lacking))
        frequency = math.sqrt(rates[0] / rates[1])
    return vectors[:, kept] * np.sqrt(weights[kept]), frequency


def _next_check(history: list[Check], tolerance: float, space: BlockArnoldi) -> int:
    """Where the residual should pass the tolerance, if that is near; else one stride on."""
    now, width, (growth, aim) = history[-1], space.width, _PACE[type(space)]
    rates = [
        math.log(before.residual / now.residual) / (now.dimension - before.dimension)
        for before in history[-3:-1]
        if 0 < now.residual < before.residual < math.inf
    ]
    stride = max((growth - 1) * now.dimension, 3 * width)
    if now.residual <= tolerance:
        stride /= 4
    elif rates:
        remaining = math.log(now.residual / (aim * tolerance)) / max(rates)
        if remaining < 1.5 * stride:
            stride = remaining
    return now.dimension + max(round(stride), width)


def _missed(history: list[Check], misses: list[float], tolerance: float) -> MissedToleranceError:
    last = history[-1]
    start = f"The Riccati solver missed the tolerance {tolerance:.1e}, so there is no gain: "
    if misses:
        advice = "Ask for a larger tolerance, or use less extreme weights."
        if min(misses) > _LARGEST_USEFUL_RESIDUAL:
            advice = (
                "The solution is huge: the inputs may hardly reach an unstable mode, or the "
                "weights are extreme. Move or add actuators, or use weights nearer to 1."
            )
        finding = f"{start}rounding errors hold the true residual at {min(misses):.1e}."
        return MissedToleranceError(finding, advice, min(misses))
    if last.residual == math.inf:
        return MissedToleranceError(
            f"{start}at dimension {last.dimension} the projected equation has no stabilising "
            "solution.",
            "The inputs may not reach every unstable mode: move or add actuators.",
            math.inf,
        )
    return MissedToleranceError(
        f"{start}the residual is about {last.residual:.1e} at dimension {last.dimension}.",
        "Raise the largest dimension (control.max_dimension, --max-dimension) or the tolerance.",
    )
