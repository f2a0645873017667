"""Nodal fields of a whole mesh at points of one's own, such as the nodes of another mesh."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from stillwake.core.runtime.parallel import Array
from stillwake.mesh.simplices import barycentric, pulled_back, shapes
from stillwake.mesh.triangulation import Triangulation

_POINTS_AT_ONCE = 20_000
# In cell widths, as far as a curved side may bulge past a straight one.
_BULGE = 0.25


def sampling_matrix(mesh: Triangulation, points: Array) -> tuple[sp.csr_array, Array]:
    """The matrix from nodal values to those at the points, and how deep each lies in its cell.

    The depth is the least barycentric coordinate. Where it is negative, the point lies outside the
    mesh, and takes the values of a place nearby.
    """
    corners = mesh.points[mesh.corners]
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    tree = KDTree(corners.mean(axis=1))
    cells, depths = np.zeros(len(points), int), np.full(len(points), -np.inf)
    for count in (8, 200):
        open_ = np.flatnonzero(depths < -1e-9)
        for part in np.array_split(open_, len(open_) * count // (8 * _POINTS_AT_ONCE) + 1):
            near = tree.query(points[part], min(count, len(corners)))[1]
            offsets = points[part, None] - corners[near, 0]
            inside = barycentric(np.einsum("pkx,pkxr->pkr", offsets, inverses[near])).min(axis=2)
            best = np.arange(len(part)), inside.argmax(axis=1)
            cells[part], depths[part] = near[best], inside[best]
    nodes, close = mesh.cells[cells], depths > -_BULGE
    places = np.einsum("px,pxr->pr", points - corners[cells, 0], inverses[cells])
    curved = pulled_back(mesh.points[nodes[close]], points[close])
    places[close] = np.where((curved > -2).all(axis=1, keepdims=True), curved, places[close])
    weights = barycentric(places)
    depths, weights = weights.min(axis=1), weights.clip(min=-_BULGE)
    values = shapes((weights / weights.sum(axis=1, keepdims=True))[:, 1:])
    starts = np.arange(len(points) + 1) * nodes.shape[1]
    matrix = sp.csr_array((values.ravel(), nodes.ravel(), starts), (len(points), len(mesh.points)))
    return matrix, depths


def stray_boundary_point(mesh: Triangulation, other: Triangulation) -> Array | None:
    """A point on the boundary of one mesh that is not on the other's, within their cells' size."""
    if mesh.dimension != other.dimension:
        return mesh.points[0]
    for own, foreign in ((mesh, other), (other, mesh)):
        points, sides = own.points[own.boundary_facets()], foreign.points[foreign.boundary_facets()]
        points, sizes = points.reshape(-1, mesh.dimension), np.ptp(sides, axis=1).max(axis=1)
        distances, nearest = KDTree(sides.reshape(-1, mesh.dimension)).query(points, 8)
        excess = (distances / sizes[nearest // sides.shape[1]]).min(axis=1)
        if excess.max() > 0.5:
            return points[excess.argmax()]
    return None
