"""Shares an assembly tree among threads: whole subtrees for each, and the top for all."""

import heapq
from dataclasses import dataclass

import numpy as np

from stillwake.core.runtime.parallel import Indices
from stillwake.core.runtime.threads import threads_worth
from stillwake.core.solvers.multifrontal.tree import AssemblyTree

# Waking a thread four times in a solve takes about as long as reading this many entries.
_ENTRIES_FOR_A_THREAD = 600_000


@dataclass(frozen=True, eq=False)
class SharedTree:
    """Thread t has the fronts starts[t]…starts[t + 1]. The top's come after the last thread's."""

    tree: AssemblyTree
    starts: list[int]

    @property
    def threads(self) -> int:
        return len(self.starts) - 1


def share_tree(tree: AssemblyTree) -> SharedTree:
    threads = threads_worth(int(tree.entries.sum()), _ENTRIES_FOR_A_THREAD)
    if threads == 1:
        return SharedTree(tree, [0, len(tree.widths)])
    owners = _owners(tree, threads)
    order = np.argsort(owners, kind="stable")
    starts = np.searchsorted(owners[order], np.arange(threads + 1))
    return SharedTree(tree.reordered(order), starts.tolist())


def _owners(tree: AssemblyTree, threads: int) -> Indices:
    """Each front's thread, or `threads` for the top (after Geist and Ng, 1989).

    The heaviest subtree gives its root to the top, for as long as that may shorten a solve.
    """
    entries = tree.entries.tolist()
    parents = tree.parents.tolist()
    weights = [*entries, 0]
    children: list[list[int]] = [[] for _ in weights]
    for front, parent in enumerate(parents):
        weights[parent] += weights[front]
        children[parent].append(front)
    roots = children[-1]
    top = 0
    best: dict[int, int] = {}
    shortest = np.inf
    # The search ends when even a perfect balance could not gain 1%.
    while roots and top + (weights[-1] - top) / threads < 0.99 * shortest:
        roots = sorted(roots, key=lambda front: -weights[front])
        given, heaviest = _dealt(roots, weights, threads)
        if top + heaviest < shortest:
            best = given
            shortest = top + heaviest
        top += entries[roots[0]]
        roots = roots[1:] + children[roots[0]]
    owners = np.full(len(weights), threads)
    for front in reversed(range(len(entries))):
        owners[front] = best.get(front, owners[parents[front]])
    return owners[:-1]


def _dealt(roots: list[int], weights: list[int], threads: int) -> tuple[dict[int, int], int]:
    """Each subtree in turn goes to the thread that has least. Also gives the largest load."""
    loads = [(0, thread) for thread in range(threads)]
    given = {}
    for root in roots:
        load, thread = loads[0]
        given[root] = thread
        heapq.heapreplace(loads, (load + weights[root], thread))
    return given, max(loads)[0]
