"""Saddle-point solves, which stand in for every use of the projector Π."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from stillwake.core.halo import Halo
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.direct import DirectSolver
from stillwake.core.solvers.equilibration import Combination, equilibrating, scaled, uniform
from stillwake.core.solvers.factory import Solvers
from stillwake.core.solvers.iterative import IterativeSolver
from stillwake.core.sparse import Term, own_rows


class SaddleSolver:
    """Solves F v − G p = f, Gᵀv = g, where F is a weighted sum of sparse matrices.

    PETSc is real here, so a complex F is handed on in its real 2×2 form. An `iterative` solver is
    for a real F in which the mass dominates.
    """

    def __init__(
        self, solvers: Solvers, complex_valued: bool = False, iterative: bool = False
    ) -> None:
        self.comm = solvers.comm
        self.velocities, self.pressures = solvers.G.local_size
        self.always_refine = False
        self._solvers = solvers
        self._G, self._Gt = solvers.constraint
        self._complex = complex_valued
        self._iterative = iterative
        self._scaling = uniform if iterative else equilibrating
        # Turning iωM − A by 45° gives it the real part ωM − A, which has good pivots at any ω.
        self._turn = 1 - 1j if complex_valued else 1

    @cached_property
    def solver(self) -> DirectSolver | IterativeSolver:
        return self._solvers.lend(self._complex, self._iterative)

    def factor(self, F: Combination) -> Self:
        own = self._scaling(self.comm, F, self._Gt)
        self._velocity_scale = own.velocity[:, None]
        self._pressure_scale = own.pressure[:, None]
        halo = Halo(self.comm, self.pressures, [self._G])
        G = scaled(self._G, own.velocity, halo.extended(own.pressure), halo)
        halo = Halo(self.comm, self.velocities, [self._Gt, *(rows for _, rows in F)])
        velocity = halo.extended(own.velocity)
        Gt = scaled(self._Gt, own.pressure, velocity, halo)
        turned = [
            (self._turn * weight, scaled(rows, own.velocity, velocity, halo) if weight else rows)
            for weight, rows in F
        ]
        terms = []
        for v in (0, 2) if self._complex else (0,):
            terms += [Term(v, v, weight.real, rows) for weight, rows in turned]
            terms += [Term(v, v + 1, -1.0, G), Term(v + 1, v, 1.0, Gt)]
            if self._complex:
                terms += [Term(v, 2 - v, (v - 1) * weight.imag, rows) for weight, rows in turned]
                # Stored zeros give both parts of an unknown one pattern, and so one supernode.
                terms += [Term(v, 3 - v, 0.0, G), Term(v + 1, 2 - v, 0.0, Gt)]
        if isinstance(self.solver, DirectSolver):
            self.solver.factor(terms, self.always_refine)
        else:
            self.solver.factor(terms)
        return self

    def solve(self, f: NDArray, adjoint: bool = False) -> NDArray:
        """The divergence-free velocity block for the right-hand sides f. The `adjoint` has Fᴴ."""
        if self._complex:
            return self._solve_whole(f, None, adjoint)[0]
        v = self._solve_scaled(self._velocity_scale * f, self.velocities, adjoint)
        v *= self._velocity_scale
        return v

    def solve_with_pressure(self, f: NDArray, g: Array | None = None) -> tuple[NDArray, NDArray]:
        return self._solve_whole(f, g, False)

    def _solve_whole(self, f: NDArray, g: Array | None, adjoint: bool) -> tuple[NDArray, NDArray]:
        n, both = self.velocities, self.velocities + self.pressures
        rhs = f = self._velocity_scale * f
        if self._complex or g is not None:
            rhs = np.zeros((both * (1 + self._complex), f.shape[1]), order="F")
            turned = (self._turn.conjugate() if adjoint else self._turn) * f
            rhs[:n] = turned.real
            if self._complex:
                rhs[both : both + n] = turned.imag
            if g is not None:
                rhs[n:both] = self._pressure_scale * g
        solution: NDArray = self._solve_scaled(rhs, both * (1 + self._complex), adjoint)
        if self._complex:
            solution = solution[:both] + 1j * solution[both:]
        v = np.asfortranarray(self._velocity_scale * solution[:n])
        return v, self._pressure_scale / self._turn * solution[n:]

    def _solve_scaled(self, rhs: Array, rows: int, transposed: bool) -> Array:
        if not transposed:
            return self.solver.solve(rhs, rows)
        assert isinstance(self.solver, DirectSolver)
        return self.solver.solve(rhs, rows, transposed)

    def close(self) -> None:
        if "solver" in vars(self):
            self._solvers.take_back(vars(self).pop("solver"))


class MassSolver:
    """Applies M⁻¹Π. It is factored on first use, once for all systems that share M and G.

    Any matrix with the `pattern` of A lets it share the analysis of sM − A.
    """

    def __init__(
        self, solvers: Solvers, M: PETSc.Mat, pattern: PETSc.Mat, iterative: bool = False
    ) -> None:
        self.iterative = iterative
        self.solvers = solvers
        self.M = M
        self._pattern = pattern
        self._saddle: SaddleSolver | None = None

    @cached_property
    def roots(self) -> Array:
        """Of this rank's part of M's diagonal, as a column."""
        diagonal = self.M.getDiagonal()
        roots = np.sqrt(diagonal.array_r)[:, None]
        diagonal.destroy()
        return roots

    @property
    def saddle(self) -> SaddleSolver:
        if self._saddle is None:
            terms = [(1.0, own_rows(self.M)), (0.0, own_rows(self._pattern))]
            self._saddle = SaddleSolver(self.solvers, iterative=self.iterative).factor(terms)
        return self._saddle

    @cached_property
    def factor_bytes(self) -> float | None:
        """Those of a real LU by MUMPS, if that is known."""
        solver = None if self.iterative else self.saddle.solver
        return solver.expected_bytes if isinstance(solver, DirectSolver) else None

    def solve(self, f: Array) -> Array:
        """The v of M v − G p = f, Gᵀv = 0."""
        return self.saddle.solve(f)

    def solve_with_pressure(self, f: Array, g: Array | None = None) -> tuple[Array, Array]:
        return self.saddle.solve_with_pressure(f, g)

    def for_matrices(self, M: PETSc.Mat, G: PETSc.Mat, A: PETSc.Mat) -> "MassSolver":
        """A solver of the same kind for another system."""
        solvers = self.solvers
        if G is not solvers.G:
            solvers = Solvers(solvers.comm, G, solvers.choice)
        return MassSolver(solvers, M, A, self.iterative)

    def free_factors(self) -> None:
        """These and any spare ones. A later solve makes them again."""
        if self._saddle is not None:
            self._saddle.close()
        self._saddle = None
        self.solvers.free_factors()

    def close(self) -> None:
        """Free the analyses too."""
        self.free_factors()
        self.solvers.close()
