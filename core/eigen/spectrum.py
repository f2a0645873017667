"""The rightmost eigenvalues, with no shift asked of the user."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from stillwake.core.blocks import inner
from stillwake.core.eigen.band_search import search_in_bands
from stillwake.core.eigen.basics import (
    DENSE_SIZE,
    Found,
    Pairs,
    copies,
    is_unstable,
    joined,
    wanted_pairs,
)
from stillwake.core.eigen.dense_search import all_pairs, balanced_form, balanced_pairs
from stillwake.core.eigen.eigenspaces import settled
from stillwake.core.eigen.rates import fastest_rate, looks_ordinary, slowest_rate
from stillwake.core.eigen.rational_search import Wanted, find_again, search, search_above
from stillwake.core.eigen.ritz import Band
from stillwake.core.halo import rows_times
from stillwake.core.reprs import short_repr
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array, ComplexArray, total
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply, own_rows
from stillwake.core.system import System, mass_roots, with_solver_threads

# The ratio of rates that one Krylov space resolves; and of the bands, where it takes several.
_ONE_SPACE = 1e8
_BAND = 1e5
# Power iteration may fall short of the fastest rate, but not by this much.
PAST_FASTEST = 10
# Beside the slowest rate, a growth rate of this size cannot be told from zero.
_ZERO = 1e-8
# Decay rates that differ by less than this share count as equal.
_SLACK = 1e-3
# A hundred roundings of each entry of A.
_ROUNDING = 100 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Eigenvalues, rightmost first, with the upper one standing for a conjugate pair.

    Attributes:
        eigenvalues: The same on every rank. A real part that rounding could reverse is 0.
        modes: This rank's rows of the eigenvectors, each of length 1 in the M norm.
        adjoint: This rank's rows of the left eigenvectors W of the `foremost` modes V, with
            WᵀA = ΛWᵀM and WᵀM V = I. A study's spectrum has them, and `rightmost`'s does not.
        is_rightmost: False if the system is stable, but no eigenvalue could be shown to be its
            rightmost. There is then only one, which is the rightmost that converged.
        is_bounded: False if the spectrum was too crowded for the search that bounds what it may
            miss. A mode that is not listed may then be unstable.
    """

    eigenvalues: ComplexArray
    modes: ComplexArray
    adjoint: ComplexArray | None = None
    is_rightmost: bool = True
    is_bounded: bool = True

    def __repr__(self) -> str:
        return short_repr(self, eigenvalues=self.eigenvalues.tolist(), stable=self.stable)

    @property
    def unstable(self) -> np.ndarray:
        """Which eigenvalues are not safely in the left half-plane."""
        return is_unstable(self.eigenvalues)

    @property
    def stable(self) -> bool:
        """Whether all eigenvalues are safely in the left half-plane."""
        return not self.unstable.any()

    @property
    def leading(self) -> int:
        """The index of the rightmost mode that oscillates, unless only real ones grow."""
        return leading_index(self.eigenvalues.tolist())

    @property
    def foremost(self) -> np.ndarray:
        """Which eigenvalues are unstable, the leading one, or copies of that."""
        return self.unstable | copies(self.eigenvalues, self.eigenvalues[[self.leading]])[:, 0]


def doubts(spectrum: Spectrum, loop: str) -> list[str]:
    """What the list of the "open" or the "closed" loop does not show."""
    if not spectrum.is_bounded:
        return [
            f"So many eigenvalues of the {loop} loop lie near the imaginary axis that a search "
            "without an error bound had to serve. It may have missed an unstable mode."
        ]
    if not spectrum.is_rightmost:
        return [
            f"The {loop} loop is shown to be stable, but its listed eigenvalue is only the "
            "rightmost that converged. Another may decay more slowly."
        ]
    return []


def oscillates(eigenvalues: complex | ComplexArray) -> NDArray[np.bool_]:
    """Whether each has a frequency beyond round-off. Of a pair, only the upper one has."""
    return np.greater(np.imag(eigenvalues), 1e-6 * np.abs(eigenvalues))


def leading_index(eigenvalues: Sequence[complex]) -> int:
    """The index of the rightmost mode that oscillates, unless only real ones grow."""
    values = np.array(eigenvalues)
    return int(np.argmax(oscillates(values) & ((values.real >= 0) | (values[0].real < 0))))


