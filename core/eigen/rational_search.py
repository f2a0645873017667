"""The rightmost eigenvalues from a rational Krylov space, which also shows that none is missed.

This is the usual search, as it alone has such a bound: see `ritz`. One space resolves about six
decades of |λ|, so a stiff system takes one for each band.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stillwake.core.eigen.basics import (
    LARGEST_RESIDUAL,
    ON_AXIS,
    SAME,
    Pairs,
    copies,
    is_unstable,
    joined,
)
from stillwake.core.eigen.eigenspaces import completed
from stillwake.core.eigen.rational_space import RationalSpace
from stillwake.core.eigen.ritz import Band, Ritz
from stillwake.core.runtime.parallel import Array, ComplexArray, on_root
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System, state_norm

# A block of two has a share of w below this, beside its usual one, about once in a million.
_WIDTH = 2
_UNLUCKY = 1e-3
# The dense work grows with the cube of the dimension. From here on, restarts are quicker.
_LARGEST_DIMENSION = 840
# A space that has done this share of its work by then may go on, to about five times that cost.
_NEAR = 0.6
_DIMENSION_IF_NEAR = 1400
# Stable eigenvalues only inform. They are given up at these: in the search, and beside them.
_DIMENSION_FOR_STABLE = 600
_DIMENSION_BESIDE = 140
# A pole that would move by less than this factor is not worth a factorisation.
_SAME_POLE = 3.0
# The first pole lies this far below the top of its band, from where it sees the fastest modes.
_BELOW_TOP = 300
# Where only diffusion is left, one pole clears so much on either side within this dimension.
_CLEARED = 100
_DIMENSION_TO_CLEAR = 240


class _Look(NamedTuple):
    """The wanted Ritz pairs, and the rate at which something is still missing, if anything is.

    It is `conclusive` if it shows that the unstable pairs are all there are.
    """

    values: ComplexArray
    vectors: ComplexArray
    pending: float | None
    done: float = 0.0
    conclusive: bool = False


type _Judge = Callable[[Ritz, bool], _Look]
"""Takes the Ritz values, and whether there is still room for what is not essential."""


def search(
    system: System, solver: ShiftedSolver, count: int, band: Band, zero: float, progress: Progress
) -> tuple[Pairs | None, bool]:
    """The band's unstable pairs, and stable ones up to `count`; None if the space grows too large.
    And whether stable ones were given up, so that none in a faster band is the next.

    A block of b vectors finds up to b copies of an eigenvalue, so if it finds b, more are sought.
    Growth rates within `zero` of the axis count as unstable.
    """
    # The rightmost stable Ritz value near the real axis that has not converged.
    seen: list[float] = []
    gave_up = False
    conclusive = False

    def judge(ritz: Ritz, patient: bool) -> _Look:
        nonlocal gave_up, conclusive
        values = ritz.values[band.holds(ritz.values) & ~ritz.converged]
        gave_up = not patient and len(values) > 0
        seen[:] = values[np.abs(values.imag) < -0.1 * values.real].real[:1]
        look = _look(system, ritz, band, count, zero, patient, conclusive)
        conclusive = look.conclusive
        return look

    pairs = _converged(system, solver, _WIDTH, band.high / _BELOW_TOP, judge, progress)
    if pairs is None:
        return None, True
    # The judge ran on rank 0.
    if (place := system.comm.bcast(seen)) and all(value.real < place[0] for value, _ in pairs):
        pairs = joined(pairs, _beside(system, solver, 0.9 * place[0], count, band))
    return completed(system, solver, pairs, _WIDTH), system.comm.bcast(gave_up)


def search_above(
    system: System, solver: ShiftedSolver, low: float, top: float
) -> tuple[Pairs, float] | None:
    """The unstable pairs from the rate `low` on, and the rate up to which none is missed.

    It is for the fast end of a stiff system, and holds one pole for as long as that may do.
    """
    pole = _CLEARED * low
    # A gap in the spectrum is crossed at once, as far as θ = 1/(pole − λ) keeps some digits.
    reaches = np.unique(np.minimum(pole * _CLEARED ** np.arange(1.0, 6), top))[::-1]
    reached = [low]

    def judge(ritz: Ritz, _: bool) -> _Look:
        for reached[0] in reaches.tolist():
            look = _look(system, ritz, Band(low, reached[0], reached[0] >= top), 0, 0.0, False)
            if look.pending is None:
                return look
        return look._replace(pending=pole) if ritz.dimension < _DIMENSION_TO_CLEAR else look

    pairs = _converged(system, solver, _WIDTH, pole, judge, silent)
    if pairs is None:
        return None
    return completed(system, solver, pairs, _WIDTH), system.comm.bcast(reached[0])


def find_again(system: System, solver: ShiftedSolver, known: ComplexArray) -> Pairs | None:
    """The pairs of eigenvalues that are known, with their multiplicities; None if that fails."""
    needed = copies(known, known).sum(axis=0)
    rates = np.abs(known)
    if not rates.min() > ON_AXIS * rates.max() or not (np.abs(known.real) > SAME * rates).all():
        return None

    def judge(ritz: Ritz, _: bool) -> _Look:
        matches = copies(ritz.values, known) & ritz.converged[:, None]
        wanted = matches.any(axis=1)
        lacking = matches.sum(axis=0) < needed
        pending = 1.1 * math.exp(np.log(rates[lacking]).mean()) if lacking.any() else None
        return _Look(ritz.values[wanted], ritz.vectors(wanted), pending)

    pole = 1.1 * math.exp(np.log(rates).mean())
    return _converged(system, solver, int(needed.max()), pole, judge, silent)


def _look(
    system: System,
    ritz: Ritz,
    band: Band,
    count: int,
    zero: float,
    patient: bool,
    conclusive: bool = False,
) -> _Look:
    """A look that was `conclusive` stays so: in a larger space, only rounding can raise ρ again."""
    goal = _UNLUCKY / math.sqrt(system.velocity.size)
    values, inside = ritz.values, band.holds(ritz.values)
    growing = inside & is_unstable(values, zero)
    candidates = np.flatnonzero(inside & (ritz.converged | growing | patient))
    wanted = np.union1d(candidates[:count], np.flatnonzero(growing))
    wanted = candidates[copies(values[candidates], values[wanted]).any(axis=1)]
    rates = np.abs(values[wanted[~ritz.converged[wanted]]])
    weights = np.ones(len(rates))
    done = 1.0
    if not conclusive:
        omega, rho = ritz.residuals(band)
        done = float(np.clip(np.log(rho.max() + 1e-300) / math.log(goal), 0, 1))
        if rho.max() <= goal:
            conclusive = bool(ritz.converged[growing].all())
        else:
            excess = np.log(np.nan_to_num(rho, nan=1.0).clip(goal) / goal)
            rates = omega
            weights = excess**2 * np.gradient(np.log(omega))
    pending = None
    if len(rates):
        # An integrator would draw the pole to zero.
        logarithms = np.log(rates.clip(1e-9 * band.high))
        if not band.last:
            weights = weights * _heaviest_cluster(logarithms, weights)
        pending = math.exp(np.average(logarithms, weights=weights))
    return _Look(values[wanted], ritz.vectors(wanted), pending, done, conclusive)


def _heaviest_cluster(logarithms: Array, weights: Array) -> np.ndarray:
    """A band that cuts through the spectrum lacks most at its two ends, and not between them."""
    near = np.abs(logarithms[:, None] - logarithms) <= math.log(10)
    return near[np.argmax(near @ weights)]


def _beside(system: System, solver: ShiftedSolver, pole: float, count: int, band: Band) -> Pairs:
    """Stable pairs near a negative pole. Poles on the right hardly part those that crowd there."""

    def judge(ritz: Ritz, _: bool) -> _Look:
        wanted = np.flatnonzero(ritz.converged & band.holds(ritz.values))
        enough = len(wanted) > count or ritz.dimension >= _DIMENSION_BESIDE
        return _Look(ritz.values[wanted], ritz.vectors(wanted), None if enough else pole)

    return _converged(system, solver, _WIDTH, pole, judge, silent) or []


def _converged(
    system: System,
    solver: ShiftedSolver,
    width: int,
    pole: float,
    judge: _Judge,
    progress: Progress,
) -> Pairs | None:
    """Grows a space from this pole on, until the judge misses nothing."""
    most = min(_LARGEST_DIMENSION, system.order - 2 * width)
    if most < 10 * width:
        return None
    space = RationalSpace(system, solver, width)
    pole = lowest = solver.factor_near(pole, 0.1 * pole)

    def look() -> _Look | None:
        patient = space.dimension < min(_DIMENSION_FOR_STABLE, most - width)
        try:
            return judge(Ritz(space, pole, lowest), patient)
        except np.linalg.LinAlgError:
            return None

    while room := (most - space.dimension) // width:
        # Growing by a seventh between looks keeps their cost near that of the last three.
        space.grow(min(max(10, space.dimension // (7 * width)), room))
        if (found := on_root(system.comm, look)) is None:
            break
        progress(found.done, f"dimension {space.dimension}")
        if found.done > _NEAR:
            most = min(_DIMENSION_IF_NEAR, system.order - 2 * width)
        if found.pending is None:
            return _verified(system, solver, found.values, space.fields(found.vectors))
        if not 1 / _SAME_POLE < found.pending / pole < _SAME_POLE:
            # The odd factor keeps the pole off an unstable real eigenvalue.
            pole = solver.factor_near(1.07 * found.pending, 0.1 * found.pending)
            lowest = min(lowest, pole)
    return None


def _verified(
    system: System, solver: ShiftedSolver, values: ComplexArray, modes: ComplexArray
) -> Pairs | None:
    """The pairs after a step of inverse iteration, if that shows their true residuals small."""
    pairs: Pairs = []
    rates = np.abs(values).clip(1e-3 * np.abs(values).max(initial=0.0) or abs(solver.shift or 1))
    for index in np.argsort(np.abs(np.log(rates / abs(solver.shift or 1)))):
        value = complex(values[index])
        mode = modes[:, index]
        # A far shift would hide the error.
        if not 1 / 30 < abs(solver.shift or 0) / rates[index] < 30:
            solver.factor_near(3 * rates[index], 0.3 * rates[index])
        parts = multiply(system.M, np.column_stack([mode.real, mode.imag]))
        image = ((solver.shift or 0) - value) * (solver.solve(parts) @ np.array([1, 1j]))
        if not state_norm(system, image - mode) <= LARGEST_RESIDUAL * state_norm(system, mode):
            return None
        pairs.append((value, image))
    return pairs
