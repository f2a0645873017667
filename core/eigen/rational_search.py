"""The rightmost eigenvalues from a rational Krylov space, which also shows that none is missed.

This is the usual search, as it alone has such a bound: see `ritz`. One space resolves about six
decades of |λ| for certain, so a stiff system takes one for each band.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stillwake.core.eigen.basics import (
    LARGEST_RESIDUAL,
    ON_AXIS,
    SAME,
    Found,
    Pairs,
    copies,
    is_unstable,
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
# The same once in a thousand, which is enough for the order of the stable eigenvalues.
_UNLUCKY_IF_STABLE = 3e-2
# The line that shows nothing to lie right of an eigenvalue passes it at this share of its decay.
_PASSING = 1e-3
# The dense work grows with the cube of the dimension. From here on, restarts are quicker.
_LARGEST_DIMENSION = 840
# A space that has done this share of its work by then may go on, to about five times that cost.
_NEAR = 0.6
_DIMENSION_IF_NEAR = 1400
# Stable eigenvalues only inform, and are given up at this. The first of all gets so much more.
_DIMENSION_FOR_STABLE = 600
_MORE_FOR_THE_FIRST = 200
# If none has converged by then, the rightmost on the real axis is sought.
_MORE_FOR_ANY = 400
# A pole that would move by less than this factor is not worth a factorisation.
_SAME_POLE = 3.0
# The first pole lies this far below the top of its band, from where it sees the fastest modes.
_BELOW_TOP = 300
# Where only diffusion is left, one pole clears so much on either side within this dimension.
_CLEARED = 100
_DIMENSION_TO_CLEAR = 240


class _Look(NamedTuple):
    """The wanted Ritz pairs, and the rate at which something is still missing, if anything is.

    It is `conclusive` if it shows that the unstable pairs are all there are. It shows the same of
    all pairs from the real part `edge` on.
    """

    values: ComplexArray
    vectors: ComplexArray
    pending: float | None
    done: float = 0.0
    conclusive: bool = False
    edge: float = 0.0


class Wanted(NamedTuple):
    """All unstable eigenvalues of a band, and stable ones right of the `floor` up to a `number`.

    Growth rates within `zero` of the axis count as unstable.
    """

    band: Band
    number: int
    zero: float = 0.0
    floor: float = -math.inf


type _Judge = Callable[[Ritz, int], _Look]
"""Takes the Ritz values, and the dimension that the space may reach."""


def search(
    system: System, solver: ShiftedSolver, wanted: Wanted, progress: Progress, most: int = 0
) -> Found | None:
    """None if the space grows too large, or past the dimension `most`, to show the unstable pairs.

    A block of b vectors finds up to b copies of an eigenvalue, so if it finds b, more are sought.
    """
    last: _Look | None = None
    given_up_at = 0

    def judge(ritz: Ritz, room: int) -> _Look:
        nonlocal last, given_up_at
        patient = ritz.dimension < min(_DIMENSION_FOR_STABLE, room)
        last = look = _look(system, ritz, wanted, patient, last)
        is_listed = wanted.floor > -math.inf or (look.values.real >= look.edge).any()
        if look.pending is not None or patient or is_listed:
            return look
        given_up_at = given_up_at or ritz.dimension
        if ritz.dimension < min(given_up_at + _MORE_FOR_THE_FIRST, room):
            last = look = _look(system, ritz, wanted._replace(number=1), True, last)
            aims = look.values[:1] if look.pending is not None else look.values[:0]
        elif not look.values.size and ritz.dimension < min(given_up_at + _MORE_FOR_ANY, room):
            # With none to list, a search without a bound would have to start afresh.
            aims = ritz.values[wanted.band.holds(ritz.values)]
        else:
            return look
        # Poles on the right hardly part the modes that crowd along the negative axis.
        aims = aims[np.abs(aims.imag) < -0.1 * aims.real]
        return look._replace(pending=0.85 * float(aims[0].real)) if aims.size else look

    found = _converged(system, solver, _WIDTH, wanted.band.high / _BELOW_TOP, judge, progress, most)
    return found and found._replace(pairs=completed(system, solver, found.pairs, _WIDTH))


def search_above(
    system: System, solver: ShiftedSolver, wanted: Wanted
) -> tuple[Found, float] | None:
    """What the lower part of the band holds, and the rate at which that part ends.

    It is for the fast end of a stiff system, and holds one pole for as long as that may do.
    """
    low, top, _ = wanted.band
    pole = _CLEARED * low
    # A gap in the spectrum is crossed at once, as far as θ = 1/(pole − λ) keeps some digits.
    reaches = np.unique(np.minimum(pole * _CLEARED ** np.arange(1.0, 6), top))[::-1]
    reached = [low]

    def judge(ritz: Ritz, room: int) -> _Look:
        patient = ritz.dimension < min(_DIMENSION_TO_CLEAR, room)
        for reached[0] in reaches.tolist():
            band = Band(low, reached[0], reached[0] >= top)
            look = _look(system, ritz, wanted._replace(band=band), patient)
            if look.pending is None:
                return look
        return look._replace(pending=pole) if patient else look

    if (found := _converged(system, solver, _WIDTH, pole, judge, silent)) is None:
        return None
    pairs = completed(system, solver, found.pairs, _WIDTH)
    return Found(pairs, found.edge), system.comm.bcast(reached[0])


def find_again(system: System, solver: ShiftedSolver, known: ComplexArray) -> Pairs | None:
    """The pairs of eigenvalues that are known, with their multiplicities; None if that fails."""
    needed = copies(known, known).sum(axis=0)
    rates = np.abs(known)
    if not rates.min() > ON_AXIS * rates.max() or not (np.abs(known.real) > SAME * rates).all():
        return None

    def judge(ritz: Ritz, _: int) -> _Look:
        matches = copies(ritz.values, known) & ritz.converged[:, None]
        wanted = matches.any(axis=1)
        lacking = matches.sum(axis=0) < needed
        pending = 1.1 * math.exp(np.log(rates[lacking]).mean()) if lacking.any() else None
        return _Look(ritz.values[wanted], ritz.vectors(wanted), pending)

    pole = 1.1 * math.exp(np.log(rates).mean())
    found = _converged(system, solver, int(needed.max()), pole, judge, silent)
    return None if found is None else found.pairs


def _look(
    system: System, ritz: Ritz, wanted: Wanted, patient: bool, last: _Look | None = None
) -> _Look:
    """What the `last` look has shown stays shown, though ρ may rise again in a larger space."""
    band, values = wanted.band, ritz.values
    share = 1 / math.sqrt(system.velocity.size)
    inside = band.holds(values)
    growing = inside & is_unstable(values, wanted.zero)
    inside &= growing | (values.real > wanted.floor)
    candidates = np.flatnonzero(inside & (ritz.converged | growing | patient))
    chosen = np.union1d(candidates[: wanted.number], np.flatnonzero(growing))
    chosen = candidates[copies(values[candidates], values[chosen]).any(axis=1)]
    rates = np.abs(values[chosen[~ritz.converged[chosen]]])
    weights = np.ones(len(rates))
    done = 1.0
    conclusive, edge = (last.conclusive, last.edge) if last else (False, 0.0)
    if not conclusive:
        omega, rho = ritz.residuals(band)
        done = float(np.clip(np.log(rho.max() + 1e-300) / math.log(_UNLUCKY * share), 0, 1))
        if rho.max() <= _UNLUCKY * share:
            conclusive = bool(ritz.converged[growing].all())
        else:
            rates, weights = omega, _lacking(omega, rho, _UNLUCKY * share)
    if conclusive:
        lines = values[chosen].real.tolist() + [wanted.floor] * (len(chosen) < wanted.number)
        open_from = values[inside & ~ritz.converged].real.max(initial=-math.inf)
        for line in (line for line in lines if line < edge):
            if line < open_from:
                break
            omega, rho = ritz.residuals(band, (1 - _PASSING) * line)
            if rho.max() <= _UNLUCKY_IF_STABLE * share:
                edge = line
            elif patient and not len(rates):
                rates, weights = omega, _lacking(omega, rho, _UNLUCKY_IF_STABLE * share)
        if not len(rates):
            # A pair that an earlier look had may have lost its accuracy since.
            edge = max(edge, open_from)
    pending = None
    if len(rates):
        # An integrator would draw the pole to zero.
        logarithms = np.log(rates.clip(1e-9 * band.high))
        if not band.last:
            weights = weights * _heaviest_cluster(logarithms, weights)
        pending = math.exp(np.average(logarithms, weights=weights))
    return _Look(values[chosen], ritz.vectors(chosen), pending, done, conclusive, edge)


def _lacking(rates: Array, rho: Array, goal: float) -> Array:
    """How much each rate needs a pole."""
    excess = np.log(np.nan_to_num(rho, nan=1.0).clip(goal) / goal)
    return excess**2 * np.maximum(np.gradient(np.log(rates)), 1e-12)


def _heaviest_cluster(logarithms: Array, weights: Array) -> np.ndarray:
    """A band that cuts through the spectrum lacks most at its two ends, and not between them."""
    near = np.abs(logarithms[:, None] - logarithms) <= math.log(10)
    return near[np.argmax(near @ weights)]


def _converged(
    system: System,
    solver: ShiftedSolver,
    width: int,
    pole: float,
    judge: _Judge,
    progress: Progress,
    limit: int = 0,
) -> Found | None:
    """Grows a space from this pole on, until the judge misses nothing."""
    most = min(limit or _LARGEST_DIMENSION, system.order - 2 * width)
    if most < 10 * width:
        return None
    space = RationalSpace(system, solver, width)
    pole = lowest = solver.factor_near(pole, 0.1 * pole)

    def look() -> _Look | None:
        try:
            return judge(Ritz(space, pole, lowest), most - width)
        except np.linalg.LinAlgError:
            return None

    while room := (most - space.dimension) // width:
        # Growing by a seventh between looks keeps their cost near that of the last three.
        try:
            space.grow(min(max(10, space.dimension // (7 * width)), room))
        except np.linalg.LinAlgError:
            break
        if (found := on_root(system.comm, look)) is None:
            break
        progress(found.done, f"dimension {space.dimension}")
        if found.done > _NEAR and not limit:
            most = min(_DIMENSION_IF_NEAR, system.order - 2 * width)
        if found.pending is None:
            pairs = _verified(system, solver, found.values, space.fields(found.vectors))
            return None if pairs is None else Found(pairs, found.edge)
        if not 1 / _SAME_POLE < found.pending / pole < _SAME_POLE:
            # The odd factor keeps the pole off an unstable real eigenvalue.
            pole = solver.factor_near(1.07 * found.pending, 0.1 * found.pending)
            lowest = min(lowest, abs(pole))
    return None


def _verified(
    system: System, solver: ShiftedSolver, values: ComplexArray, modes: ComplexArray
) -> Pairs | None:
    """The pairs after a step of inverse iteration, if that shows their true residuals small."""
    pairs: Pairs = []
    rates = np.abs(values).clip(1e-3 * np.abs(values).max(initial=0.0) or abs(solver.shift or 1))
    waiting = np.argsort(np.abs(np.log(rates / abs(solver.shift or 1))))

    def are_near() -> np.ndarray:
        """A far shift would hide the error."""
        ratios = abs(solver.shift or 0) / rates[waiting]
        return (ratios > 1 / 30) & (ratios < 30)

    while len(waiting):
        if not are_near()[0]:
            solver.factor_near(3 * rates[waiting[0]], 0.3 * rates[waiting[0]])
        # The first has had its shift, wherever that had to go.
        taken = np.append(True, are_near()[1:])
        near, waiting = waiting[taken], waiting[~taken]
        parts = np.hstack([modes[:, near].real, modes[:, near].imag])
        parts = solver.solve(multiply(system.M, parts))
        for index, real, imaginary in zip(near, *np.vsplit(parts.T, 2), strict=True):
            value, mode = complex(values[index]), modes[:, index]
            image = ((solver.shift or 0) - value) * (real + 1j * imaginary)
            if not state_norm(system, image - mode) <= LARGEST_RESIDUAL * state_norm(system, mode):
                return None
            pairs.append((value, image))
    return pairs