@with_solver_threads
def rightmost(
    system: System, count: int = 6, near: Sequence[complex] = (), progress: Progress = silent
) -> Spectrum:
    """Find the rightmost eigenvalues, in a rational Krylov space (Ruhe) from a random start.

    The space grows until its residual shows that no unstable eigenvalue is left, and none that lies
    right of a listed one. A multiple one is listed once for each of its modes.

    Args:
        system: An open or a closed loop.
        count: How many to return, unless more are unstable. A conjugate pair counts once.
        near: If given, only eigenvalues of about the size of these are searched for.
        progress: Is told the share of the work that is done, and a few words on it.

    Returns:
        Every unstable eigenvalue, and stable ones up to `count` in all, as far as they are shown
        to be the next. So the list may be shorter.

    Raises:
        ComputationError: If the search cannot tell whether the system is stable.

    Example:
        >>> A = np.array([[0.5, 2.0], [-2.0, 0.5]])
        >>> spiral = sw.load_system({"A": A, "B": np.ones((2, 1)), "C": np.ones((1, 2))})
        >>> spectrum = sw.rightmost(spiral)
        >>> print(spectrum.eigenvalues.round(6), spectrum.stable)
        [0.5+2.j] False
    """
    if not (isinstance(count, Integral) and count > 0):
        raise InputError(f"The count of eigenvalues must be a positive integer, not {count}.")
    return _of_unit_length(system, _rightmost(system.balanced, count, near, progress))


def _rightmost(system: System, count: int, near: Sequence[complex], progress: Progress) -> Spectrum:
    if system.velocity.size <= DENSE_SIZE:
        form, is_stiff = balanced_form(system)
        if not is_stiff:
            pairs = balanced_pairs(system, form)
            return _normalised(system, Found(pairs), count, _ROUNDING * form.size)
    with system.solver() as solver:
        fastest = fastest_rate(system)
        ordinary = looks_ordinary(system) and not len(near)
        if ordinary:
            # This spares the factorisation that the slowest rate takes.
            whole = Band(0.0, PAST_FASTEST * fastest, last=True)
            zero = _ROUNDING * fastest
            found = search(system, solver, Wanted(whole, count, zero), progress)
            if found and any(abs(value) > whole.high / _ONE_SPACE for value, _ in found.pairs):
                return _normalised(system, found, count, zero)
        slowest = slowest_rate(system, solver, fastest)
        if system.velocity.size <= DENSE_SIZE:
            found = Found(all_pairs(system, solver, slowest, fastest))
        elif len(near) or (ordinary and fastest <= _ONE_SPACE / PAST_FASTEST * slowest):
            found = search_in_bands(system, solver, count, (slowest, fastest), near, progress)
            found = found._replace(edge=-math.inf) if len(near) else found
        else:
            found = _band_by_band(system, solver, count, slowest, fastest, progress)
    return _normalised(system, found, count, _ZERO * slowest)


def _band_by_band(
    system: System,
    solver: ShiftedSolver,
    count: int,
    slowest: float,
    fastest: float,
    progress: Progress,
) -> Found:
    """From the slow end on. A faster band is searched only right of the slower ones' edge."""
    top = PAST_FASTEST * fastest
    low = 0.0
    pairs: Pairs = []
    edge = -math.inf
    is_bounded = True
    while low < top:
        start = low or slowest
        high = top if top <= _ONE_SPACE * start else _BAND * start
        if low > _ONE_SPACE**2 * slowest:
            edge = max(edge, min((value.real for value, _ in pairs), default=0.0))
        if edge > -math.inf:
            progress(1.0, f"rates from {low:.0e}")
            above = Wanted(Band(low, top), count, floor=min(edge, 0.0))
            more, high = search_above(system, solver, above) or (None, high)
        else:
            wanted = Wanted(Band(low, high, last=high == top), count, _ZERO * slowest)
            more = search(system, solver, wanted, progress)
        if more is None or not (more.pairs or pairs):
            rates = start, min(high, fastest)
            more = search_in_bands(system, solver, count, rates, (), progress, Band(low, high))
        pairs = joined(pairs, more.pairs)
        edge = max(edge, more.edge)
        is_bounded &= more.is_bounded
        if len(pairs) >= count:
            edge = max(edge, sorted(value.real for value, _ in pairs)[-count])
        low = high
    return Found(pairs, min(edge, 0.0), is_bounded)


