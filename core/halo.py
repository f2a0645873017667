"""The entries of a distributed vector that a rank's rows reach, so that no rank holds it whole."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Array, Comm, Indices
from stillwake.core.runtime.petsc import PETSc


class Halo:
    """For this rank's rows of some matrices, with global column indices. Making one is collective.

    The vectors that they multiply have `local_size` entries on this rank.
    """

    def __init__(self, comm: Comm, local_size: int, matrices: Iterable[sp.csr_array]) -> None:
        self._comm = comm
        if comm.size == 1:
            return
        self._stop = int(comm.scan(local_size))
        self._start = self._stop - local_size
        foreign = [rows.indices[self._is_foreign(rows.indices)] for rows in matrices]
        self._ghosts = np.unique(np.concatenate([np.zeros(0, PETSc.IntType), *foreign]))
        self._before = int(np.searchsorted(self._ghosts, self._start))

    def extended(self, own: np.ndarray) -> np.ndarray:
        """A vector's own entries among the others that are reached, in order. It is collective."""
        if self._comm.size == 1:
            return own
        ghosts = _entries_at(self._comm, own, self._ghosts).astype(own.dtype)
        return np.concatenate([ghosts[: self._before], own, ghosts[self._before :]])

    def local(self, rows: sp.csr_array) -> sp.csr_array:
        """One of the matrices, with a column for each entry of an `extended` vector."""
        if self._comm.size == 1:
            return rows
        size = self._stop - self._start
        columns = rows.indices + (self._before - self._start)
        is_foreign = self._is_foreign(rows.indices)
        foreign = rows.indices[is_foreign]
        columns[is_foreign] = np.searchsorted(self._ghosts, foreign) + size * (
            foreign >= self._stop
        )
        shape = rows.shape[0], size + len(self._ghosts)
        return sp.csr_array((rows.data, columns, rows.indptr), shape)

    def _is_foreign(self, columns: Indices) -> np.ndarray:
        return (columns < self._start) | (columns >= self._stop)


def rows_times(comm: Comm, rows: sp.csr_array, own: Array) -> Array:
    """This rank's rows of a matrix times a distributed vector."""
    halo = Halo(comm, len(own), [rows])
    return halo.local(rows) @ halo.extended(own)


def _entries_at(comm: Comm, own: Array, places: Indices) -> Array:
    """Any entries of a distributed vector, by their places in the order of the ranks."""
    whole = PETSc.Vec().createWithArray(np.array(own, float), comm=comm)
    wanted = PETSc.IS().createGeneral(places.astype(PETSc.IntType), PETSc.COMM_SELF)
    found = PETSc.Vec().createSeq(len(places), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(whole, wanted, found, None)
    scatter.scatter(whole, found)
    entries = found.array_r.copy()
    for spent in (scatter, found, wanted, whole):
        spent.destroy()
    return entries
