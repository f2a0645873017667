"""Lowers cells of order above 2 to order 2."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.raw import RawMesh, check_listed
from stillwake.mesh.triangulation import FacetGroup


class CellBlock(NamedTuple):
    """Each row: the corners in turn, `order - 1` evenly spaced nodes per edge, inner nodes."""

    corners: int
    order: int
    nodes: Indices


def node_counts(corners: int, order: int) -> tuple[int, int]:
    """Of a triangle or a quadrilateral, with and without its inner nodes."""
    return (order + 1) * (order + 2) // 2 if corners == 3 else (order + 1) ** 2, corners * order


def solid_node_counts(corners: int, order: int) -> tuple[int, int]:
    """Of a prism or a hexahedron, with all its nodes and with those on its edges alone."""
    whole, on_rim = node_counts(corners // 2, order)
    return whole * (order + 1), 2 * on_rim + corners // 2 * (order - 1)


def lowered_mesh(
    points: Array,
    blocks: Sequence[CellBlock],
    groups: Sequence[FacetGroup],
    notes: Sequence[str],
) -> RawMesh:
    """Each edge keeps its ends and its middle. Blocks of order 1 and 2 stay as they are."""
    cells = [block.nodes for block in blocks if block.order <= 2]
    high = [block for block in blocks if block.order > 2 and len(block.nodes)]
    if not high:
        return RawMesh(points, cells, tuple(groups), tuple(notes))
    # The node nearest to an edge's middle is moved there, and its neighbours agree on which.
    moved = points.copy()
    for corners, order, nodes in high:
        check_listed(nodes, len(points))
        starts = nodes[:, :corners, None]
        between = nodes[:, corners : corners * order].reshape(-1, corners, order - 1)
        along = np.concatenate([starts, between, np.roll(starts, -1, axis=1)], axis=2)
        middles = along[..., [order // 2, (order + 1) // 2]].min(axis=2)
        moved[middles] = _weights_at_middle(order) @ points[along]
        cells.append(np.hstack([nodes[:, :corners], middles]))
    note = (
        f"cells of order {max(block.order for block in high)} were lowered to order 2: each edge "
        "keeps its ends and its middle."
    )
    return RawMesh(moved, cells, tuple(groups), (*notes, note))


def _weights_at_middle(order: int) -> Array:
    """The Lagrange polynomials of the nodes 0, 1, ..., order, at order / 2."""
    nodes = range(order + 1)
    return np.array([np.prod([(order / 2 - j) / (i - j) for j in nodes if j != i]) for i in nodes])
