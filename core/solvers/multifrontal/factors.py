"""The arrays that factors.c works on, and the order in which threads call it."""

import ctypes
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_blas, cython_lapack

from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.threads import in_slices, in_threads, serial_blas
from stillwake.core.solvers.layout import Layout
from stillwake.core.solvers.multifrontal.subtrees import SharedTree
from stillwake.core.sparse import Term

# As in fronts.h and schur.h.
_LANES = 4
WIDEST = 8
_TALLEST_STRIP = 8
_Count = ctypes.c_int64


class Factors:
    """The LU of the matrices that have one pattern, one matrix at a time.

    The `library` is built for numbers of this `kind`: float or complex.
    """

    def __init__(
        self, layout: Layout, shared: SharedTree, library: ctypes.CDLL, kind: type
    ) -> None:
        self._kind = kind
        self.threads = shared.threads
        self._layout = layout
        self._library = library
        tree = shared.tree
        widths = tree.widths
        heights = widths + np.diff(tree.border_start)
        L_start = np.append(0, np.cumsum(widths * (heights - widths)))
        U_end = np.cumsum(widths * heights)
        U_start = L_start[-1] + U_end[-1] - U_end
        # A solve reads up to a lane past the end.
        self._values = np.empty(L_start[-1] + U_end[-1] + _LANES, kind)
        self._place = np.argsort(tree.rows).astype(np.int32)
        self._targets: dict[int, np.ndarray] = {}
        self._starts = [_Count(start) for start in shared.starts]
        self._top_fronts = range(shared.starts[-1], len(widths))
        self._top = int(tree.first[shared.starts[-1]])
        common = [tree.first, tree.border_start, L_start, U_start, tree.border, tree.front_of]
        tallest = int(heights.max()) + _TALLEST_STRIP
        widest = int(widths.max(initial=WIDEST))
        # Two panels and a block of pivots, each filled up to whole strips, and their alignment.
        room = (2 * tallest + widest + 2 * _TALLEST_STRIP) * widest
        self._arrays = [
            [*common, self._values, np.empty(room, kind), np.zeros(tallest, np.int32)]
            for _ in range(self.threads)
        ]
        self._structs = [self._struct(thread) for thread in range(self.threads)]

    def compute(self, terms: Sequence[Term]) -> bool:
        """False if a front has a singular block of pivots."""
        self._in_slices(len(self._values), lambda start, stop: self._values[start:stop].fill(0.0))
        for index, term in enumerate(terms):
            if term.weight:
                self._add(index, term)
        with serial_blas() if self.threads > 1 else nullcontext():
            return self._eliminate()

    def solve(self, rhs: Array, solution: Array) -> None:
        """Both blocks are column-major, and no wider than `WIDEST`.

        For complex factors, each real part has its imaginary part in the next column.
        """
        size = self._layout.size
        width = rhs.shape[1]
        top_size = size - self._top
        X = np.empty((size + (self.threads - 1) * top_size, width))
        X[size:] = 0.0
        address = X.ctypes

        def copy(routine: Callable, block: Array, rows: int) -> None:
            rest = _Count(len(block)), width, block.ctypes, address, self._place.ctypes
            self._in_slices(rows, lambda start, stop: routine(_Count(start), _Count(stop), *rest))

        copy(self._library.load_rows, rhs, size)
        self._on_subtrees(self._library.sweep, False, width, address)
        if top_size:
            X[self._top : size] += X[size:].reshape(-1, top_size, width).sum(axis=0)
            fronts = _Count(self._top_fronts.start), _Count(self._top_fronts.stop)
            for back in (False, True):
                self._library.sweep(self._structs[0], *fronts, back, width, address)
        self._on_subtrees(self._library.sweep, True, width, address)
        copy(self._library.store_rows, solution, len(solution))

    def solve_transposed(self, rhs: NDArray) -> NDArray:
        """For one whole column, in one thread. Complex factors are not conjugated."""
        x: NDArray = np.empty(self._layout.size, self._kind)
        x[self._place] = rhs
        self._library.solve_transposed(self._structs[0], _Count(self._top_fronts.stop), x.ctypes)
        return x[self._place]

    def _eliminate(self) -> bool:
        library = self._library
        if any(self._on_subtrees(library.eliminate)):
            return False
        self._on_all(library.update_top, _Count(0), self._starts[-1])
        for front in self._top_fronts:
            alone = _Count(front), _Count(front + 1)
            if library.eliminate(self._structs[0], *alone):
                return False
            self._on_all(library.update_top, *alone)
        self._on_all(library.finish_rest, _Count(self._top_fronts.stop))
        return True

    def _add(self, index: int, term: Term) -> None:
        if index not in self._targets:
            self._targets[index] = self._locate(term)
        entries = np.ascontiguousarray(term.rows.data, float)
        weight: np.ndarray = np.array([term.weight], self._kind)

        def add_rows(start: int, stop: int) -> None:
            part = slice(term.rows.indptr[start], term.rows.indptr[stop])
            targets = self._targets[index][part]
            arrays = targets.ctypes, entries[part].ctypes
            count = _Count(len(targets))
            self._library.add_entries(self._structs[0], count, *arrays, weight.ctypes)

        self._in_slices(term.rows.shape[0], add_rows)

    def _locate(self, term: Term) -> np.ndarray:
        """Where each of the term's entries belongs among the values."""
        unknowns = self._place[self._layout.rows_of(term)]
        place = self._place[self._layout.columns_of(term)]
        starts = np.ascontiguousarray(term.rows.indptr, np.int32)
        columns = np.ascontiguousarray(term.rows.indices, np.int32)
        targets = np.empty(len(columns), np.uint32)

        def locate_rows(start: int, stop: int) -> None:
            arrays = unknowns[start:], starts[start:], columns, place, targets
            count = _Count(stop - start)
            self._library.locate_rows(self._structs[0], count, *(array.ctypes for array in arrays))

        self._in_slices(len(unknowns), locate_rows)
        return targets

    def _struct(self, thread: int) -> ctypes.Array:
        words = [array.ctypes.data for array in self._arrays[thread]]
        words += [*BLAS_ROUTINES[self._kind], self._layout.size, self._top, thread, self.threads]
        return (ctypes.c_void_p * len(words))(*words)

    def _on_subtrees(self, routine: Callable, *more: object) -> list[int]:
        def own(thread: int) -> int:
            return routine(self._structs[thread], *self._starts[thread : thread + 2], *more)

        return in_threads(own, self.threads)

    def _on_all(self, routine: Callable, *arguments: object) -> None:
        in_threads(lambda thread: routine(self._structs[thread], *arguments), self.threads)

    def _in_slices(self, count: int, work: Callable[[int, int], object]) -> None:
        in_slices(lambda part: work(part.start, part.stop), count, self.threads)


def _address(capsule: object) -> int:
    """Of one of SciPy's BLAS and LAPACK routines, or 0 if it takes 64-bit integers."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if not signature.endswith(b" int *)"):
        return 0
    return pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)


BLAS_ROUTINES: dict[type, list[int]] = {
    kind: [
        _address(cython_blas.__pyx_capi__[f"{letter}gemm"]),
        _address(cython_lapack.__pyx_capi__[f"{letter}getrf"]),
        _address(cython_lapack.__pyx_capi__[f"{letter}getri"]),
    ]
    for kind, letter in ((float, "d"), (complex, "z"))
}
