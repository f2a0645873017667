"""The rightmost eigenvalues, with no shift asked of the user.

One real shift sees well only eigenvalues of about its own size. So Krylov-Schur runs once for
each band of |λ|, from the slowest rate of the system to the fastest, and keeps in each band the
Ritz values that lie farthest to the right.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from numbers import Integral

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.linalg
from slepc4py import SLEPc

from stillwake.core.blocks import inner, norm
from stillwake.core.errors import ComputationError, InputError
from stillwake.core.parallel import Array, ComplexArray
from stillwake.core.petsc import PETSc
from stillwake.core.progress import Progress, silent
from stillwake.core.sparse import multiply
from stillwake.core.system import ShiftedSolver, System

_DENSE_SIZE = 400
_BAND_RATIO = 8.0
_OVERLAP = 1.2
_SUBSPACE = 70
_RESTARTS_FOR_STABLE, _MOST_RESTARTS = 25, 150
_HEAVY_DAMPING = 0.3
_TOLERANCE = 1e-11
_LARGEST_RESIDUAL = 1e-8
_SAME = 1e-5
_ON_AXIS = 1e-10
_NOWHERE = complex(-math.inf)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Eigenvalues, rightmost first, with the upper one standing for a conjugate pair.

    Attributes:
        eigenvalues: The same on every rank.
        modes: This rank's rows of the eigenvectors, each of length 1 in the M norm.
    """

    eigenvalues: ComplexArray
    modes: ComplexArray

    @property
    def unstable(self) -> np.ndarray:
        """Which eigenvalues are not safely in the left half-plane."""
        return self.eigenvalues.real >= -_ON_AXIS * np.abs(self.eigenvalues).max()

    @property
    def stable(self) -> bool:
        """Whether all eigenvalues are safely in the left half-plane."""
        return not self.unstable.any()

    @property
    def leading(self) -> int:
        """The index of the rightmost mode that oscillates, unless only real ones grow."""
        return leading_index(self.eigenvalues.tolist())


def leading_index(eigenvalues: Sequence[complex]) -> int:
    """The index of the rightmost mode that oscillates, unless only real ones grow."""
    values = np.array(eigenvalues)
    oscillating = values.imag > 1e-6 * np.abs(values)
    return int(np.argmax(oscillating & ((values.real >= 0) | (values[0].real < 0))))


def rightmost(
    system: System, count: int = 6, near: Sequence[complex] = (), progress: Progress = silent
) -> Spectrum:
    """Find the rightmost eigenvalues, by SLEPc's Krylov-Schur method in each band of |λ|.

    Args:
        system: An open or a closed loop.
        count: How many to return, unless more are unstable. A conjugate pair counts once.
        near: If given, only the bands around these values are searched.
        progress: Is told the share of the work that is done, and a few words on it.

    Returns:
        Every unstable eigenvalue, and stable ones up to `count` in all, as far as they converge.
    """
    if not (isinstance(count, Integral) and count > 0):
        raise InputError(f"The count of eigenvalues must be a positive integer, not {count}.")
    with closing(ShiftedSolver(system)) as solver:
        slowest, fastest = _rates(system, solver)
        if system.velocity.size <= _DENSE_SIZE:
            found = _dense(system, solver, math.sqrt(slowest * fastest))
        else:
            bands = max(1, math.ceil(math.log(fastest / slowest, _BAND_RATIO)))
            edges = [0.0, *(slowest * _BAND_RATIO ** np.arange(1, bands)), math.inf]
            found = []
            for index in range(bands):
                band = edges[index] / _OVERLAP, edges[index + 1] * _OVERLAP
                if not len(near) or any(band[0] <= abs(value) <= band[1] for value in near):
                    shift = slowest * _BAND_RATIO ** (index + 0.5)
                    progress(index / bands, f"shift {shift:.3g}")
                    solver.factor_near(shift, 0.1 * shift)
                    found = _Band(system, solver, band, count, found).search()
    if not found:
        raise ComputationError("No eigenvalue converged. Try a finer mesh, or check the matrices.")
    found = _wanted(found, count)
    modes = np.column_stack([mode for _, mode in found]).astype(complex)
    modes /= np.sqrt(np.diag(inner(system.comm, modes.conj(), multiply(system.M, modes))).real)
    # A phase that does not depend on the solver's path, or on the number of ranks.
    modes *= np.exp(-1j * np.angle(inner(system.comm, system.velocity.random(1), modes)))
    return Spectrum(np.array([value for value, _ in found]), modes)


