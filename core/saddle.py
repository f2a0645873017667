"""Saddle-point solves, which stand in for every use of the projector Π."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from stillwake.core.blocks import norm
from stillwake.core.direct import DirectSolver, Term
from stillwake.core.parallel import Array, Comm
from stillwake.core.petsc import PETSc
from stillwake.core.sparse import own_rows, transposed
from stillwake.core.static_lu import StaticLU

# Beyond this, factoring without dense blocks takes longer than a short simulation gains.
_MOST_FOR_STATIC_LU = 200_000

type Combination = Sequence[tuple[complex, sp.csr_array]]


class SaddleSolver:
    """Solves F v − G p = f, Gᵀv = g, where F is a weighted sum of sparse matrices.

    PETSc is real here, so a complex F is solved in its real 2×2 form.
    """

    def __init__(self, comm: Comm, G: PETSc.Mat, complex_valued: bool = False) -> None:
        self.comm = comm
        self.velocities, self.pressures = G.local_size
        Gt = transposed(G)
        self._G, self._Gt = own_rows(G), own_rows(Gt)
        Gt.destroy()
        self._complex = complex_valued
        self.direct = DirectSolver(comm, G.local_size * (2 if complex_valued else 1))
        self.pressure_scale = 1.0
        # Turning iωM − A by 45° gives it the real part ωM − A, which has good pivots at any ω.
        self._turn = 1 - 1j if complex_valued else 1

    def factor(self, F: Combination) -> Self:
        # With G on the scale of F, pivoting depends on neither the units nor the shift.
        size = sum(abs(weight) * norm(self.comm, rows.data) for weight, rows in F)
        scale = self.pressure_scale = 0.1 * size / (norm(self.comm, self._G.data) or 1.0)
        turned = [(self._turn * weight, rows) for weight, rows in F]
        terms = []
        for v in (0, 2) if self._complex else (0,):
            terms += [Term(v, v, weight.real, rows) for weight, rows in turned]
            terms += [Term(v, v + 1, -scale, self._G), Term(v + 1, v, scale, self._Gt)]
            if self._complex:
                terms += [Term(v, 2 - v, (v - 1) * weight.imag, rows) for weight, rows in turned]
                # Stored zeros give both parts of an unknown one pattern, and so one supernode.
                terms += [Term(v, 3 - v, 0.0, self._G), Term(v + 1, 2 - v, 0.0, self._Gt)]
        self.direct.factor(terms)
        return self

    def solve(self, f: NDArray) -> NDArray:
        """The divergence-free velocity block for the right-hand sides f."""
        return self.solve_with_pressure(f)[0]

    def solve_with_pressure(self, f: NDArray, g: Array | None = None) -> tuple[NDArray, NDArray]:
        n, both = self.velocities, self.velocities + self.pressures
        rhs = np.zeros((both * (1 + self._complex), f.shape[1]), order="F")
        if self._complex:
            turned = self._turn * f
            rhs[:n], rhs[both : both + n] = turned.real, turned.imag
        else:
            rhs[:n] = f
        if g is not None:
            rhs[n:both] = self.pressure_scale * g
        solution: NDArray = self.direct.solve(rhs)
        if self._complex:
            solution = solution[:both] + 1j * solution[both:]
        return np.asfortranarray(solution[:n]), self.pressure_scale / self._turn * solution[n:]

    def for_many_vectors(self) -> DirectSolver | StaticLU:
        """The quickest solver for single right-hand sides. It may take this one's place."""
        chosen_by_user = any(
            name.startswith(("pc_", "ksp_", "mat_mumps")) for name in PETSc.Options().getAll()
        )
        if self.comm.size == 1 and not chosen_by_user and self.velocities <= _MOST_FOR_STATIC_LU:
            static = StaticLU(self.direct.matrix, self.velocities)
            if static.accurate:
                self.close()
                return static
        return self.direct

    def close(self) -> None:
        self.direct.close()


class MassSolver:
    """Applies M⁻¹Π. It is factored on first use, once for all systems that share M and G."""

    def __init__(self, comm: Comm, M: PETSc.Mat, G: PETSc.Mat) -> None:
        self._comm, self._M, self._G = comm, M, G
        self._saddle: SaddleSolver | None = None

    @property
    def saddle(self) -> SaddleSolver:
        if self._saddle is None:
            self._saddle = SaddleSolver(self._comm, self._G).factor([(1.0, own_rows(self._M))])
        return self._saddle

    def solve(self, f: Array) -> Array:
        return self.saddle.solve(f)

    def close(self) -> None:
        """Free the factors. A later solve makes them again."""
        if self._saddle is not None:
            self._saddle.close()
        self._saddle = None
