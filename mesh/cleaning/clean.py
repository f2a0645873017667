"""From a file's raw arrays to a valid Triangulation, or to the reason why there is none."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.boundaries.tagging import with_groups
from stillwake.mesh.cleaning.curving import untangled
from stillwake.mesh.cleaning.solids import checked_solid, with_free_corners
from stillwake.mesh.cleaning.splitting import split_quadrilaterals
from stillwake.mesh.planar import Indices, Points, cross, place
from stillwake.mesh.raw import RawMesh, check_listed, corners_of
from stillwake.mesh.simplices import EDGES, FACETS, MIRRORED
from stillwake.mesh.triangulation import Triangulation, facet_numbers, with_mid_edge_nodes

# Relative to the local edge length.
_COINCIDENT = 1e-5
_MEND_CRACK = (
    "Make neighbouring surfaces share their curves and nodes (in gmsh, Coherence or "
    "BooleanFragments), and give a plate some thickness."
)


def clean(raw: RawMesh) -> Triangulation:
    """Keep the used points in the file's order; new mid-edge nodes follow them."""
    blocks, notes = _unique_cells(raw), list(raw.notes)
    used = np.unique(np.concatenate([block.ravel() for block in blocks]))
    renumbered = np.full(len(raw.points), -1)
    renumbered[used] = np.arange(len(used))
    points, blocks = raw.points[used].astype(np.float64), [renumbered[block] for block in blocks]
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is not a finite number")
    if not raw.volumes:
        if split := sum(len(block) for block in blocks if corners_of(block).shape[1] == 4):
            notes.append(f"{split} quadrilaterals were split into triangles.")
        points, blocks = split_quadrilaterals(_in_plane(points), blocks)
    elif points.shape[1] != 3:
        raise ValueError("its tetrahedra have points of two coordinates")
    points, cells = with_mid_edge_nodes(points, blocks)
    mesh = Triangulation(points, _oriented(points, cells), (), tuple(notes))
    _check_overlaps(mesh)
    if raw.volumes:
        mesh = with_free_corners(checked_solid(mesh, _MEND_CRACK))
    else:
        _check_cracks(mesh := untangled(mesh))
    _check_connected(mesh)
    groups = [replace(group, facets=renumbered[group.facets]) for group in raw.groups]
    return with_groups(mesh, groups)


def _unique_cells(raw: RawMesh) -> list[Indices]:
    """One block for each number of nodes. gmsh repeats a cell for each of its groups."""
    given, blocks = raw.volumes or raw.cells, []
    for nodes in (*given, *(group.facets for group in raw.groups)):
        check_listed(nodes, len(raw.points))
    for width in sorted({block.shape[1] for block in given if len(block)}):
        cells = np.vstack([block for block in given if block.shape[1] == width])
        corners = cells[:, :4] if raw.volumes else corners_of(cells)
        _, first = np.unique(np.sort(corners, axis=1), axis=0, return_index=True)
        blocks.append(cells[np.sort(first)])
    if not blocks:
        raise InputError(
            "the mesh has no triangles, quadrilaterals or tetrahedra. If gmsh made it, a Physical "
            "Surface is probably missing: gmsh saves only the elements of physical groups. Add one "
            "for the fluid, and mesh in 2D."
        )
    return blocks


def _in_plane(points: Points) -> Points:
    extent = np.ptp(points, axis=0)
    if points.shape[1] == 3 and extent[2] > 1e-7 * extent.max():
        raise InputError(
            f"the mesh is a surface in 3D: z runs from {points[:, 2].min():.6g} to "
            f"{points[:, 2].max():.6g}. Draw a 2D flow at one constant z. For a 3D flow, add a "
            "Physical Volume for the fluid, and mesh in 3D."
        )
    return np.ascontiguousarray(points[:, :2])