type _Pairs = list[tuple[complex, ComplexArray]]


def _wanted(pairs: _Pairs, count: int) -> _Pairs:
    ordered = sorted(pairs, key=lambda pair: -pair[0].real)
    # Rounding puts a pole that is on the axis to either side of it.
    scale = max((abs(value) for value, _ in ordered[:count]), default=0.0)
    unstable = sum(value.real >= -_ON_AXIS * max(abs(value), scale) for value, _ in ordered)
    return ordered[: max(count, unstable)]


def operator_size(system: System) -> float:
    """About the norm of M⁻¹ΠA, which sets the size of rounding errors in its eigenvalues."""
    return max(_growths(system, lambda x: system.mass.solve(system.apply(x)))) or 1.0


def _rates(system: System, solver: ShiftedSolver) -> tuple[float, float]:
    """About the least and the greatest |λ|."""
    fastest = _growths(system, lambda x: system.mass.solve(system.apply(x)))[-1] or 1.0
    solver.factor_near(0.0, 1e-5 * fastest)
    slowest = 1 / _growths(system, lambda x: solver.solve(multiply(system.M, x)))[-1]
    return min(max(slowest, 1e-8 * fastest), fastest), fastest


def _growths(system: System, apply: Callable[[Array], Array]) -> list[float]:
    """The growth in each of a few steps of power iteration."""
    x, sizes = system.mass.solve(system.velocity.random(1)), []
    for _ in range(6):
        x = apply(x / norm(system.comm, x))
        sizes.append(norm(system.comm, x))
        if not sizes[-1]:
            break
    return sizes


def _dense(system: System, solver: ShiftedSolver, shift: float) -> _Pairs:
    shift = solver.factor_near(1.1 * shift, 0.1 * shift)
    identity = np.eye(system.velocity.size)[system.velocity.ids]
    inverse = system.velocity.gather(solver.solve(multiply(system.M, identity)))
    theta, vectors = system.comm.bcast(scipy.linalg.eig(inverse) if len(inverse) else None)
    finite = np.argsort(-np.abs(theta))[: system.order]
    pairs = [(complex(shift - 1 / theta[k]), vectors[system.velocity.ids, k]) for k in finite]
    return [(value, mode) for value, mode in pairs if value.imag >= 0]


