"""A sparse LU that is laid out for its solves, of which a run makes thousands.

MUMPS spends most of a solve in 2D on the bookkeeping of its many small fronts. Here the order is
fixed beforehand, so the factors lie in memory just as a solve reads them. Pivots are sought only
within a front; a residual shows whether that was enough.

Each rank eliminates whole subtrees of fronts. The few fronts above them are summed over the
ranks, and every rank eliminates them, so a solve has one reduction between its two exchanges.
"""

import ctypes
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from stillwake.core.runtime.compiled_code import compile_library
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, Comm
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.accuracy import Accuracy, measure_accuracy
from stillwake.core.solvers.fronts import SHARED
from stillwake.core.solvers.layout import Layout
from stillwake.core.solvers.multifrontal_plan import Plan, plan_for
from stillwake.core.sparse import Term

# Smaller matrices are not worth a compiler. The others would overflow 32-bit indices on rank 0.
_FEWEST_ROWS, _MOST_ENTRIES, _MOST_RANKS = 1000, 10**9, 32
# On one rank: 32 GB, whose places still fit in 32 bits.
_MOST_VALUES = 4 * 10**9
# A step of iterative refinement squares the backward error, so it makes up for this much.
_LARGEST_BACKWARD_ERROR = 1e-6
# As in multifrontal.c.
_LANES, _WIDEST = 4, 8
_Count = ctypes.c_int64


class FrontalSolver:
    """A `DirectSolver` for matrices that need little pivoting, on a few ranks."""

    def __init__(self, comm: Comm, local_sizes: Sequence[int]) -> None:
        self.comm, self._layout = comm, Layout(comm, local_sizes)
        self._factors: _Factors | None = None

    def factor(self, terms: Sequence[Term]) -> Accuracy | None:
        """None if the factors are not to be used: the matrix needs pivots from other fronts."""
        self._factors = self._factors or self._allocate(terms)
        if self._factors is None or not self._factors.compute(self._layout, terms):
            return None
        accuracy = measure_accuracy(self._layout, terms, self.solve)
        if accuracy.is_singular or accuracy.backward > _LARGEST_BACKWARD_ERROR:
            return None
        return accuracy

    def solve(self, rhs: Array, rows: int) -> Array:
        assert self._factors is not None
        rhs = np.asfortranarray(rhs, float)
        solution = np.empty((rows, rhs.shape[1]), order="F")
        for start in range(0, rhs.shape[1], _WIDEST):
            columns = slice(start, start + _WIDEST)
            self._factors.solve(rhs[:, columns], solution[:, columns])
        return solution

    def close(self) -> None:
        self._factors = None

    def _allocate(self, terms: Sequence[Term]) -> "_Factors | None":
        comm, entries = self.comm, self.comm.allreduce(sum(term.rows.nnz for term in terms))
        if self._layout.size < _FEWEST_ROWS or entries > _MOST_ENTRIES or comm.size > _MOST_RANKS:
            return None
        if not PETSc.Sys.hasExternalPackage("metis") or not (libraries := _libraries(comm)):
            return None
        plan = plan_for(self._layout, terms, libraries[0])
        if plan is None or comm.allreduce(int(plan.fronts.entries.sum()), MPI.MAX) > _MOST_VALUES:
            return None
        return _Factors(self._layout, plan, libraries[1])