def _oriented(points: Points, cells: Indices) -> Indices:
    dimension = points.shape[1]
    corners = points[cells[:, : dimension + 1]]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1])
    squares = np.sum(np.diff(corners[:, EDGES[dimension]], axis=2) ** 2, axis=(1, 2, 3))
    flat = np.abs(volumes) <= 1e-10 * squares ** (dimension / 2)
    if flat.any():
        raise InputError(
            f"the cell at {place(corners[flat][0])} is degenerate: it has no "
            f"{'area' if dimension == 2 else 'volume'}. "
            "Look for repeated points or overlapping curves there, and mesh again."
        )
    return np.where(volumes[:, None] > 0, cells, cells[:, MIRRORED[dimension]])


def _check_overlaps(mesh: Triangulation) -> None:
    """Neighbouring cells that are oriented alike turn their common facet in opposite ways."""
    dimension = mesh.dimension
    facets = mesh.cells[:, FACETS[dimension][:, :dimension]].reshape(-1, dimension)
    swaps = sum(facets[:, i] > facets[:, j] for i, j in combinations(range(dimension), 2))
    keys = 2 * facet_numbers(facets) + swaps % 2
    _, first, uses = np.unique(keys, return_index=True, return_counts=True)
    if uses.max() > 1:
        raise InputError(
            f"cells overlap at {place(mesh.points[facets[first[uses.argmax()]]])}: a cell is "
            "inverted, or two regions cover the same place. Mesh the fluid once."
        )


def _check_cracks(mesh: Triangulation) -> None:
    """A crack shows as outer edges that touch a node which is not their own."""
    edges = mesh.boundary_facets()
    start, end, middle = mesh.points[edges.T]
    lengths = np.linalg.norm(end - start, axis=1)
    nodes = np.unique(edges)
    nearby = KDTree(mesh.points[nodes]).query_ball_point(middle, lengths)
    edge = np.repeat(np.arange(len(edges)), [len(found) for found in nearby])
    node = nodes[np.concatenate(list(nearby)).astype(np.int64)]
    foreign = (edges[edge] != node[:, None]).all(axis=1)
    edge, position = edge[foreign], mesh.points[node[foreign]]
    # Where a boundary layer meets another boundary, distinct nodes are very close.
    shortest = np.full(len(mesh.points), np.inf)
    np.minimum.at(shortest, edges, lengths[:, None])
    tolerance = np.minimum(_COINCIDENT * lengths[edge], 0.1 * shortest[node[foreign]])

    gaps = np.linalg.norm(mesh.points[edges[edge]] - position[:, None], axis=2)
    duplicate = gaps.min(axis=1) <= tolerance
    if duplicate.any():
        raise InputError(
            f"unmerged duplicate nodes crack the mesh at {place(position[duplicate][0])}. "
            + _MEND_CRACK
        )
    chord, offset = (end - start)[edge], position - start[edge]
    fraction = np.clip((offset * chord).sum(axis=1) / lengths[edge] ** 2, 0, 1)
    straight = np.abs(cross(end - start, middle - start)) <= _COINCIDENT * lengths**2
    on_chord = np.linalg.norm(offset - fraction[:, None] * chord, axis=1) <= tolerance
    hanging = on_chord & straight[edge]
    if hanging.any():
        raise InputError(
            f"a hanging node cracks the mesh at {place(position[hanging][0])}. " + _MEND_CRACK
        )


def _check_connected(mesh: Triangulation) -> None:
    middles, count = mesh.cells[:, mesh.dimension + 1 :], len(mesh.points)
    links = (np.repeat(middles[:, 0], middles.shape[1] - 1), middles[:, 1:].ravel())
    graph = coo_array((np.ones(len(links[0])), links), shape=(count, count))
    piece = connected_components(graph, directed=False)[1][middles[:, 0]]
    pieces, first, sizes = np.unique(piece, return_index=True, return_counts=True)
    if len(pieces) > 1:
        smallest = mesh.points[mesh.corners[first[sizes.argmin()]]]
        raise InputError(
            f"the mesh falls into {len(pieces)} separate pieces, one of them at "
            f"{place(smallest)}. Cut each body out of the fluid, and save only the fluid (in "
            "gmsh, as the Physical Surface or Volume). Pieces of fluid must share their nodes."
        )
