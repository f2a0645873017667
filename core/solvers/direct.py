"""Checked sparse factorisations: by fronts in a fixed order where that holds, or else by MUMPS."""

from collections.abc import Sequence

import numpy as np

from stillwake.core.runtime.parallel import Array, Comm, Indices
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.multifrontal import FrontalSolver
from stillwake.core.solvers.mumps import MumpsSolver
from stillwake.core.sparse import Term


class DirectSolver:
    """Solves with a square block matrix. Each rank stacks its own part of every field.

    Matrices with the same pattern share one analysis.
    """

    def __init__(self, comm: Comm, local_sizes: Sequence[int]) -> None:
        self.comm = comm
        self._frontal, self._mumps = (
            FrontalSolver(comm, local_sizes),
            MumpsSolver(comm, local_sizes),
        )
        self.engine: FrontalSolver | MumpsSolver = self._mumps
        self._pattern: list[tuple[Indices, Indices]] = []

    def factor(self, terms: Sequence[Term]) -> None:
        """Factor the sum of the terms, and prove the factors on one right-hand side."""
        if not self._has_pattern(terms):
            self.close()
            self._pattern = [(term.rows.indptr, term.rows.indices) for term in terms]
        if not _chosen_by_user() and self._frontal.factor(terms):
            self.engine = self._frontal
            self._mumps.close()
        else:
            self.engine = self._mumps
            self._frontal.close()
            self._mumps.factor(terms)

    def solve(self, rhs: Array, rows: int) -> Array:
        """The solutions' leading `rows`, column-major. Rows that `rhs` lacks are zero."""
        return self.engine.solve(rhs, rows)

    def close(self) -> None:
        self._frontal.close()
        self._mumps.close()
        self._pattern = []

    def _has_pattern(self, terms: Sequence[Term]) -> bool:
        same = len(terms) == len(self._pattern) and all(
            np.array_equal(term.rows.indptr, starts) and np.array_equal(term.rows.indices, columns)
            for term, (starts, columns) in zip(terms, self._pattern, strict=True)
        )
        return all(self.comm.allgather(same))


def _chosen_by_user() -> bool:
    return any(name.startswith(("pc_", "ksp_", "mat_mumps")) for name in PETSc.Options().getAll())
