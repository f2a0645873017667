"""A square block matrix in PETSc, for the solvers that PETSc provides."""

from collections.abc import Sequence

import numpy as np

from stillwake.core.runtime.parallel import Array, Comm
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import Term


class BlockMatrix:
    """Each rank stacks its own part of every field. The pattern stays until `close`."""

    def __init__(self, comm: Comm, local_sizes: Sequence[int]) -> None:
        self.comm = comm
        self._sizes = np.array(comm.allgather(list(local_sizes)), dtype=np.int64)
        self._starts = (np.cumsum(self._sizes) - self._sizes.ravel()).reshape(self._sizes.shape)
        self._local = sum(local_sizes)
        self._size = int(self._sizes.sum())
        self.matrix = PETSc.Mat()
        self._ksp = PETSc.KSP()
        self._rhs = PETSc.Vec()
        self._solution = PETSc.Vec()

    def close(self) -> None:
        """Free the factors now: in parallel, PETSc defers what the garbage collector frees."""
        for spent in (self._ksp, self.matrix, self._rhs, self._solution):
            spent.destroy()

    def assemble(self, terms: Sequence[Term]) -> None:
        if not self.matrix:
            self._allocate(terms)
        self.matrix.setValuesCOO(np.concatenate([t.weight * t.rows.data for t in terms]))

    def _solve_one(self, rhs: Array, rows: int) -> Array:
        self._rhs.array[: len(rhs)] = rhs
        self._rhs.array[len(rhs) :] = 0.0
        self._ksp.solve(self._rhs, self._solution)
        return self._solution.array_r[:rows].copy()

    def _allocate(self, terms: Sequence[Term]) -> None:
        rows = []
        columns = []
        for term in terms:
            own = self._starts[self.comm.rank, term.row] + np.arange(term.rows.shape[0])
            rows.append(np.repeat(own.astype(PETSc.IntType), np.diff(term.rows.indptr)))
            ends = np.cumsum(self._sizes[:, term.column])
            offsets = self._starts[:, term.column] - (ends - self._sizes[:, term.column])
            owners = np.searchsorted(ends, term.rows.indices, side="right")
            columns.append((term.rows.indices + offsets[owners]).astype(PETSc.IntType))
        self.matrix = PETSc.Mat().create(self.comm)
        self.matrix.setSizes(((self._local, self._size),) * 2)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))
        self._rhs, self._solution = self.matrix.createVecs()
