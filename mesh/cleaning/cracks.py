"""Places where cells touch without sharing their nodes: a tagged slit, or else a mistake."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.planar import cross, place
from stillwake.mesh.triangulation import FacetGroup, Triangulation, among, components

# Of the local edge length: above the rounding of single precision, and below any gap that is meant.
_COINCIDENT = 1e-5
_FIX = (
    "Make neighbouring surfaces share their curves and nodes (in gmsh, Coherence or "
    "BooleanFragments). For a wall without thickness, tag it, and mesh its two faces alike."
)


def with_slits_closed(mesh: Triangulation, untagged_too: bool) -> Triangulation:
    """Tagged outer facets that lie on each other become one inner facet among the `slits`.

    So a wall that the file has cut open takes the same way as one that it has not.
    """
    outer = mesh.boundary_facets()
    vertices = outer[:, : mesh.dimension]
    nodes = mesh.points[outer]
    centres = nodes.mean(axis=1)
    nearest = KDTree(centres).query(centres, 2)[1]
    other = np.where(nearest[:, 0] == np.arange(len(outer)), nearest[:, 1], nearest[:, 0])
    gaps = np.linalg.norm(nodes[:, :, None] - nodes[other][:, None], axis=3)
    twinned = gaps.min(axis=2).max(axis=1) <= _COINCIDENT * _shortest_edges(mesh.points[vertices])
    if not untagged_too:
        tagged = among(vertices, np.vstack([vertices[:0], *(g.facets for g in mesh.groups)]))
        twinned &= tagged | tagged[other]
    if not twinned.any():
        return mesh
    partners = np.take_along_axis(outer[other], gaps.argmin(axis=2), axis=1)
    links = np.column_stack([outer[twinned].ravel(), partners[twinned].ravel()])
    merged = components(len(mesh.points), links)
    faces = vertices[twinned]

    def closed(group: FacetGroup) -> FacetGroup:
        # The order of a facet's vertices is all that will tell which face the group is on.
        own = among(faces, group.facets)
        facets = np.vstack([faces[own], group.facets[~among(group.facets, faces)]])
        return replace(group, facets=np.where(facets < 0, -1, merged[facets]))

    return replace(
        mesh,
        points=mesh.points[np.unique(merged, return_index=True)[1]],
        cells=merged[mesh.cells],
        groups=tuple(map(closed, mesh.groups)),
        slits=merged[np.vstack([mesh.slits.reshape(-1, mesh.dimension), faces])],
    )


def check_cracks(mesh: Triangulation) -> None:
    """A crack shows as outer facets that touch a node which is not their own."""
    outer = mesh.boundary_facets()
    # Where a boundary layer meets another boundary, distinct nodes are very close.
    shortest = np.full(len(mesh.points), np.inf)
    by_facet = _shortest_edges(mesh.points[outer[:, : mesh.dimension]])
    np.minimum.at(shortest, outer, by_facet[:, None])
    nodes = np.unique(outer)
    gaps = KDTree(mesh.points[nodes]).query(mesh.points[nodes], 2)[0][:, 1]
    if (duplicate := gaps <= _COINCIDENT * shortest[nodes]).any():
        where = place(mesh.points[nodes[duplicate][0]])
        raise InputError(f"unmerged duplicate nodes crack the mesh at {where}. {_FIX}")
    if mesh.dimension == 2:
        _check_hanging_nodes(mesh.points, outer, shortest)


def _shortest_edges(corners: Array) -> Array:
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)


def _check_hanging_nodes(points: Array, edges: Indices, shortest: Array) -> None:
    start, end, middle = points[edges.T]
    lengths = np.linalg.norm(end - start, axis=1)
    nodes = np.unique(edges)
    nearby = KDTree(points[nodes]).query_ball_point(middle, lengths)
    edge = np.repeat(np.arange(len(edges)), [len(found) for found in nearby])
    node = nodes[np.concatenate(list(nearby)).astype(np.int64)]
    chord = (end - start)[edge]
    offset = points[node] - start[edge]
    fraction = np.clip((offset * chord).sum(axis=1) / lengths[edge] ** 2, 0, 1)
    gaps = np.linalg.norm(offset - fraction[:, None] * chord, axis=1)
    on_chord = gaps <= np.minimum(_COINCIDENT * lengths[edge], 0.1 * shortest[node])
    straight = np.abs(cross(end - start, middle - start)) <= _COINCIDENT * lengths**2
    foreign = (edges[edge] != node[:, None]).all(axis=1)
    if (hanging := on_chord & straight[edge] & foreign).any():
        where = place(points[node[hanging][0]])
        raise InputError(f"a hanging node cracks the mesh at {where}. {_FIX}")
