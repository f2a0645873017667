"""Nodal fields of a whole mesh at points of one's own, such as the nodes of another mesh."""

from itertools import chain

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.simplices import barycentric, pulled_back, shapes
from stillwake.mesh.triangulation import Triangulation

# Bounds the memory of a batch to some 20 MB.
_POINTS_AT_ONCE = 20_000
# In cell widths, as far as a curved side may bulge past a straight one.
BULGE = 0.25
# In cell widths: the round-off of a point on a cell's side.
_INSIDE = 1e-9


def sampling_matrix(mesh: Triangulation, points: Array) -> tuple[sp.csr_array, Array]:
    """The matrix from nodal values to those at the points, and how deep each lies in its cell.

    The depth is the least barycentric coordinate. Where it is negative, the point lies outside the
    mesh, and takes the values of a place nearby.
    """
    corners = mesh.points[mesh.corners]
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    tree = KDTree(corners.mean(axis=1))
    cells = np.zeros(len(points), int)
    depths = np.full(len(points), -np.inf)
    for count in (8, 200):
        open_ = np.flatnonzero(depths < -_INSIDE)
        for part in np.array_split(open_, len(open_) * count // (8 * _POINTS_AT_ONCE) + 1):
            near = tree.query(points[part], min(count, len(corners)))[1]
            offsets = points[part, None] - corners[near, 0]
            inside = barycentric(np.einsum("pkx,pkxr->pkr", offsets, inverses[near])).min(axis=2)
            best = np.arange(len(part)), inside.argmax(axis=1)
            cells[part] = near[best]
            depths[part] = inside[best]
    nodes = mesh.cells[cells]
    close = depths > -BULGE
    places = np.einsum("px,pxr->pr", points - corners[cells, 0], inverses[cells])
    curved = pulled_back(mesh.points[nodes[close]], points[close])
    places[close] = np.where((curved > -2).all(axis=1, keepdims=True), curved, places[close])
    missed = np.flatnonzero(barycentric(places).min(axis=1) < -_INSIDE)
    found, holders, within = _in_curved_cells(mesh, points[missed])
    nodes[missed[found]] = mesh.cells[holders]
    places[missed[found]] = within
    weights = barycentric(places)
    depths = weights.min(axis=1)
    weights = weights.clip(min=-BULGE)
    values = shapes((weights / weights.sum(axis=1, keepdims=True))[:, 1:])
    starts = np.arange(len(points) + 1) * nodes.shape[1]
    matrix = sp.csr_array((values.ravel(), nodes.ravel(), starts), (len(points), len(mesh.points)))
    return matrix, depths


def _in_curved_cells(mesh: Triangulation, points: Array) -> tuple[Indices, Indices, Array]:
    """The points that some cell holds, those cells, and the reference coordinates there.

    Neither its centre nor its straight sides tell which thin cell of a curved layer that is.
    """
    nodes = mesh.points[mesh.cells]
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    reach = (0.5 + BULGE) * (high - low)
    nearby = KDTree(points).query_ball_point((low + high) / 2, reach.max(axis=1), p=np.inf)
    cells = np.repeat(np.arange(len(nodes)), [len(found) for found in nearby])
    which = np.fromiter(chain.from_iterable(nearby), np.int64)
    in_box = (np.abs(points[which] - (low + high)[cells] / 2) <= reach[cells]).all(axis=1)
    cells = cells[in_box]
    which = which[in_box]
    places = pulled_back(nodes[cells], points[which])
    depths = barycentric(places).min(axis=1)
    order = np.argsort(-depths, kind="stable")[: np.count_nonzero(depths > -BULGE)]
    deepest = order[np.unique(which[order], return_index=True)[1]]
    return which[deepest], cells[deepest], places[deepest]


def stray_boundary_point(mesh: Triangulation, other: Triangulation) -> Array | None:
    """A point on the boundary of one mesh that is not on the other's, within their cells' size."""
    if mesh.dimension != other.dimension:
        return mesh.points[0]
    for own, foreign in ((mesh, other), (other, mesh)):
        points = own.points[own.boundary_facets()].reshape(-1, mesh.dimension)
        if (stray := off_boundary(foreign, points)) is not None:
            return points[stray]
    return None


def off_boundary(mesh: Triangulation, points: Array) -> int | None:
    """Which point lies furthest from the mesh's boundary, if that is by over half a facet."""
    sides = mesh.points[mesh.boundary_facets()]
    sizes = np.ptp(sides, axis=1).max(axis=1)
    distances, nearest = KDTree(sides.reshape(-1, mesh.dimension)).query(points, 8)
    excess = (distances / sizes[nearest // sides.shape[1]]).min(axis=1)
    return int(excess.argmax()) if excess.max() > 0.5 else None
