"""MUMPS through its own C interface.

PETSc's wrapper builds and sorts a scatter of all entries for each block of columns, which on
several ranks takes longer than the solve. Nor can it free the factors and keep the analysis.
"""

import hashlib
import weakref
from collections.abc import Sequence
from itertools import count

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Array, Comm, kept_on
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.block_matrix import Stacking
from stillwake.core.solvers.mumps.instance import RankEstimate
from stillwake.core.solvers.mumps.structure import Job, Structure
from stillwake.core.sparse import Term

# The value of ICNTL(7) for an order that is given.
_GIVEN = 1
# The real pencil, the complex one, and a pencil with a controller's states.
_ORDERS_KEPT = 3
_orders: dict[tuple[bytes, ...], np.ndarray] = {}


class CInstance:
    """An `Instance`. Two that hold factors at one time share the order of their pattern."""

    name = "mumps"

    def __init__(self, comm: Comm, local_sizes: Sequence[int]) -> None:
        self._comm = comm
        self._stacking = Stacking(comm, local_sizes)
        self._rows = np.arange(self._stacking.local, dtype=np.int32) + (self._stacking.first + 1)
        self._scatters: dict[bool, tuple[PETSc.Scatter, PETSc.Vec, PETSc.Vec]] = {}
        self._started = _started_on(comm)
        self._started.end_dropped()
        self._number, self.structure = self._started.start()
        self._finalizer = weakref.finalize(self, self._started.drop, self._number)
        self._finalizer.atexit = False

    @property
    def status(self) -> int:
        return min(self.structure.infog[0], 0)

    def analyse(self, terms: Sequence[Term], controls: dict[int, int]) -> int:
        self._entries, self._places = _merged(self._stacking, terms)
        digest = hashlib.sha1(self._entries.data, usedforsecurity=False).digest()
        key, size = tuple(self._comm.allgather(digest)), self._stacking.size
        # MUMPS reads the order, and the choice of it, on rank 0 alone.
        if (order := _orders.pop(key, None)) is not None:
            self.structure.perm_in = order.ctypes.data
            controls = controls | {7: _GIVEN}
        # Under the names that PETSc's wrapper has in the log.
        with PETSc.Log.Event("MatLUFactorSym"):
            status = self.structure.analyse(size, self._entries, controls)
        self.structure.perm_in = None
        if not (status or self._comm.rank):
            found = np.ctypeslib.as_array(self.structure.sym_perm, (size,))
            _orders[key] = found.copy() if order is None else order
            for stale in list(_orders)[:-_ORDERS_KEPT]:
                del _orders[stale]
        info, rinfo = self.structure.info, self.structure.rinfo
        self.estimate = RankEstimate.from_info(info[2], info[14], rinfo[0])
        return status

    def factor(self, terms: Sequence[Term]) -> int:
        self._free_scatters()
        values = np.zeros(self._entries.shape[1])
        for term, places in zip(terms, self._places, strict=True):
            if term.weight:
                np.add.at(values, places, term.weight * term.rows.data)
        with PETSc.Log.Event("MatLUFactorNum"):
            return self.structure.factor(values)

    def solve(self, rhs: Array, rows: int, transposed: bool) -> Array:
        given = np.zeros((len(self._rows), rhs.shape[1]), order="F")
        given[: len(rhs)] = rhs
        pivots, found = self.structure.solve(self._rows, given, transposed)
        if self.status:
            return given[:rows]
        # Pivoting decides where the solution lies, so a scatter serves one factorisation.
        if transposed not in self._scatters:
            self._scatters[transposed] = self._scatter_from(pivots)
        scatter, by_pivots, by_rows = self._scatters[transposed]
        solution = np.empty((rows, rhs.shape[1]), order="F")
        for column in range(rhs.shape[1]):
            by_pivots.array[:] = found[:, column]
            scatter.scatter(by_pivots, by_rows)
            solution[:, column] = by_rows.array_r[:rows]
        return solution

    def free_factors(self) -> bool:
        self._free_scatters()
        return not self.structure.free_factors()

    def close(self) -> None:
        self._free_scatters()
        if self._finalizer.detach():
            self._started.end(self._number)

    def _scatter_from(self, pivots: np.ndarray) -> tuple[PETSc.Scatter, PETSc.Vec, PETSc.Vec]:
        by_pivots = PETSc.Vec().createSeq(len(pivots), comm=MPI.COMM_SELF)
        by_rows = PETSc.Vec().createMPI((len(self._rows), self._stacking.size), comm=self._comm)
        targets = PETSc.IS().createGeneral((pivots - 1).astype(PETSc.IntType), MPI.COMM_SELF)
        scatter = PETSc.Scatter().create(by_pivots, None, by_rows, targets)
        targets.destroy()
        return scatter, by_pivots, by_rows

    def _free_scatters(self) -> None:
        while self._scatters:
            for spent in self._scatters.popitem()[1]:
                spent.destroy()


def _merged(stacking: Stacking, terms: Sequence[Term]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rows and columns of the sum's entries, from 1, and the place of each term's in them."""
    pattern = sp.csr_array((stacking.local, stacking.size), dtype=bool)
    for term in terms:
        rows, columns = stacking.coordinates(term)
        stored = np.ones(len(rows), bool), (rows - stacking.first, columns)
        pattern = pattern + sp.csr_array(stored, pattern.shape)
    pattern.sort_indices()
    entries = np.array(pattern.tocoo().coords, np.int32)
    entries[0] += stacking.first
    whole = stacking.size, stacking.size
    keys = np.ravel_multi_index(tuple(entries), whole)
    kind = np.min_scalar_type(len(keys))
    places = [
        np.searchsorted(keys, np.ravel_multi_index(stacking.coordinates(term), whole)).astype(kind)
        for term in terms
    ]
    entries += 1
    return entries, places


class _Started:
    """The instances on a communicator.

    Ending one is collective, and the garbage collector is not. So on several ranks one that was
    dropped without `close` is ended before the next starts, if all ranks have dropped it by then.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._is_alone = comm.size == 1
        self._numbers = count()
        self._structures: dict[int, Structure] = {}
        self._dropped: set[int] = set()

    def start(self) -> tuple[int, Structure]:
        self._structures[number := next(self._numbers)] = structure = Structure()
        structure.start(MPI.COMM_SELF if self._is_alone else self._comm)
        return number, structure

    def end(self, number: int) -> None:
        self._structures.pop(number).run(Job.END)

    def drop(self, number: int) -> None:
        if self._is_alone and not MPI.Is_finalized():
            self.end(number)
        else:
            self._dropped.add(number)

    def end_dropped(self) -> None:
        for number in sorted(set.intersection(*self._comm.allgather(self._dropped.copy()))):
            self._dropped.remove(number)
            self.end(number)


def _started_on(comm: Comm) -> _Started:
    return kept_on(comm, "mumps", lambda: _Started(comm))
