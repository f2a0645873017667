"""The order in which a sparse matrix is eliminated: its fronts, and each rank's share of them."""

import ctypes
import heapq
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Indices
from stillwake.core.runtime.petsc import MPI
from stillwake.core.sparse import from_rows

SHARED = -1
"""In the place of a front's rank: every rank eliminates it."""
# Narrow blocks of pivots stay well conditioned, and their inverses cheap.
_MOST_PIVOTS = 64
_FREE_ZEROS = 200


@dataclass(frozen=True, eq=False)
class Fronts:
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

    def only(self, chosen: Indices) -> "Fronts":
        """These fronts in this order, numbered anew. They must include all that they change."""
        unknowns, borders = (_spans(starts, chosen) for starts in (self.first, self.border_start))
        renumbered = np.empty(len(self.rows), np.int32)
        renumbered[unknowns] = np.arange(len(unknowns))
        first, border_start = (
            _starts(np.diff(starts)[chosen]) for starts in (self.first, self.border_start)
        )
        return Fronts(self.rows[unknowns], first, border_start, renumbered[self.border[borders]])


def find_fronts(pattern: sp.csr_array, library: ctypes.CDLL) -> Fronts:
    """By nested dissection. No pivot is sought outside its own front."""
    size, lacks_diagonal = pattern.shape[0], ~pattern.diagonal()
    graph = sp.csr_array(pattern + pattern.T + sp.eye_array(size, dtype=bool))
    order = _with_late_constraints(graph, _dissected(graph), lacks_diagonal)
    ordered = _permuted(graph, order)
    leaders, work = np.empty(size, np.int64), np.empty(5 * size, np.int64)
    starts, columns = ordered.indptr.astype(np.int32), ordered.indices.astype(np.int32)
    library.find_leaders(
        ctypes.c_int64(size),
        starts.ctypes,
        columns.ctypes,
        ctypes.c_int64(_FREE_ZEROS),
        leaders.ctypes,
        work.ctypes,
    )
    order = order[np.argsort(leaders, kind="stable")]
    widths = np.unique(leaders, return_counts=True)[1]
    parts = -(-widths // _MOST_PIVOTS)
    part, whole = _spans(_starts(parts), np.arange(len(parts))), np.repeat(widths, parts)
    part -= np.repeat(_starts(parts)[:-1], parts)
    first = np.repeat(_starts(widths)[:-1], parts) + whole * part // np.repeat(parts, parts)
    first = np.append(first, size)
    borders = _borders(_permuted(graph, order), first)
    return Fronts(order, first, _starts(list(map(len, borders))), np.concatenate(borders))


def share_out(fronts: Fronts, ranks: int) -> tuple[Indices, float]:
    """Each front's rank or `SHARED`, and how many times faster than one rank that is.

    Whole subtrees go to the ranks. The heaviest is split for as long as that may help.
    """
    count, entries = len(fronts.widths), fronts.entries
    parents = np.full(count, count)
    has_border = np.diff(fronts.border_start) > 0
    parents[has_border] = fronts.front_of[fronts.border[fronts.border_start[:-1][has_border]]]
    weights = [*entries.tolist(), 0]
    children: list[list[int]] = [[] for _ in weights]
    for front, parent in enumerate(parents.tolist()):
        weights[parent] += weights[front]
        children[parent].append(front)
    roots, shared, best, least = children[count], 0, {}, np.inf
    while roots and shared + (weights[count] - shared) / ranks < 0.99 * least:
        roots = sorted(roots, key=lambda front: -weights[front])
        loads, given = [(0, rank) for rank in range(ranks)], {}
        for root in roots:
            load, given[root] = loads[0]
            heapq.heapreplace(loads, (load + weights[root], given[root]))
        if (longest := shared + max(loads)[0]) < least:
            best, least = given, longest
        shared, roots = shared + int(entries[roots[0]]), roots[1:] + children[roots[0]]
    owners = np.full(count + 1, SHARED)
    for front in reversed(range(count)):
        owners[front] = best.get(front, owners[parents[front]])
    return owners[:count], weights[count] / least


def _dissected(graph: sp.csr_array) -> Indices:
    matrix = from_rows(MPI.COMM_SELF, graph.astype(float), graph.shape[1])
    order = matrix.getOrdering("metisnd")[0].indices.astype(np.int64)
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
    rows, turn = graph[order], np.argsort(order).astype(np.int32)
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
