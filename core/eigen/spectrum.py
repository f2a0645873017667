"""The rightmost eigenvalues, with no shift asked of the user."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import scipy.linalg

from stillwake.core.blocks import inner
from stillwake.core.eigen.band_search import search_in_bands
from stillwake.core.eigen.basics import ON_AXIS, Pairs, copies, growths, is_upper, wanted_pairs
from stillwake.core.eigen.eigenspaces import settled
from stillwake.core.eigen.rational_search import find_again, search
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array, ComplexArray
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System

_DENSE_SIZE = 400


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Eigenvalues, rightmost first, with the upper one standing for a conjugate pair.

    Attributes:
        eigenvalues: The same on every rank.
        modes: This rank's rows of the eigenvectors, each of length 1 in the M norm.
        adjoint: This rank's rows of the left eigenvectors W of the `foremost` modes V, with
            WᵀA = ΛWᵀM and WᵀM V = I. A study's spectrum has them, and `rightmost`'s does not.
    """

    eigenvalues: ComplexArray
    modes: ComplexArray
    adjoint: ComplexArray | None = None

    @property
    def unstable(self) -> np.ndarray:
        """Which eigenvalues are not safely in the left half-plane."""
        return self.eigenvalues.real >= -ON_AXIS * np.abs(self.eigenvalues).max()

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


def leading_index(eigenvalues: Sequence[complex]) -> int:
    """The index of the rightmost mode that oscillates, unless only real ones grow."""
    values = np.array(eigenvalues)
    oscillating = values.imag > 1e-6 * np.abs(values)
    return int(np.argmax(oscillating & ((values.real >= 0) | (values[0].real < 0))))


def rightmost(
    system: System, count: int = 6, near: Sequence[complex] = (), progress: Progress = silent
) -> Spectrum:
    """Find the rightmost eigenvalues, in a rational Krylov space (Ruhe) from a random start.

    The space grows until its residual shows that no unstable eigenvalue is left. A multiple one is
    listed once for each of its modes.

    Args:
        system: An open or a closed loop.
        count: How many to return, unless more are unstable. A conjugate pair counts once.
        near: If given, only eigenvalues of about the size of these are searched for.
        progress: Is told the share of the work that is done, and a few words on it.

    Returns:
        Every unstable eigenvalue, and stable ones up to `count` in all, as far as they converge.
    """
    if not (isinstance(count, Integral) and count > 0):
        raise InputError(f"The count of eigenvalues must be a positive integer, not {count}.")
    with closing(ShiftedSolver(system)) as solver:
        fastest, found = _fastest(system), None
        if system.velocity.size <= _DENSE_SIZE:
            found = _dense(system, solver, math.sqrt(_slowest(system, solver, fastest) * fastest))
        elif not len(near):
            found = search(system, solver, count, fastest, progress)
        if found is None:
            rates = _slowest(system, solver, fastest), fastest
            found = search_in_bands(system, solver, count, rates, near, progress)
    return _normalised(system, found, count)


def with_adjoint(system: System, spectrum: Spectrum) -> Spectrum:
    """The spectrum with its `adjoint`, if the dual system's search finds each of those modes."""
    if spectrum.adjoint is not None:
        return spectrum
    values, V = spectrum.eigenvalues[spectrum.foremost], spectrum.modes[:, spectrum.foremost]
    left = left_modes(system, list(values), len(spectrum.eigenvalues))
    W = left.modes[:, copies(left.eigenvalues, values).any(axis=1)]
    pairing = inner(system.comm, W, multiply(system.M, V))
    if np.linalg.matrix_rank(pairing, tol=1e-13) < len(values):
        return spectrum
    return replace(spectrum, adjoint=W @ np.linalg.pinv(pairing, rtol=0).T)


def left_modes(system: System, eigenvalues: Sequence[complex], count: int = 0) -> Spectrum:
    """The spectrum of the dual system, as far as it has these of its `count` rightmost values."""
    found = None
    if system.velocity.size > _DENSE_SIZE:
        with closing(ShiftedSolver(system.dual)) as solver:
            found = find_again(system.dual, solver, np.array(eigenvalues))
    if found is None:
        return rightmost(system.dual, count or len(eigenvalues), near=eigenvalues)
    return _normalised(system.dual, found, len(found))


def _normalised(system: System, found: Pairs, count: int) -> Spectrum:
    if not found:
        raise ComputationError("No eigenvalue converged. Try a finer mesh, or check the matrices.")
    found = wanted_pairs(found, count)
    values = np.array([value for value, _ in found], complex)
    modes = np.column_stack([mode for _, mode in found]).astype(complex)
    return aligned(system, Spectrum(values, modes), system.B[:, :0])


def aligned(system: System, spectrum: Spectrum, probes: Array) -> Spectrum:
    """With modes of unit length. Those of a multiple eigenvalue are `settled` by the probes."""
    values, modes = settled(system, spectrum.eigenvalues, spectrum.modes, probes)
    modes /= np.sqrt(np.diag(inner(system.comm, modes.conj(), multiply(system.M, modes))).real)
    # A phase that does not depend on the solver's path, or on the number of ranks.
    modes *= np.exp(-1j * np.angle(inner(system.comm, system.velocity.random(1), modes)))
    return Spectrum(values, modes)


def operator_size(system: System) -> float:
    """About the norm of M⁻¹ΠA, which sets the size of rounding errors in its eigenvalues."""
    return max(growths(system, lambda x: system.mass.solve(system.apply(x)))) or 1.0


def _fastest(system: System) -> float:
    """About the greatest |λ|."""
    return growths(system, lambda x: system.mass.solve(system.apply(x)))[-1] or 1.0


def _slowest(system: System, solver: ShiftedSolver, fastest: float) -> float:
    """About the least |λ|."""
    solver.factor_near(0.0, 1e-5 * fastest)
    slowest = 1 / growths(system, lambda x: solver.solve(multiply(system.M, x)))[-1]
    return min(max(slowest, 1e-8 * fastest), fastest)


def _dense(system: System, solver: ShiftedSolver, shift: float) -> Pairs:
    shift = solver.factor_near(1.1 * shift, 0.1 * shift)
    identity = np.eye(system.velocity.size)[system.velocity.ids]
    inverse = system.velocity.gather(solver.solve(multiply(system.M, identity)))
    theta, vectors = system.comm.bcast(scipy.linalg.eig(inverse) if len(inverse) else None)
    finite = np.argsort(-np.abs(theta))[: system.order]
    pairs = [(complex(shift - 1 / theta[k]), vectors[system.velocity.ids, k]) for k in finite]
    return [(value, mode) for value, mode in pairs if is_upper(np.array(value))]
