"""Between PETSc's distributed sparse matrices and each rank's own rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from stillwake.core.products import sparse_times
from stillwake.core.runtime.parallel import Array, Comm
from stillwake.core.runtime.petsc import PETSc


class Term(NamedTuple):
    """`weight` times this rank's rows of a matrix, added to the block at (row, column)."""

    row: int
    column: int
    weight: complex
    rows: sp.csr_array


def from_rows(comm: Comm, rows: sp.csr_array, local_columns: int) -> PETSc.Mat:
    """The matrix of which this rank holds `rows`, given with global column indices."""
    rows = sp.csr_array(rows).sorted_indices()
    return PETSc.Mat().createAIJ(
        ((rows.shape[0], None), (local_columns, rows.shape[1])),
        csr=(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data),
        comm=comm,
    )


def own_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows, with global column indices."""
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.transpose(PETSc.Mat())


def scaled_rows(matrix: PETSc.Mat, factors: Array) -> PETSc.Mat:
    """A copy, with each of this rank's rows times its factor."""
    scaled, left = matrix.copy(), matrix.createVecLeft()
    left.array[:] = factors
    scaled.diagonalScale(left)
    left.destroy()
    return scaled


@contextmanager
def as_petsc(comm: PETSc.Comm, block: Array, size: int) -> Iterator[PETSc.Mat]:
    """A dense PETSc matrix with `size` rows in all, on the memory of a column-major block."""
    shape = ((block.shape[0], size), (None, block.shape[1]))
    dense = PETSc.Mat().createDense(shape, array=block.T.reshape(-1), comm=comm)
    try:
        yield dense
    finally:
        dense.destroy()


def multiply(matrix: PETSc.Mat, X: NDArray) -> NDArray:
    """The matrix times a distributed vector or block, real or complex."""
    if np.iscomplexobj(X):
        return multiply(matrix, X.real) + 1j * multiply(matrix, X.imag)
    rows = matrix.local_size[0]
    if X.ndim == 1:
        return multiply(matrix, X[:, None])[:, 0]
    if X.shape[1] == 0:
        return np.zeros((rows, 0))
    X = np.asfortranarray(X, float)
    if (compiled := sparse_times(matrix, X)) is not None:
        return compiled
    if X.shape[1] == 1:
        x, y = matrix.createVecs()
        x.array[:] = X[:, 0]
        matrix.mult(x, y)
        result = y.array_r[:, None].copy()
        x.destroy()
        y.destroy()
        return result
    # PETSc 3.25's product with a block crashes on a rank that has rows, but owns no column.
    if not np.diff(matrix.getOwnershipRangesColumn()).all():
        return np.array([multiply(matrix, column) for column in X.T]).T
    with as_petsc(matrix.comm, X, matrix.size[1]) as dense:
        product = matrix.matMult(dense)
        result = product.getDenseArray(readonly=True).copy(order="F")
        product.destroy()
    return result
