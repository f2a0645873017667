"""Lets the checks of a user's matrices work on each rank's own rows."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from stillwake.core.blocks import concatenated
from stillwake.core.files.names import canonical
from stillwake.core.runtime.parallel import Comm, total
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import own_rows


@dataclass(frozen=True)
class Share:
    """A matrix is this rank's `own` rows, with all columns. A vector is whole on every rank.

    The methods are collective.
    """

    comm: Comm
    own: slice

    @classmethod
    def of(cls, comm: Comm, rows: int) -> "Share":
        start = comm.scan(rows) - rows
        return cls(comm, slice(start, start + rows))

    def among(self, marks: np.ndarray) -> "Share":
        """The share of the unknowns that are marked, once the others are left out."""
        return Share.of(self.comm, int(marks[self.own].sum()))

    def whole(self, own: np.ndarray) -> np.ndarray:
        return concatenated(self.comm, own)

    def any(self, own: np.ndarray | int) -> bool:
        return any(self.comm.allgather(bool(np.any(own))))

    def largest(self, own: np.ndarray) -> np.ndarray:
        """Of each column of a dense block without negative entries."""
        return np.max(self.comm.allgather(own.max(axis=0, initial=0.0)), axis=0)

    def row_sums(self, matrix: sparse.csr_array) -> np.ndarray:
        return self.whole(matrix.sum(axis=1))

    def column_sums(self, matrix: sparse.csr_array) -> np.ndarray:
        return total(self.comm, matrix.sum(axis=0))

    def diagonal(self, matrix: sparse.csr_array) -> np.ndarray:
        return self.whole(matrix.diagonal(self.own.start))

    def diagonal_matrix(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.diags_array(values, format="csr")[self.own]

    def off_diagonal(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Its absolute values."""
        return abs(matrix - self.diagonal_matrix(self.diagonal(matrix)))

    def scaled(self, matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
        """Rows and columns alike."""
        left, right = sparse.diags_array(factors[self.own]), sparse.diags_array(factors)
        return canonical(left @ matrix @ right)

    def summed(self, part: sparse.sparray) -> PETSc.Mat:
        """The sum of the ranks' parts, each of which has the whole shape."""
        entries = sparse.coo_array(part)
        matrix = PETSc.Mat().create(self.comm)
        rows = self.own.stop - self.own.start
        columns = rows if part.shape[0] == part.shape[1] else None
        matrix.setSizes(((rows, part.shape[0]), (columns, part.shape[1])))
        matrix.setType("aij")
        matrix.setPreallocationCOO(*(index.astype(PETSc.IntType) for index in entries.coords))
        matrix.setValuesCOO(entries.data)
        return matrix

    def rows_of(self, matrix: sparse.sparray, is_part: bool) -> sparse.csr_array:
        """From a matrix of the whole shape, which is either whole or a part for `summed`."""
        if not is_part:
            return sparse.csr_array(matrix)[self.own]
        summed = self.summed(matrix)
        rows = own_rows(summed)
        summed.destroy()
        return canonical(rows)

    def transposed(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """This share of the transpose. The rows of `matrix` may have another."""
        if self.comm.size == 1:
            return sparse.csr_array(matrix.T)
        return self.rows_of(padded(matrix, self.comm).T, is_part=True)


def padded(rows: sparse.csr_array, comm: Comm) -> sparse.csr_array:
    """With empty rows in the places of the other ranks'."""
    counts = comm.allgather(rows.shape[0])
    others = sum(counts[: comm.rank]), sum(counts[comm.rank + 1 :])
    starts = np.pad(rows.indptr, others, mode="edge")
    return sparse.csr_array((rows.data, rows.indices, starts), (sum(counts), rows.shape[1]))


WHOLE = Share(MPI.COMM_SELF, slice(0, None))
"""For matrices that one rank has read."""
