"""Checked sparse factorisations: by fronts in a fixed order where that holds, or else by MUMPS."""

from collections.abc import Sequence

import numpy as np

from stillwake.core.runtime.parallel import Array, Comm, Indices
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.block_matrix import BlockMatrix
from stillwake.core.solvers.multifrontal import FrontalSolver
from stillwake.core.solvers.mumps import MumpsSolver
from stillwake.core.sparse import Term, multiply

# Ordinary meshes leave a componentwise backward error near 1e-13, and thin cells far more.
_REFINED_ABOVE = 1e-10


class DirectSolver:
    """Solves with a square block matrix. Each rank stacks its own part of every field.

    Matrices with the same pattern share one analysis. Where the factors leave a large backward
    error, each solve takes a step of iterative refinement.
    """

    def __init__(self, comm: Comm, local_sizes: Sequence[int]) -> None:
        self.comm = comm
        self._frontal = FrontalSolver(comm, local_sizes)
        self._mumps = MumpsSolver(comm, local_sizes)
        # It is assembled only for refinement.
        self._product = BlockMatrix(comm, local_sizes)
        self._rows = sum(local_sizes)
        self.engine: FrontalSolver | MumpsSolver = self._mumps
        self._pattern: list[tuple[Indices, Indices]] = []

    def factor(self, terms: Sequence[Term]) -> None:
        """Factor the sum of the terms, and verify the factors on one right-hand side."""
        if not self._has_pattern(terms):
            self.close()
            self._pattern = [(term.rows.indptr, term.rows.indices) for term in terms]
        if not _chosen_by_user() and (accuracy := self._frontal.factor(terms)):
            self.engine = self._frontal
            self._mumps.close()
        else:
            self.engine = self._mumps
            self._frontal.close()
            accuracy = self._mumps.factor(terms)
        if accuracy.backward > _REFINED_ABOVE:
            self._product.assemble(terms)
        else:
            self._product.close()

    def solve(self, rhs: Array, rows: int) -> Array:
        """The solutions' leading `rows`, column-major. Rows that `rhs` lacks are zero."""
        if not self._product.matrix:
            return self.engine.solve(rhs, rows)
        solution = self.engine.solve(rhs, self._rows)
        residual = -multiply(self._product.matrix, solution)
        residual[: len(rhs)] += rhs
        return solution[:rows] + self.engine.solve(residual, rows)

    def close(self) -> None:
        self._frontal.close()
        self._mumps.close()
        self._product.close()
        self._pattern = []

    def _has_pattern(self, terms: Sequence[Term]) -> bool:
        same = len(terms) == len(self._pattern) and all(
            np.array_equal(term.rows.indptr, starts) and np.array_equal(term.rows.indices, columns)
            for term, (starts, columns) in zip(terms, self._pattern, strict=True)
        )
        return all(self.comm.allgather(same))


def _chosen_by_user() -> bool:
    return any(name.startswith(("pc_", "ksp_", "mat_mumps")) for name in PETSc.Options().getAll())