class _Band:
    """One Krylov-Schur run on (sM − A)⁻¹M, whose eigenvalues are θ = 1/(s − λ)."""

    def __init__(
        self,
        system: System,
        solver: ShiftedSolver,
        band: tuple[float, float],
        count: int,
        found: _Pairs,
    ) -> None:
        self._system, self._solver, self._band = system, solver, band
        self._count, self._found = count, list(found)
        self._shift = complex(solver.shift or 0.0).real
        self._pending = _NOWHERE

    def search(self) -> _Pairs:
        """The pairs found so far, with those of this band."""
        system = self._system
        operator = PETSc.Mat().createPython(system.M.sizes, self, comm=system.comm)
        operator.setUp()
        x, y = operator.createVecs()
        x.array[:] = self._invert(system.mass.solve(system.velocity.random(1)))[:, 0]
        eps = SLEPc.EPS().create(system.comm)
        eps.setOperators(operator)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        size = min(_SUBSPACE + 4 * self._count, system.order - 2)
        eps.setDimensions(size, min(2 * size, system.order - 1), size)
        eps.setTolerances(_TOLERANCE, _MOST_RESTARTS)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.USER)
        eps.setEigenvalueComparison(self._compare)
        eps.setStoppingTest(self._stop)
        eps.setInitialSpace([x])
        eps.setFromOptions()
        eps.solve()
        for index in range(eps.getConverged()):
            theta = complex(eps.getEigenpair(index, x, y))
            self._accept(theta, x.array + 1j * y.array)
        for spent in (eps, operator, x, y):
            spent.destroy()
        if self._pending.real >= 0:
            raise ComputationError(
                f"An eigenvalue near {self._pending:.4g} did not converge, so stability cannot be "
                "judged. Many modes lie near the imaginary axis. In a flow, the mesh may be too "
                "coarse for this Reynolds number: try a finer one. In your own matrices, check "
                "that A holds the damping."
            )
        return _wanted(self._found, self._count)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._invert(x.array_r[:, None])[:, 0]

    def _invert(self, X: np.ndarray) -> np.ndarray:
        return self._solver.solve(multiply(self._system.M, X))

    def _eigenvalue(self, theta: complex) -> complex:
        """λ, or −∞ if it belongs to another band, or to the constraint (θ = 0)."""
        if abs(theta) * self._shift < 1e-3:
            return _NOWHERE
        value = self._shift - 1 / theta
        return value if self._band[0] <= abs(value) <= self._band[1] else _NOWHERE

    def _compare(self, a: complex, b: complex, *_: object) -> int:
        first, second = ((self._eigenvalue(theta).real, abs(theta)) for theta in (a, b))
        return (first < second) - (first > second)

    def _stop(self, eps: SLEPc.EPS, restarts: int, most: int, converged: int, wanted: int) -> int:
        """Stops once the best unconverged Ritz value lies left of all that are wanted."""
        dense = eps.getDS()
        matrix = dense.getMat(SLEPc.DS.MatType.A)
        schur = matrix.getDenseArray(readonly=True)[: matrix.size[1]].copy()
        dense.restoreMat(SLEPc.DS.MatType.A, matrix)
        settled, pending = (
            [self._eigenvalue(theta) for theta in np.linalg.eigvals(schur[part, part])]
            for part in (slice(converged), slice(converged, None))
        )
        self._pending = max(pending, key=lambda value: value.real, default=_NOWHERE)
        known = [value for value, _ in self._found] + list(filter(self._is_new, settled))
        growths = sorted((value.real for value in known), reverse=True)
        cutoff = min(growths[self._count - 1], 0.0) if len(known) >= self._count else -math.inf
        if restarts >= _RESTARTS_FOR_STABLE:
            cutoff = 0.0
        reasons = SLEPc.EPS.ConvergedReason
        # A first look is enough only where all that is left is heavily damped.
        looked = restarts > 1 or self._pending.real <= -_HEAVY_DAMPING * abs(self._pending)
        if converged >= wanted or (looked and self._pending.real <= cutoff):
            return reasons.CONVERGED_USER
        return reasons.DIVERGED_ITS if restarts >= most else reasons.CONVERGED_ITERATING

    def _is_new(self, value: complex) -> bool:
        known = any(abs(value - other) <= _SAME * abs(value) for other, _ in self._found)
        return not known and value.imag >= 0 and value != _NOWHERE

    def _accept(self, theta: complex, mode: ComplexArray) -> None:
        value, comm = self._eigenvalue(theta), self._system.comm
        if not self._is_new(value):
            return
        image = self._invert(np.column_stack([mode.real, mode.imag])) @ np.array([1, 1j])
        if norm(comm, image - theta * mode) <= _LARGEST_RESIDUAL * abs(theta) * norm(comm, mode):
            self._found.append((value, image))
        elif value.real > self._pending.real:
            self._pending = value
