"""The assembly tree: the order in which a sparse matrix is eliminated, in dense fronts."""

import ctypes
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Indices
from stillwake.core.runtime.petsc import MPI, PETSc
from stillwake.core.sparse import from_rows

# Narrow blocks of pivots stay well conditioned, and their inverses cheap.
_MOST_PIVOTS = 64
# About what the bookkeeping of one more front costs in a solve, in entries of the factors.
_FREE_ZEROS = 200
# The best of a few separators saves a tenth of the work in 3D, and too little in 2D. An unknown has
# about 30 neighbours there, and 90 in 3D.
_TRIES_IN_3D = 3
_NEIGHBOURS_IN_3D = 50


@dataclass(frozen=True, eq=False)
class AssemblyTree:
    """Front f eliminates the unknowns first[f]…first[f + 1], which changes those of its border.

    `rows` has the matrix's row for each unknown. A border is sorted, and comes after its front.
    """

    rows: Indices
    first: Indices
    border_start: Indices
    border: np.ndarray

    @property
    def widths(self) -> Indices:
        return np.diff(self.first)

    @property
    def entries(self) -> Indices:
        """How many numbers the factors of each front take."""
        return self.widths * (self.widths + 2 * np.diff(self.border_start))

    @property
    def front_of(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.widths), dtype=np.int32), self.widths)

    @property
    def parents(self) -> Indices:
        """The first front that each one changes. A root has the number of fronts."""
        parents = np.full(len(self.widths), len(self.widths))
        has_border = np.diff(self.border_start) > 0
        parents[has_border] = self.front_of[self.border[self.border_start[:-1][has_border]]]
        return parents

    def reordered(self, order: Indices) -> "AssemblyTree":
        """With the fronts in another order, in which each still comes before its parent."""
        unknowns = _spans(self.first, order)
        renumbered = np.empty(len(self.rows), np.int32)
        renumbered[unknowns] = np.arange(len(unknowns))
        return AssemblyTree(
            self.rows[unknowns],
            _starts(self.widths[order]),
            _starts(np.diff(self.border_start)[order]),
            renumbered[self.border[_spans(self.border_start, order)]],
        )


def build_tree(pattern: sp.csr_array, library: ctypes.CDLL) -> AssemblyTree:
    """By nested dissection. No pivot is sought outside its own front."""
    size = pattern.shape[0]
    lacks_diagonal = ~pattern.diagonal()
    graph = sp.csr_array(pattern + pattern.T + sp.eye_array(size, dtype=bool))
    order = _with_late_constraints(graph, _dissected(graph), lacks_diagonal)
    ordered = _permuted(graph, order)
    leaders = np.empty(size, np.int64)
    work = np.empty(5 * size, np.int64)
    library.find_leaders(
        ctypes.c_int64(size),
        ordered.indptr.astype(np.int32).ctypes,
        ordered.indices.astype(np.int32).ctypes,
        ctypes.c_int64(_FREE_ZEROS),
        leaders.ctypes,
        work.ctypes,
    )
    order = order[np.lexsort((_first_neighbours(ordered, leaders), leaders))]
    # Each pressure stays in its front, since a third of its velocities were there or before it.
    order = _with_late_constraints(graph, order, lacks_diagonal)
    first = _narrow_fronts(np.unique(leaders, return_counts=True)[1])
    borders = _borders(_permuted(graph, order), first)
    return AssemblyTree(order, first, _starts(list(map(len, borders))), np.concatenate(borders))


def _first_neighbours(ordered: sp.csr_array, leaders: Indices) -> Indices:
    """The earliest front that touches each unknown.

    Sorted by it, the unknowns of a separator that one subtree changes lie side by side.
    """
    return np.minimum.reduceat(leaders[ordered.indices], ordered.indptr[:-1])


def _narrow_fronts(widths: Indices) -> Indices:
    """Where the fronts start, once those that are too wide are cut into equal parts."""
    parts = -(-widths // _MOST_PIVOTS)
    whole = np.repeat(np.arange(len(widths)), parts)
    part = np.arange(len(whole)) - _starts(parts)[whole]
    return np.append(_starts(widths)[whole] + widths[whole] * part // parts[whole], widths.sum())


def _dissected(graph: sp.csr_array) -> Indices:
    matrix = from_rows(MPI.COMM_SELF, graph.astype(float), graph.shape[1])
    matrix.setOptionsPrefix("stillwake_")
    options = PETSc.Options("stillwake_mat_ordering_metisnd_")
    options["nseps"] = _TRIES_IN_3D if graph.nnz > _NEIGHBOURS_IN_3D * graph.shape[0] else 1
    order = matrix.getOrdering("metisnd")[0].indices.astype(np.int64)
    del options["nseps"]
    matrix.destroy()
    return order


def _with_late_constraints(graph: sp.csr_array, order: Indices, constraints: np.ndarray) -> Indices:
    """A pressure has a pivot only once a third of the velocities that it acts on are gone."""
    turn = np.argsort(order).astype(float)
    rows = graph[np.flatnonzero(constraints)]
    in_turn = sp.csr_array((rows.data, turn[rows.indices].astype(int), rows.indptr), rows.shape)
    third = in_turn.sorted_indices().indices[rows.indptr[:-1] + np.diff(rows.indptr) // 3]
    turn[constraints] = np.maximum(turn[constraints], third + 0.5)
    return np.argsort(turn, kind="stable")


def _permuted(graph: sp.csr_array, order: Indices) -> sp.csr_array:
    """Its rows are not sorted."""
    rows = graph[order]
    turn = np.argsort(order).astype(np.int32)
    return sp.csr_array((rows.data, turn[rows.indices], rows.indptr), graph.shape)


def _borders(graph: sp.csr_array, first: Indices) -> list[np.ndarray]:
    inherited: list[list[np.ndarray]] = [[] for _ in first]
    borders = []
    for front, (start, stop) in enumerate(pairwise(first.tolist())):
        own = graph.indices[graph.indptr[start] : graph.indptr[stop]]
        touched = np.concatenate([own, *inherited[front]])
        touched = np.sort(touched[touched >= stop])
        border = touched[np.flatnonzero(np.diff(touched, prepend=-1))].astype(np.int32)
        borders.append(border)
        if len(border):
            inherited[first.searchsorted(border[0], "right") - 1].append(border)
    return borders


def _starts(lengths: Indices | list[int]) -> Indices:
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def _spans(starts: Indices, chosen: Indices) -> Indices:
    """The numbers starts[c]…starts[c + 1] for each chosen c, in a row."""
    lengths = np.diff(starts)[chosen]
    return np.repeat(starts[chosen] - _starts(lengths)[:-1], lengths) + np.arange(lengths.sum())