def with_adjoint(system: System, spectrum: Spectrum) -> Spectrum:
    """The spectrum with its `adjoint`, if the dual system's search finds each of those modes."""
    if spectrum.adjoint is not None:
        return spectrum
    values = spectrum.eigenvalues[spectrum.foremost]
    V = spectrum.modes[:, spectrum.foremost]
    left = left_modes(system, list(values), len(spectrum.eigenvalues))
    W = left.modes[:, copies(left.eigenvalues, values).any(axis=1)]
    pairing = inner(system.comm, W, multiply(system.M, V))
    if np.linalg.matrix_rank(pairing, tol=1e-13) < len(values):
        return spectrum
    return replace(spectrum, adjoint=W @ np.linalg.pinv(pairing, rtol=0).T)


def left_modes(system: System, eigenvalues: Sequence[complex], count: int = 0) -> Spectrum:
    """The spectrum of the dual system, as far as it has these of its `count` rightmost values."""
    found = None
    dual = system.dual.balanced
    if system.velocity.size > DENSE_SIZE:
        with dual.solver() as solver:
            found = find_again(dual, solver, np.array(eigenvalues))
    if found is None:
        return rightmost(system.dual, count or len(eigenvalues), near=eigenvalues)
    return _of_unit_length(system, _normalised(dual, Found(found), len(found), 0.0))


def _normalised(system: System, found: Found, count: int, zero: float) -> Spectrum:
    if not found.pairs:
        raise ComputationError(
            "No eigenvalue converged, so Stillwake could not tell whether the system is stable. "
            "Try a finer mesh, or check the matrices."
        )
    pairs = _onto_the_axis(system, found.pairs, zero)
    # An eigenvalue moves a little between the look that set the edge and the last one.
    shown = sum(value.real >= (1 + _SLACK) * found.edge for value, _ in pairs)
    pairs = wanted_pairs(pairs, min(count, max(shown, 1)))
    values = np.array([value for value, _ in pairs], complex)
    modes = np.column_stack([mode for _, mode in pairs]).astype(complex)
    is_rightmost = bool(shown or is_unstable(values).any())
    spectrum = Spectrum(values, modes, None, is_rightmost, found.is_bounded)
    return aligned(system, spectrum, system.B[:, :0])


def _onto_the_axis(system: System, pairs: Pairs, zero: float) -> Pairs:
    """Rounding puts a pole that is on the axis to either side of it, by about ε |w|ᵀ|A| |v|.

    That is a mode's own measure: thin cells that it leaves at rest do not count. The mode v stands
    in for the left one w. If that raises doubt, a low-pass filter takes out the fast states that
    only follow v.
    """
    comm = system.comm
    magnitudes = abs(own_rows(system.A))
    masses = mass_roots(system)[:, 0] ** 2

    def is_doubtful(value: complex, v: ComplexArray, w: ComplexArray) -> bool:
        sizes = [np.abs(w) @ rows_times(comm, magnitudes, np.abs(v)), masses @ np.abs(v * w)]
        size, square = total(comm, sizes)
        return bool(abs(value.real) * square <= _ROUNDING * size)

    placed = []
    for value, mode in pairs:
        doubtful = abs(value.real) <= zero
        if not doubtful and is_doubtful(value, mode, mode):
            corner = max(10 * abs(value), zero / _ROUNDING)
            doubtful = is_doubtful(value, mode, _low_passed(system.dual, mode, corner))
        placed.append((1j * value.imag if doubtful else value, mode))
    return placed


def _low_passed(system: System, mode: ComplexArray, corner: float) -> ComplexArray:
    with system.solver() as solver:
        solver.factor_near(corner, 0.1 * corner)
        parts = solver.solve(multiply(system.M, np.column_stack([mode.real, mode.imag])))
    return parts[:, 0] + 1j * parts[:, 1]


def aligned(system: System, spectrum: Spectrum, probes: Array) -> Spectrum:
    """With modes of unit length. Those of a multiple eigenvalue are `settled` by the probes."""
    values, modes = settled(system, spectrum.eigenvalues, spectrum.modes, probes)
    # A phase that does not depend on the solver's path, or on the number of ranks.
    modes *= np.exp(-1j * np.angle(inner(system.comm, system.velocity.random(1), modes)))
    return _of_unit_length(system, replace(spectrum, eigenvalues=values, modes=modes, adjoint=None))


def _of_unit_length(system: System, spectrum: Spectrum) -> Spectrum:
    modes = spectrum.modes
    squares = total(system.comm, np.sum(modes.conj() * multiply(system.M, modes), axis=0).real)
    return replace(spectrum, modes=modes / np.sqrt(squares))
