"""Periodic fields on a distributed mesh, where the nodes of a class may lie on different ranks."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from stillwake.core.blocks import Numbering
from stillwake.core.runtime.parallel import Array, Comm, Indices, total
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import from_rows, multiply, own_rows, transposed
from stillwake.mesh.boundaries.periodic import Periodicity


class Basis(Protocol):
    """This rank's part of P or R: a CSR matrix or a `SharedBasis`. All ranks join a product."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def T(self) -> "Basis": ...

    def __matmul__(self, X: np.ndarray) -> np.ndarray: ...

    def power(self, n: int) -> "Basis": ...

    def tocsr(self) -> "Basis": ...


class SharedBasis:
    """A `Basis` with columns that reach the rows of several ranks."""

    def __init__(self, comm: Comm, matrix: PETSc.Mat) -> None:
        self._comm = comm
        self.matrix = matrix
        self.shape = matrix.local_size

    @cached_property
    def T(self) -> "SharedBasis":
        return SharedBasis(self._comm, transposed(self.matrix))

    def __matmul__(self, X: np.ndarray) -> np.ndarray:
        return multiply(self.matrix, X)

    def power(self, n: int) -> "SharedBasis":
        rows = own_rows(self.matrix).power(n)
        return SharedBasis(self._comm, from_rows(self._comm, rows, self.shape[1]))

    def tocsr(self) -> "SharedBasis":
        return self


def distributed(comm: Comm, basis: Basis) -> PETSc.Mat:
    if isinstance(basis, SharedBasis):
        return basis.matrix
    return from_rows(comm, _among_all_columns(comm, basis), basis.shape[1])


class Ties:
    """The classes of periodic nodes among those of a numbering, with `width` values at each."""

    def __init__(self, periodicity: Periodicity, nodes: Numbering, width: int = 1) -> None:
        self._periodicity = periodicity
        self._comm = nodes.comm
        self._ids = nodes.ids
        self._width = width
        self._tied = np.flatnonzero(np.isin(nodes.ids, periodicity.nodes))
        self._classes = periodicity.classes[
            np.searchsorted(periodicity.nodes, nodes.ids[self._tied])
        ]

    def summed(self, by_node: np.ndarray) -> Array:
        """Each node of a class gets the sum of the rows of the class."""
        rows = np.array(by_node, float)
        if self._periodicity:
            sums = np.zeros((self._periodicity.classes.max() + 1, *rows.shape[1:]))
            np.add.at(sums, self._classes, rows[self._tied])
            rows[self._tied] = total(self._comm, sums)[self._classes]
        return rows

    def mean(self, field: Array, weights: np.ndarray | None = None) -> Array:
        """The periodic field nearest to one. It is zero in a class whose weights all are."""
        weights = np.ones(field.shape) if weights is None else weights
        sums, counts = (self.summed(x.reshape(-1, self._width)) for x in (weights * field, weights))
        return (sums / np.where(counts > 0, counts, 1.0)).reshape(field.shape)

    def basis(self, untied: sp.csr_array, keys: Indices) -> tuple[Basis, Indices]:
        """From one whose columns each lie at one node, and have these keys.

        The columns of a leader spread to its class, and the others' are dropped. They keep their
        unit length, so that the transpose still takes a field back to its coefficients.
        """
        if not self._periodicity:
            return untied, keys
        comm, width = self._comm, self._width
        leaders = self._periodicity.leaders(self._ids)
        leads = np.repeat(leaders == self._ids, width)
        kept = abs(untied).T @ ~leads == 0
        sizes = np.repeat(self.summed(np.ones(len(self._ids))), width)
        scaled = sp.diags_array(sizes**-0.5) @ untied[:, kept]
        own = _among_all_columns(comm, sp.csr_array(scaled))

        wanted = np.add.outer(width * leaders, np.arange(width)).ravel()
        offered = np.flatnonzero(leads & (sizes > 1))
        numbers, rows = zip(*comm.allgather((wanted[offered], own[offered])), strict=True)
        order = np.argsort(known := np.concatenate(numbers))
        sources = np.arange(len(leads))
        sources[~leads] = len(leads) + order[np.searchsorted(known[order], wanted[~leads])]
        tied = sp.vstack([own, *rows], "csr")[sources]
        if comm.size > 1:
            tied = SharedBasis(comm, from_rows(comm, tied, int(kept.sum())))
        return tied, keys[kept]


def _among_all_columns(comm: Comm, block: sp.csr_array) -> sp.csr_array:
    """This rank's rows of the block-diagonal matrix of which each rank has one block."""
    widths = comm.allgather(block.shape[1])
    columns = block.indices + sum(widths[: comm.rank])
    return sp.csr_array((block.data, columns, block.indptr), (block.shape[0], sum(widths)))
