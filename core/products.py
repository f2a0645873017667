"""The products that a Krylov method repeats: XᵀY, X C and A X, with a narrow block.

BLAS copies both factors first, which takes longer than such a product, and PETSc reads a sparse
matrix once for every four columns, in one thread. Those two serve wherever products.c does not.
"""

import ctypes
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stillwake.core.halo import GhostColumns
from stillwake.core.runtime.compiled_code import CompileError
from stillwake.core.runtime.parallel import Array, Comm
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.runtime.processor import compile_kernel, vector_length
from stillwake.core.runtime.threads import in_slices, serial_blas, threads_worth

# With fewer rows, the call costs more than it saves.
_FEWEST_ROWS = 2000
# BLAS catches up at so many columns for each double in a register.
_COLUMNS_FOR_A_LANE = 8
# As in products.c.
_GROUP = 8
# So many products with a sparse matrix's entries take several times as long as waking a thread.
_PRODUCTS_FOR_A_THREAD = 600_000
# Reading so many entries of a block takes about twice as long.
_ENTRIES_FOR_A_THREAD = 250_000


class _Kernels:
    """A process has none until it joins a `load`. On several ranks, a sparse product does that."""

    library: ctypes.CDLL
    widest = 0
    """The most columns of a narrow block for which they beat BLAS."""

    def load(self, comm: Comm) -> bool:
        source, index = Path(__file__).with_suffix(".c"), np.dtype(PETSc.IntType)
        try:
            self.library = compile_kernel(comm, source, INDEX_BYTES=index.itemsize)
        except CompileError:
            return False
        self.widest = _COLUMNS_FOR_A_LANE * vector_length(comm)
        return True

    @cached_property
    def loads_alone(self) -> bool:
        return self.load(MPI.COMM_SELF)

    @property
    def at_hand(self) -> bool:
        return self.loads_alone if MPI.COMM_WORLD.size == 1 else self.widest > 0


_kernels = _Kernels()


def by_rows[T](X: NDArray, work: Callable[[slice], T]) -> list[T]:
    """Work on parts of a block's rows, in as many threads as its size is worth."""
    if (threads := threads_worth(X.size, _ENTRIES_FOR_A_THREAD)) == 1:
        return [work(slice(None))]
    # Before the threads could race to build them.
    _ = _kernels.at_hand
    with serial_blas():
        return in_slices(work, len(X), threads)


def wide_times_narrow(X: NDArray, Y: NDArray) -> NDArray:
    """XᵀY, where Y is the narrower block."""
    if not _suits(X, Y):
        # OpenBLAS is faster by half with the narrow block on the left.
        return (Y.T @ X).T
    product = np.zeros((X.shape[1], Y.shape[1]))
    _kernels.library.add_inner(_block(X), _block(Y), product.ctypes)
    return product


def add_combination(X: NDArray, coefficients: NDArray, onto: NDArray) -> None:
    """Adds X times a small matrix to another block."""
    if _suits(X, onto) and coefficients.shape == (X.shape[1], onto.shape[1]):
        small = coefficients.astype(float, "C", "safe")
        _kernels.library.add_combination(_block(X), _block(onto), small.ctypes)
    else:
        onto += (coefficients.T @ X.T).T


def set_combination(X: NDArray, coefficients: NDArray, product: NDArray) -> None:
    """Writes X times a small matrix into another block."""
    if _suits(X, product):
        product.fill(0.0)
        add_combination(X, coefficients, product)
    else:
        np.matmul(coefficients.T, X.T, out=product.T)


def sparse_times(matrix: PETSc.Mat, X: Array) -> Array | None:
    """The matrix times a column-major block, or None on all ranks where PETSc has to do that."""
    if len(X) != matrix.local_size[1] or not matrix.assembled:
        return None
    if matrix.getType() == "mpiaij" and (ghosts := _ghost_columns(matrix)):
        own = matrix.getDiagonalBlock()
    elif matrix.getType() == "seqaij" and len(X) >= _FEWEST_ROWS and _kernels.loads_alone:
        own, ghosts = matrix, None
    else:
        return None
    if not (arrays := _csr_addresses(own)):
        return None
    product = np.empty((own.size[0], X.shape[1]), order="F")
    entries = int(own.getInfo()["nz_used"])
    for start in range(0, X.shape[1], _GROUP):
        group, image = X[:, start : start + _GROUP], product[:, start : start + _GROUP]
        threads = threads_worth(entries * group.shape[1], _PRODUCTS_FOR_A_THREAD)
        interleaved = _interleaved(group, threads)
        _set_sparse_product(arrays, interleaved, image, threads)
        if ghosts:
            image[ghosts.rows] += ghosts.times(interleaved)[:, : group.shape[1]]
    return product


def _ghost_columns(matrix: PETSc.Mat) -> GhostColumns | None:
    """They stay with the matrix until it changes. None if the ranks have no kernels."""
    state, ghosts = matrix.getAttr("ghost columns") or (None, None)
    if state != matrix.stateGet():
        ghosts = GhostColumns(matrix) if _kernels.load(matrix.comm.tompi4py()) else None
        matrix.setAttr("ghost columns", (matrix.stateGet(), ghosts))
    return ghosts


def _interleaved(X: Array, threads: int) -> Array:
    """A row-major copy, padded to a width that the kernel takes."""
    width = next(width for width in (2, 4, _GROUP) if width >= X.shape[1])
    # A row that lies across two cache lines would take two reads.
    memory = np.empty(len(X) * width + _GROUP)
    copy = memory[-memory.ctypes.data // 8 % _GROUP :][: len(X) * width].reshape(-1, width)

    def interleave(rows: slice) -> None:
        _kernels.library.interleave(_block(X[rows]), ctypes.c_int64(width), copy[rows].ctypes)

    in_slices(interleave, len(X), threads)
    return copy


def _set_sparse_product(
    arrays: list[ctypes.c_void_p], interleaved: Array, product: Array, threads: int
) -> None:
    def multiply_rows(rows: slice) -> None:
        sizes = ctypes.c_int64(rows.start), ctypes.c_int64(interleaved.shape[1])
        _kernels.library.sparse_times(*arrays, *sizes, interleaved.ctypes, _block(product[rows]))

    in_slices(multiply_rows, len(product), threads)


def _suits(X: NDArray, narrow: NDArray) -> bool:
    if not all(Z.ndim == 2 and Z.dtype == float and Z.strides[0] == 8 for Z in (X, narrow)):
        return False
    is_tall = len(X) == len(narrow) >= _FEWEST_ROWS
    return is_tall and _kernels.at_hand and 0 < narrow.shape[1] <= _kernels.widest


def _block(X: Array) -> ctypes.Array:
    return (ctypes.c_int64 * 4)(X.ctypes.data, *X.shape, X.strides[1] // 8)


def _csr_addresses(matrix: PETSc.Mat) -> list[ctypes.c_void_p] | None:
    """Of PETSc's own arrays. petsc4py would copy them."""
    arrays = [ctypes.c_void_p() for _ in range(3)]
    get = getattr(_petsc(), "MatSeqAIJGetCSRAndMemType", None)
    failed = not get or get(ctypes.c_void_p(matrix.handle), *map(ctypes.byref, arrays), None)
    return None if failed else arrays


@cache
def _petsc() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)
