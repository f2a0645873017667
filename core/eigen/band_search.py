"""The rightmost eigenvalues by restarted searches, for spectra too crowded for one Krylov space.

One real shift sees well only eigenvalues of about its own size. So Krylov-Schur runs once for
each band of |λ|, from the slowest rate of the system to the fastest, and keeps in each band the
Ritz values that lie farthest to the right. Its memory is bounded, but it has no bound on what it
may miss.
"""

import math
from collections.abc import Sequence

from mpi4py import MPI  # noqa: F401

import numpy as np
from slepc4py import SLEPc

from stillwake.core.blocks import norm
from stillwake.core.eigen.basics import LARGEST_RESIDUAL, SAME, Found, Pairs, wanted_pairs
from stillwake.core.eigen.eigenspaces import completed
from stillwake.core.eigen.ritz import Band
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import ComplexArray
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.runtime.progress import Progress
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System, mass_roots, random_load

# Wider bands take more restarts than their factorisations would cost.
_BAND_RATIO = 8.0
# So that rounding cannot drop an eigenvalue between two bands.
_OVERLAP = 1.2
# Ritz values that are kept at a restart. Fewer stall on the arcs of a wake's stable modes.
_SUBSPACE = 70
# Stable eigenvalues only inform, and are given up sooner.
_RESTARTS_FOR_STABLE = 25
_MOST_RESTARTS = 150
# Ritz values with this damping ratio do not drift to the axis as they converge.
_HEAVY_DAMPING = 0.3
# A thousandth of what the true residual may be.
_TOLERANCE = 1e-11
_NOWHERE = complex(-math.inf)
_EVERYWHERE = Band(0.0, math.inf)


def search_in_bands(
    system: System,
    solver: ShiftedSolver,
    count: int,
    rates: tuple[float, float],
    near: Sequence[complex],
    progress: Progress,
    within: Band = _EVERYWHERE,
) -> Found:
    """`rates` are the least and the greatest |λ|. With `near`, only those values' bands count.

    The edge is that of the Ritz values which have not converged.
    """
    slowest, fastest = rates
    bands = max(1, math.ceil(math.log(fastest / slowest, _BAND_RATIO)))
    edges = [within.low, *(slowest * _BAND_RATIO ** np.arange(1, bands)), within.high]
    found: Pairs = []
    edge = -math.inf
    for index in range(bands):
        band = edges[index] / _OVERLAP, edges[index + 1] * _OVERLAP
        if not len(near) or any(band[0] <= abs(value) <= band[1] for value in near):
            shift = slowest * _BAND_RATIO ** (index + 0.5)
            progress(index / bands, f"shift {shift:.3g}")
            solver.factor_near(shift, 0.1 * shift)
            found, own_edge, _ = _Run(system, solver, band, count, found).search()
            edge = max(edge, own_edge)
    return Found(completed(system, solver, found, 1), edge, is_bounded=False)


class _Run:
    """One Krylov-Schur run on (sM − A)⁻¹M, whose eigenvalues are θ = 1/(s − λ)."""

    def __init__(
        self,
        system: System,
        solver: ShiftedSolver,
        band: tuple[float, float],
        count: int,
        found: Pairs,
    ) -> None:
        self._system = system
        self._solver = solver
        self._band = band
        self._count = count
        self._found = list(found)
        # SLEPc works on the states times these, so that their units do not count.
        self._roots = mass_roots(system)
        self._shift = complex(solver.shift or 0.0).real
        self._pending = _NOWHERE

    def search(self) -> Found:
        """The pairs found so far, with those of this band."""
        system = self._system
        operator = PETSc.Mat().createPython(system.M.sizes, self, comm=system.comm)
        operator.setUp()
        x, y = operator.createVecs()
        x.array[:] = self._invert(self._roots * system.mass.solve(random_load(system)))[:, 0]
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
                f"An eigenvalue near {self._pending:.4g} did not converge, so Stillwake could not "
                "tell whether the system is stable. Many modes lie near the imaginary axis. In a "
                "flow, the mesh may be too coarse for this Reynolds number: try a finer one. In "
                "your own matrices, check that A holds the damping."
            )
        return Found(wanted_pairs(self._found, self._count), self._pending.real)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._invert(x.array_r[:, None])[:, 0]

    def _invert(self, X: np.ndarray) -> np.ndarray:
        return self._roots * self._solver.solve(multiply(self._system.M, X / self._roots))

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
        known = any(abs(value - other) <= SAME * abs(value) for other, _ in self._found)
        return not known and value.imag >= 0 and value != _NOWHERE

    def _accept(self, theta: complex, mode: ComplexArray) -> None:
        value, comm = self._eigenvalue(theta), self._system.comm
        if not self._is_new(value):
            return
        image = self._invert(np.column_stack([mode.real, mode.imag])) @ np.array([1, 1j])
        if norm(comm, image - theta * mode) <= LARGEST_RESIDUAL * abs(theta) * norm(comm, mode):
            self._found.append((value, image / self._roots[:, 0]))
        elif value.real > self._pending.real:
            self._pending = value
