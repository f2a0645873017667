"""The entries of a distributed sparse matrix that lie in other ranks' columns.

PETSc's product with a dense block sets up its messages anew at each call, in several collectives.
Here its star forest is set up once, and a product only exchanges rows with the neighbours.
"""

from functools import cache

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.petsc import PETSc


class GhostColumns:
    """They hold for the matrix as it is now. `rows` are those of this rank that have any."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        starts, columns, values = matrix.getValuesCSR()
        first, end = matrix.getOwnershipRangeColumn()
        entries = np.flatnonzero((columns < first) | (columns >= end))
        rows = np.searchsorted(starts, entries, "right") - 1
        self.rows, rows = np.unique(rows, return_inverse=True)
        ghosts, columns = np.unique(columns[entries], return_inverse=True)
        shape = len(self.rows), len(ghosts)
        self._matrix = sp.csr_array((values[entries], (rows, columns)), shape)

        ranges = matrix.getOwnershipRangesColumn()
        owners = np.searchsorted(ranges, ghosts, "right") - 1
        places = np.column_stack([owners, ghosts - ranges[owners]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(matrix.comm)
        self._forest.setGraph(end - first, None, places)

    def times(self, X: Array) -> Array:
        """What they add to the `rows` of the product with a row-major block. All ranks join."""
        ghosts = np.empty((self._matrix.shape[1], X.shape[1]))
        message = _row_type(X.shape[1]), X, ghosts, MPI.REPLACE
        self._forest.bcastBegin(*message)
        self._forest.bcastEnd(*message)
        return self._matrix @ ghosts


@cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()
