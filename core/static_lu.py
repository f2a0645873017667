"""A saddle-point factorisation for thousands of single solves on one rank.

MUMPS spends most of a single solve on the bookkeeping of its many small fronts. PETSc's own LU
streams through its factors in less than half the time, but it cannot pivot. It need not, if each
pressure is eliminated only after some of the velocities that it acts on.
"""

import numpy as np
import scipy.sparse as sp

from stillwake.core.parallel import Array, Indices
from stillwake.core.petsc import MPI, PETSc
from stillwake.core.sparse import from_rows, own_rows

_LARGEST_RESIDUAL = 1e-10


class StaticLU:
    """Solves like a `DirectSolver`'s `solve_leading`. Use it only if it is `accurate`."""

    def __init__(self, saddle: PETSc.Mat, velocities: int) -> None:
        rows, size = own_rows(saddle).tocoo(), saddle.size[0]
        places = [np.append(index, np.arange(size)) for index in rows.coords]
        values = np.append(rows.data, np.zeros(size))
        self._turn = _turns(sp.csr_array((values, places)), velocities)
        ordered = sp.csr_array((values, [self._turn[index] for index in places]))
        self._matrix = from_rows(MPI.COMM_SELF, ordered, size)
        self._rhs, self._solution = self._matrix.createVecs()
        self._lu = PETSc.PC().create(MPI.COMM_SELF)
        self._lu.setOperators(self._matrix)
        self._lu.setType("lu")
        self._lu.setFactorOrdering("natural")
        self._rhs.array[:] = np.random.default_rng(0).standard_normal(size)
        try:
            self.back_substitute()
            miss = np.linalg.norm(ordered @ self._solution.array_r - self._rhs.array_r)
            self.accurate = bool(miss <= _LARGEST_RESIDUAL * self._rhs.norm())
        except PETSc.Error:
            self.accurate = False
        self._rhs.set(0.0)

    def solve_leading(self, leading: Array) -> Array:
        self._rhs.array[self._turn[: len(leading)]] = leading
        self.back_substitute()
        return self._solution.array_r[self._turn]

    def back_substitute(self) -> None:
        self._lu.apply(self._rhs, self._solution)

    def close(self) -> None:
        self._lu.destroy()
        self._matrix.destroy()


def _turns(saddle: sp.csr_array, velocities: int) -> Indices:
    """When each unknown is eliminated: a pressure waits for a third of its velocities."""
    pattern = from_rows(MPI.COMM_SELF, saddle, saddle.shape[1])
    kind = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "qmd"
    turn = np.argsort(pattern.getOrdering(kind)[0].indices)
    pattern.destroy()
    Gt = saddle[velocities:, :velocities]
    in_turn = sp.csr_array((Gt.data, turn[Gt.indices], Gt.indptr)).sorted_indices()
    third = in_turn.indices[Gt.indptr[:-1] + np.diff(Gt.indptr) // 3]
    turn = np.append(turn[:velocities], np.maximum(turn[velocities:], third + 0.5))
    return np.argsort(np.argsort(turn, kind="stable"))
