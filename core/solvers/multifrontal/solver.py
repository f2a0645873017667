"""A sparse LU that is laid out for its solves, of which a run makes thousands.

The order is fixed beforehand, so the factors lie in memory just as a solve reads them. Pivots are
sought only within a front; a residual shows whether that was enough.
"""

import ctypes
import hashlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.compiled_code import CompileError, compile_library
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.runtime.processor import compile_kernel
from stillwake.core.solvers.accuracy import Accuracy, measure_accuracy
from stillwake.core.solvers.layout import Layout
from stillwake.core.solvers.multifrontal.factors import BLAS_ROUTINES, WIDEST, Factors
from stillwake.core.solvers.multifrontal.subtrees import share_tree
from stillwake.core.solvers.multifrontal.tree import AssemblyTree, build_tree
from stillwake.core.sparse import Term

# The places of the matrix's entries, and those of the factors' 32 GB, are held in 32 bits.
_MOST_ENTRIES = 10**9
_MOST_VALUES = 4 * 10**9
# A step of iterative refinement squares the backward error, so it makes up for this much.
_LARGEST_BACKWARD_ERROR = 1e-6
# The pencil, and that with a controller's or an actuator's states beside it.
_TREES_KEPT = 3
_trees: dict[bytes, AssemblyTree] = {}


class UnsuitableError(Exception):
    """The multifrontal LU cannot serve. The message ends a sentence that starts with "since"."""


class MultifrontalSolver:
    """A `DirectSolver` in a single process, for matrices that need little pivoting.

    If the matrix `is_complex`, it comes in its real form [[Re, −Im], [Im, Re]], but is factored in
    complex numbers. That takes half the memory, and half the work.
    """

    name = "multifrontal"

    def __init__(self, sizes: Sequence[int], is_complex: bool = False) -> None:
        self._kind = complex if is_complex else float
        self._fields = sizes[: len(sizes) // 2] if is_complex else sizes
        self.threads = 1
        self._layout = Layout(MPI.COMM_SELF, sizes)
        self._factors: Factors | None = None

    def factor(self, terms: Sequence[Term]) -> Accuracy:
        own = _complex_terms(terms, len(self._fields)) if self._kind is complex else terms
        self._factors = self._factors or self._allocate(own)
        self.threads = self._factors.threads
        if self._factors.compute(own):
            accuracy = measure_accuracy(self._layout, terms, self.solve)
            if not accuracy.is_singular and accuracy.backward <= _LARGEST_BACKWARD_ERROR:
                return accuracy
        raise UnsuitableError("the matrix needs pivots from outside their fronts")

    def solve(self, rhs: Array, rows: int, transposed: bool = False) -> Array:
        if self._kind is float and not transposed:
            return self._solve(rhs, rows)
        whole = np.zeros((self._layout.size, rhs.shape[1]), order="F")
        whole[: len(rhs)] = rhs
        if transposed:
            for column in whole.T:
                column[:] = self._solve_transposed(column)
            return whole[:rows]
        # In column-major order, a column's two halves are two columns of half its length.
        parts = whole.reshape((len(whole) // 2, -1), order="F")
        return self._solve(parts, len(parts)).reshape(whole.shape, order="F")[:rows]

    def _solve(self, rhs: Array, rows: int) -> Array:
        assert self._factors is not None
        rhs = np.asfortranarray(rhs, float)
        solution = np.empty((rows, rhs.shape[1]), order="F")
        for start in range(0, rhs.shape[1], WIDEST):
            columns = slice(start, start + WIDEST)
            self._factors.solve(rhs[:, columns], solution[:, columns])
        return solution

    def _solve_transposed(self, column: Array) -> Array:
        assert self._factors is not None
        if self._kind is float:
            return self._factors.solve_transposed(column)
        # The transpose of a real form is that of the conjugate transpose.
        real, imaginary = np.split(column, 2)
        conjugate = self._factors.solve_transposed(real - 1j * imaginary)
        return np.concatenate([conjugate.real, -conjugate.imag])

    def close(self) -> None:
        self._factors = None

    def _allocate(self, terms: Sequence[Term]) -> Factors:
        if not PETSc.Sys.hasExternalPackage("metis"):
            raise UnsuitableError("this PETSc was built without METIS")
        if not all(BLAS_ROUTINES[self._kind]):
            raise UnsuitableError("SciPy's BLAS takes 64-bit integers")
        if isinstance(libraries := _libraries(self._kind), CompileError):
            raise UnsuitableError(f"its C code did not compile ({libraries.gist})")
        if sum(term.rows.nnz for term in terms) > _MOST_ENTRIES:
            raise UnsuitableError("the matrix is too large for its 32-bit indices")
        layout = Layout(MPI.COMM_SELF, self._fields)
        tree = _tree_for(layout.pattern(terms), libraries[0])
        if tree.entries.sum() > _MOST_VALUES:
            raise UnsuitableError("the factors are too large for its 32-bit indices")
        return Factors(layout, share_tree(tree), libraries[1], self._kind)


def _complex_terms(terms: Sequence[Term], fields: int) -> list[Term]:
    """From the first block column of a real form. A matrix that is in both parts stays one term."""
    merged: dict[tuple[int, int, int], Term] = {}
    for row, column, weight, rows in terms:
        if column < fields:
            key = row % fields, column, id(rows)
            before = merged[key].weight if key in merged else 0.0
            merged[key] = Term(*key[:2], before + (weight if row < fields else 1j * weight), rows)
    return list(merged.values())


def _tree_for(pattern: sp.csr_array, library: ctypes.CDLL) -> AssemblyTree:
    digest = hashlib.sha1(usedforsecurity=False)
    digest.update(pattern.indptr.astype(np.int32))
    digest.update(pattern.indices.astype(np.int32))
    key = digest.digest()
    _trees[key] = _trees.pop(key) if key in _trees else build_tree(pattern, library)
    for stale in list(_trees)[:-_TREES_KEPT]:
        del _trees[stale]
    return _trees[key]


@cache
def _libraries(kind: type) -> list[ctypes.CDLL] | CompileError:
    """A failure is remembered too: matrices need no compiler."""
    here = Path(__file__).parent
    try:
        tree = compile_library(MPI.COMM_SELF, here / "tree.c")
        parts = 2 if kind is complex else 1
        return [tree, compile_kernel(MPI.COMM_SELF, here / "factors.c", PARTS=parts)]
    except CompileError as error:
        return error.with_traceback(None)
