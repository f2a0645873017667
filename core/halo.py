"""The entries of a distributed vector that a rank's rows reach, so that no rank holds it whole."""

from collections.abc import Iterable
from functools import cache

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Array, Comm, Indices
from stillwake.core.runtime.petsc import PETSc


class Halo:
    """For this rank's rows of some matrices, with global column indices. Making one is collective.

    The vectors that they multiply have `local_size` entries on this rank. `ghosts` are the columns
    that they reach on other ranks.
    """

    def __init__(self, comm: Comm, local_size: int, matrices: Iterable[sp.csr_array]) -> None:
        self._comm = comm
        if comm.size == 1:
            return
        self._starts = np.cumsum([0, *comm.allgather(local_size)])
        self._start, self._stop = self._starts[comm.rank : comm.rank + 2].tolist()
        foreign = [rows.indices[self.is_foreign(rows.indices)] for rows in matrices]
        self.ghosts = np.unique(np.concatenate([np.zeros(0, PETSc.IntType), *foreign]))
        self._before = int(np.searchsorted(self.ghosts, self._start))

    def extended(self, own: np.ndarray) -> np.ndarray:
        """A vector's own entries among the others that are reached, in order. It is collective."""
        if self._comm.size == 1:
            return own
        forest = self.star_forest()
        column = _fetched(forest, np.array(own, float)[:, None], len(self.ghosts))
        forest.destroy()
        ghosts = column[:, 0].astype(own.dtype)
        return np.concatenate([ghosts[: self._before], own, ghosts[self._before :]])

    def local(self, rows: sp.csr_array) -> sp.csr_array:
        """One of the matrices, with a column for each entry of an `extended` vector."""
        if self._comm.size == 1:
            return rows
        size = self._stop - self._start
        columns = rows.indices + (self._before - self._start)
        is_foreign = self.is_foreign(rows.indices)
        foreign = rows.indices[is_foreign]
        columns[is_foreign] = np.searchsorted(self.ghosts, foreign) + size * (foreign >= self._stop)
        shape = rows.shape[0], size + len(self.ghosts)
        return sp.csr_array((rows.data, columns, rows.indptr), shape)

    def is_foreign(self, columns: Indices) -> np.ndarray:
        return (columns < self._start) | (columns >= self._stop)

    def star_forest(self) -> PETSc.SF:
        """PETSc's plan of the messages from the owners to the `ghosts`. It is collective."""
        owners = np.searchsorted(self._starts, self.ghosts, "right") - 1
        places = np.column_stack([owners, self.ghosts - self._starts[owners]])
        forest = PETSc.SF().create(self._comm)
        forest.setGraph(self._stop - self._start, None, places.astype(PETSc.IntType))
        return forest


class GhostColumns:
    """The entries of a matrix, as it is now, in other ranks' columns. Only its `rows` have any.

    PETSc's product with a dense block sets up its messages anew at each call, in several
    collectives. These keep theirs, so a product only exchanges rows with the neighbours.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        starts, columns, values = matrix.getValuesCSR()
        own = sp.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))
        halo = Halo(matrix.comm.tompi4py(), matrix.local_size[1], [own])
        entries = np.flatnonzero(halo.is_foreign(columns))
        rows = np.searchsorted(starts, entries, "right") - 1
        self.rows, rows = np.unique(rows, return_inverse=True)
        places = rows, np.searchsorted(halo.ghosts, columns[entries])
        self._matrix = sp.csr_array((values[entries], places), (len(self.rows), len(halo.ghosts)))
        self._forest = halo.star_forest()

    def times(self, X: Array) -> Array:
        """What they add to the `rows` of the product with a row-major block. All ranks join."""
        return self._matrix @ _fetched(self._forest, X, self._matrix.shape[1])


def rows_times(comm: Comm, rows: sp.csr_array, own: Array) -> Array:
    """This rank's rows of a matrix times a distributed vector."""
    halo = Halo(comm, len(own), [rows])
    return halo.local(rows) @ halo.extended(own)


def _fetched(forest: PETSc.SF, X: Array, count: int) -> Array:
    """The `count` ghost rows of a row-major block."""
    ghosts = np.empty((count, X.shape[1]))
    message = _row_type(X.shape[1]), X, ghosts, MPI.REPLACE
    forest.bcastBegin(*message)
    forest.bcastEnd(*message)
    return ghosts


@cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()