class _Factors:
    """The arrays that multifrontal.c works on."""

    def __init__(self, layout: Layout, plan: Plan, library: ctypes.CDLL) -> None:
        self._comm, self._plan, self._library, fronts = layout.comm, plan, library, plan.fronts
        widths, borders = fronts.widths, np.diff(fronts.border_start)
        L_start, U_end = (
            np.append(0, np.cumsum(sizes))
            for sizes in (widths * borders, widths * (widths + borders))
        )
        U_start = L_start[-1] + U_end[-1] - U_end
        # A solve reads up to a lane past the end. The last place takes entries that are not ours.
        self._values = np.empty(U_start[0] + _LANES + 1)
        self._routes: dict[int, tuple[list[np.ndarray], np.ndarray]] = {}
        self._shared_values = self._values[L_start[plan.own] : U_start[plan.own]]
        self._first_shared = int(fronts.first[plan.own])
        self._spans = (_Count(0), _Count(plan.own)), (_Count(plan.own), _Count(len(widths)))
        tallest = int((widths + borders).max(initial=0))
        self._arrays = [
            *(fronts.first, fronts.border_start, L_start, U_start[1:]),
            *(fronts.border, fronts.front_of, self._values),
            np.empty(tallest * int(widths.max(initial=_WIDEST))),
            np.empty(tallest, np.int32),
        ]
        addresses = [array.ctypes.data for array in self._arrays] + _ROUTINES
        self._c = (ctypes.c_void_p * len(addresses))(*addresses)
        # Rank 0 stands for all in the shared rows of a right-hand side.
        targets = plan.destination.clip(min=0)
        self._slots = np.argsort(np.argsort(targets, kind="stable")).astype(np.int32)
        arriving = self._comm.alltoall([layout.own[targets == r] for r in range(self._comm.size)])
        self._arrivals = plan.place[np.concatenate(arriving)]
        self._sent = np.bincount(targets, minlength=self._comm.size)
        self._received = np.array([len(rows) for rows in arriving])

    def compute(self, layout: Layout, terms: Sequence[Term]) -> bool:
        comm = self._comm
        self._values[:] = 0.0
        for index, term in enumerate(terms):
            if not term.weight:
                continue
            if index not in self._routes:
                self._routes[index] = self._route(layout, term)
            (picks, targets), entries = self._routes[index], np.asarray(term.rows.data, float)
            if comm.size > 1:
                entries = np.concatenate(comm.alltoall([entries[pick] for pick in picks]))
            arrays = targets.ctypes, np.ascontiguousarray(entries).ctypes
            self._library.add_entries(
                self._c, _Count(len(targets)), *arrays, ctypes.c_double(term.weight)
            )
        failed = self._library.eliminate(self._c, *self._spans[0])
        comm.Allreduce(MPI.IN_PLACE, self._shared_values)
        failed |= self._library.eliminate(self._c, *self._spans[1])
        return not any(comm.allgather(failed))

    def solve(self, rhs: Array, solution: Array) -> None:
        comm, width, (own, shared) = self._comm, rhs.shape[1], self._spans
        X = np.zeros((len(self._plan.fronts.rows), width))
        if comm.size == 1:
            self._copy(rhs, X, self._arrivals, back=False)
            self._sweep(own, X, back=False)
            self._sweep(own, X, back=True)
            self._copy(solution, X, self._arrivals, back=True)
            return
        here, there = np.zeros((len(self._slots), width)), np.empty((len(self._arrivals), width))
        buffers = [here, width * self._sent], [there, width * self._received]
        self._copy(rhs, here, self._slots, back=False)
        comm.Alltoallv(*buffers)
        _as_items(X)[self._arrivals] = _as_items(there)
        self._sweep(own, X, back=False)
        comm.Allreduce(MPI.IN_PLACE, X[self._first_shared :])
        self._sweep(shared, X, back=False)
        self._sweep(shared, X, back=True)
        self._sweep(own, X, back=True)
        X.take(self._arrivals, axis=0, out=there, mode="clip")
        comm.Alltoallv(*reversed(buffers))
        self._copy(solution, here, self._slots, back=True)

    def _route(self, layout: Layout, term: Term) -> tuple[list[np.ndarray], np.ndarray]:
        """Which of the term's entries go to each rank, and where those that arrive here belong."""
        comm, plan, own = self._comm, self._plan, layout.rows_of(term)
        starts, columns = term.rows.indptr, term.rows.indices
        picks, parts = [], [(layout.own[own], np.diff(starts), columns)]
        if comm.size > 1:
            goals, ((numbers, lengths, _),) = plan.destination[own], parts
            chosen = [(goals == rank) | (goals == SHARED) for rank in range(comm.size)]
            picks = [np.flatnonzero(np.repeat(rows, lengths)).astype(np.int32) for rows in chosen]
            parts = comm.alltoall(
                [
                    (numbers[at], lengths[at], columns[pick])
                    for at, pick in zip(chosen, picks, strict=True)
                ]
            )
        numbers, lengths, columns = map(np.concatenate, zip(*parts, strict=True))
        given = (
            plan.place[numbers],
            np.append(0, np.cumsum(lengths)),
            columns,
            plan.place[layout.columns_of(term)],
        )
        targets = np.empty(len(columns), np.uint32)
        self._library.locate_rows(
            self._c,
            _Count(len(numbers)),
            *(np.ascontiguousarray(array, np.int32).ctypes for array in given),
            _Count(self._first_shared if comm.rank else len(plan.fronts.rows)),
            _Count(len(self._values) - 1),
            targets.ctypes,
        )
        return picks, targets

    def _sweep(self, span: tuple[_Count, _Count], X: Array, back: bool) -> None:
        self._library.sweep(self._c, *span, back, X.shape[1], X.ctypes)

    def _copy(self, columns: Array, X: Array, places: np.ndarray, back: bool) -> None:
        arrays = columns.ctypes, X.ctypes, places.ctypes
        self._library.copy_rows(_Count(len(columns)), X.shape[1], back, *arrays)


def _as_items(X: Array) -> np.ndarray:
    """Each row as one item, which NumPy moves several times faster."""
    return X.view(f"V{X.itemsize * X.shape[1]}")[:, 0]


def _routine(capsule: object) -> int:
    """The address of one of SciPy's BLAS and LAPACK routines, or 0 if it takes 64-bit integers."""
    name_of, address_of = (
        ctypes.PYFUNCTYPE(result, ctypes.py_object, *more)((name, ctypes.pythonapi))
        for name, result, more in (
            ("PyCapsule_GetName", ctypes.c_char_p, ()),
            ("PyCapsule_GetPointer", ctypes.c_void_p, (ctypes.c_char_p,)),
        )
    )
    signature = name_of(capsule)
    return address_of(capsule, signature) if signature.endswith(b" int *)") else 0


_ROUTINES = [
    _routine(module.__pyx_capi__[name])
    for module, name in (
        (cython_blas, "dgemm"),
        (cython_lapack, "dgetrf"),
        (cython_lapack, "dgetri"),
    )
]
_loaded: list[list[ctypes.CDLL]] = []


def _libraries(comm: Comm) -> list[ctypes.CDLL]:
    """The C files, or nothing where they do not compile: matrices need no compiler."""
    if not all(comm.allgather(bool(_loaded))):
        sources = [Path(__file__).with_name(name) for name in ("fronts.c", "multifrontal.c")]
        try:
            _loaded[:] = [[compile_library(comm, source) for source in sources]]
        except ComputationError:
            _loaded[:] = [[]]
    return _loaded[0] if all(comm.allgather(bool(_loaded[0]) and all(_ROUTINES))) else []
