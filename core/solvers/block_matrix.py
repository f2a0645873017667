"""A square block matrix in PETSc, for the solvers that PETSc provides."""

from collections.abc import Callable, Sequence

import numpy as np

from stillwake.core.runtime.parallel import Array, Comm
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import Term


class Stacking:
    """Numbers the rows of a block matrix rank by rank. Each stacks its own part of every field."""

    def __init__(self, comm: Comm, local_sizes: Sequence[int]) -> None:
        self._sizes = np.array(comm.allgather(list(local_sizes)), dtype=np.int64)
        self._starts = (np.cumsum(self._sizes) - self._sizes.ravel()).reshape(self._sizes.shape)
        self.fields = list(zip(local_sizes, self._starts[comm.rank].tolist(), strict=True))
        """The length and the first row of this rank's part of each."""
        self.first = self.fields[0][1]
        self.local = int(sum(local_sizes))
        self.size = int(self._sizes.sum())

    def coordinates(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each of the term's entries."""
        count, first = self.fields[term.row]
        own = np.arange(first, first + count, dtype=PETSc.IntType)
        ends = np.cumsum(self._sizes[:, term.column])
        offsets = self._starts[:, term.column] - (ends - self._sizes[:, term.column])
        owners = np.searchsorted(ends, term.rows.indices, side="right")
        columns = (term.rows.indices + offsets[owners]).astype(PETSc.IntType)
        return np.repeat(own, np.diff(term.rows.indptr)), columns


class BlockMatrix:
    """In the order of `Stacking`. The pattern stays until `close`."""

    def __init__(self, comm: Comm, local_sizes: Sequence[int]) -> None:
        self.comm = comm
        self._stacking = Stacking(comm, local_sizes)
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

    def transposed_times(self, X: Array) -> Array:
        return self._by_columns(self.matrix.multTranspose, X, len(X))

    def _by_columns(
        self, apply: Callable[[PETSc.Vec, PETSc.Vec], object], rhs: Array, rows: int
    ) -> Array:
        """The leading `rows` of the results. Rows that `rhs` lacks are zero."""
        results = np.empty((rows, rhs.shape[1]), order="F")
        for column, result in zip(rhs.T, results.T, strict=True):
            self._rhs.array[: len(rhs)] = column
            self._rhs.array[len(rhs) :] = 0.0
            apply(self._rhs, self._solution)
            result[:] = self._solution.array_r[:rows]
        return results

    def _allocate(self, terms: Sequence[Term]) -> None:
        rows, columns = zip(*map(self._stacking.coordinates, terms), strict=True)
        self.matrix = PETSc.Mat().create(self.comm)
        self.matrix.setSizes(((self._stacking.local, self._stacking.size),) * 2)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))
        self._rhs, self._solution = self.matrix.createVecs()
