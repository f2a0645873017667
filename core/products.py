"""The products that a Krylov method repeats: XᵀY, X C and A X, with a narrow block.

BLAS copies both factors first, which takes longer than such a product, and PETSc reads a sparse
matrix once for every four columns, in one thread. Those two serve wherever products.c does not.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stillwake.core.runtime.compiled_code import CompileError
from stillwake.core.runtime.parallel import Array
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


@cache
def is_compiled() -> bool:
    """Not on several ranks: they would have to build it together, and each multiplies alone."""
    try:
        return MPI.COMM_WORLD.size == 1 and bool(_library())
    except CompileError:
        return False


def by_rows[T](X: NDArray, work: Callable[[slice], T]) -> list[T]:
    """Work on parts of a block's rows, in as many threads as its size is worth."""
    if (threads := threads_worth(X.size, _ENTRIES_FOR_A_THREAD)) == 1:
        return [work(slice(None))]
    # Before the threads could race to build it.
    is_compiled()
    with serial_blas():
        return in_slices(work, len(X), threads)


def wide_times_narrow(X: NDArray, Y: NDArray) -> NDArray:
    """XᵀY, where Y is the narrower block."""
    if not _suits(X, Y):
        # OpenBLAS is faster by half with the narrow block on the left.
        return (Y.T @ X).T
    product = np.zeros((X.shape[1], Y.shape[1]))
    _library().add_inner(_block(X), _block(Y), product.ctypes)
    return product


def add_combination(X: NDArray, coefficients: NDArray, onto: NDArray) -> None:
    """Adds X times a small matrix to another block."""
    if _suits(X, onto) and coefficients.shape == (X.shape[1], onto.shape[1]):
        small = coefficients.astype(float, "C", "safe")
        _library().add_combination(_block(X), _block(onto), small.ctypes)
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
    """The matrix times a column-major block, or None where PETSc has to do that."""
    if len(X) < _FEWEST_ROWS or not is_compiled() or matrix.getType() != "seqaij":
        return None
    if len(X) != matrix.size[1] or not matrix.assembled or not (arrays := _csr_addresses(matrix)):
        return None
    product = np.empty((matrix.size[0], X.shape[1]), order="F")

    def multiply_rows(rows: slice) -> None:
        work = np.empty((len(X), _GROUP))
        blocks = _block(X), _block(product[rows])
        _library().sparse_times(*arrays, ctypes.c_int64(rows.start), *blocks, work.ctypes)

    products = int(matrix.getInfo()["nz_used"]) * X.shape[1]
    in_slices(multiply_rows, len(product), threads_worth(products, _PRODUCTS_FOR_A_THREAD))
    return product


def _suits(X: NDArray, narrow: NDArray) -> bool:
    if not all(Z.ndim == 2 and Z.dtype == float and Z.strides[0] == 8 for Z in (X, narrow)):
        return False
    is_tall = len(X) == len(narrow) >= _FEWEST_ROWS
    return is_tall and is_compiled() and 0 < narrow.shape[1] <= _widest()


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


@cache
def _widest() -> int:
    return _COLUMNS_FOR_A_LANE * vector_length(MPI.COMM_SELF)


@cache
def _library() -> ctypes.CDLL:
    source = Path(__file__).with_suffix(".c")
    return compile_kernel(MPI.COMM_SELF, source, INDEX_BYTES=np.dtype(PETSc.IntType).itemsize)
