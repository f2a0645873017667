"""From a file's raw arrays to a valid Triangulation, or to the reason why there is none."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from stillwake.core.errors import InputError
from stillwake.mesh.raw import RawMesh
from stillwake.mesh.triangulation import EdgeGroup, Triangulation

type Points = NDArray[np.float64]
type Indices = NDArray[np.int64]

_EDGES = [[0, 1], [1, 2], [2, 0]]
_REVERSED = [0, 2, 1, 5, 4, 3]
# Relative to the local edge length.
_COINCIDENT = 1e-5
_MEND_CRACK = (
    "Make neighbouring surfaces share their curves (in gmsh, Coherence or BooleanFragments), "
    "and give a plate some thickness."
)


def clean(raw: RawMesh) -> Triangulation:
    """Keep the used points in the file's order; new mid-edge nodes follow them."""
    cells = _unique_triangles(raw)
    used, cells = np.unique(cells, return_inverse=True)
    points = _in_plane(raw.points[used])
    if cells.shape[1] == 3:
        points, cells = _with_mid_edge_nodes(points, cells)
    mesh = Triangulation(points, _anticlockwise(points, cells), ())
    _check_curved_cells(mesh)
    _check_overlaps(mesh)
    _check_cracks(mesh)
    _check_connected(mesh)
    renumbered = np.full(len(raw.points), -1)
    renumbered[used] = np.arange(len(used))
    groups = [replace(group, edges=renumbered[group.edges]) for group in raw.groups]
    return _with_groups(mesh, groups)


def with_tags(mesh: Triangulation, tags: RawMesh) -> Triangulation:
    """Take the groups of another file. It may number points its own way, so match by position."""
    vertices = np.unique(mesh.cells[:, :3])
    tree = KDTree(mesh.points[vertices])
    known = _edge_keys(mesh.cells[:, _EDGES], len(mesh.points))
    groups = []
    for group in tags.groups:
        ends = tags.points[group.edges, :2]
        distance, nearest = tree.query(ends)
        edges = vertices[nearest]
        # Loose enough for coordinates that were rounded to single precision.
        close = distance.max(axis=1) <= 1e-2 * np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        matched = close & np.isin(_edge_keys(edges, len(mesh.points)), known)
        if not matched.all():
            raise InputError(
                f"the tagged edge at {_place(ends[~matched][0])} is not an edge of the mesh. "
                "Write the mesh and its tags again, together."
            )
        groups.append(replace(group, edges=edges))
    return _with_groups(mesh, groups)


def _with_groups(mesh: Triangulation, groups: list[EdgeGroup]) -> Triangulation:
    count = len(mesh.points)
    known = _edge_keys(mesh.cells[:, _EDGES], count)
    outer = _edge_keys(mesh.boundary_edges()[:, :2], count)
    kept = []
    for group in groups:
        keys, first = np.unique(_edge_keys(group.edges, count), return_index=True)
        # FEniCS users fill the interior with 0, and some leave their walls at it.
        edges = group.edges[first[np.isin(keys, outer if group.number == 0 else known)]]
        if len(edges):
            kept.append(replace(group, edges=edges))
    return replace(mesh, groups=tuple(kept))


def _edge_keys(edges: Indices, count: int) -> Indices:
    """One integer per edge, whichever its direction; negative if an end is."""
    return edges.min(axis=-1) * count + edges.max(axis=-1)


def _place(points: Points) -> str:
    x, y = np.atleast_2d(points).mean(axis=0)
    return f"({x:.6g}, {y:.6g})"


def _unique_triangles(raw: RawMesh) -> Indices:
    blocks = [block for block in raw.triangles if len(block)]
    if not blocks:
        raise InputError(
            "the mesh has no triangles. A Physical Surface is probably missing: gmsh saves only "
            "the elements of physical groups. Add one for the fluid, and mesh in 2D."
        )
    if len({block.shape[1] for block in blocks}) > 1:
        raise InputError("the mesh mixes triangles of order 1 and 2. Save it at one order.")
    cells = np.vstack(blocks)
    for indices in (cells, *(group.edges for group in raw.groups)):
        if ((indices < 0) | (indices >= len(raw.points))).any():
            raise ValueError("an element uses a node that is not listed")
    _, first = np.unique(np.sort(cells[:, :3], axis=1), axis=0, return_index=True)
    return cells[np.sort(first)]


def _in_plane(points: Points) -> Points:
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is not a finite number")
    extent = np.ptp(points, axis=0)
    if points.shape[1] == 3 and extent[2] > 1e-7 * extent.max():
        raise InputError(
            f"the mesh is a surface in 3D: z runs from {points[:, 2].min():.6g} to "
            f"{points[:, 2].max():.6g}. Draw it in the x-y plane, or at one constant z."
        )
    return np.ascontiguousarray(points[:, :2], dtype=np.float64)


def _with_mid_edge_nodes(points: Points, cells: Indices) -> tuple[Points, Indices]:
    keys, edge_of = np.unique(_edge_keys(cells[:, _EDGES], len(points)), return_inverse=True)
    start, end = np.divmod(keys, len(points))
    middles = (points[start] + points[end]) / 2
    return np.vstack([points, middles]), np.hstack([cells, len(points) + edge_of])


def _cross(first: Points, second: Points) -> Points:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _anticlockwise(points: Points, cells: Indices) -> Indices:
    corners = points[cells[:, :3]]
    sides = np.roll(corners, -1, axis=1) - corners
    doubled_area = _cross(sides[:, 0], sides[:, 1])
    flat = np.abs(doubled_area) <= 1e-10 * (sides**2).sum(axis=(1, 2))
    if flat.any():
        raise InputError(
            f"the triangle at {_place(corners[flat][0])} is degenerate: it has no area. "
            "Look for repeated points or overlapping curves there, and mesh again."
        )
    return np.where(doubled_area[:, None] > 0, cells, cells[:, _REVERSED])


def _check_curved_cells(mesh: Triangulation) -> None:
    """Sample the Jacobian of each cell's quadratic map on a lattice."""
    v0, v1, v2, m01, m12, m20 = mesh.points[mesh.cells.T]
    # The map's derivatives are linear, so their values at the three vertices define them.
    along_01 = np.array([4 * m01 - 3 * v0 - v1, v0 + 3 * v1 - 4 * m01, v0 - v1 + 4 * (m12 - m20)])
    along_02 = np.array([4 * m20 - 3 * v0 - v2, v0 - v2 + 4 * (m12 - m01), v0 + 3 * v2 - 4 * m20])
    for weights in [(6 - i - j, i, j) for i in range(7) for j in range(7 - i)]:
        jacobian = _cross(np.tensordot(weights, along_01, 1), np.tensordot(weights, along_02, 1))
        if (jacobian <= 0).any():
            raise InputError(
                f"the curved triangle at {_place(mesh.points[mesh.cells[jacobian.argmin(), :3]])} "
                "is inverted. Refine along the curve there, or set Mesh.HighOrderOptimize = 2 "
                "in gmsh."
            )


def _check_overlaps(mesh: Triangulation) -> None:
    """Neighbouring anticlockwise cells run along their common edge in opposite directions."""
    edges = mesh.cells[:, _EDGES].reshape(-1, 2)
    keys = edges[:, 0] * len(mesh.points) + edges[:, 1]
    _, first, uses = np.unique(keys, return_index=True, return_counts=True)
    if uses.max() > 1:
        raise InputError(
            f"triangles overlap at {_place(mesh.points[edges[first[uses.argmax()]]])}: a cell is "
            "inverted, or two surfaces cover the same area. Mesh the fluid once."
        )


def _check_cracks(mesh: Triangulation) -> None:
    """A crack shows as outer edges that touch a node which is not their own."""
    edges = mesh.boundary_edges()
    start, end, middle = mesh.points[edges.T]
    lengths = np.linalg.norm(end - start, axis=1)
    nodes = np.unique(edges)
    nearby = KDTree(mesh.points[nodes]).query_ball_point(middle, lengths)
    edge = np.repeat(np.arange(len(edges)), [len(found) for found in nearby])
    node = nodes[np.concatenate(list(nearby)).astype(np.int64)]
    foreign = (edges[edge] != node[:, None]).all(axis=1)
    edge, position = edge[foreign], mesh.points[node[foreign]]
    tolerance = _COINCIDENT * lengths[edge]

    gaps = np.linalg.norm(mesh.points[edges[edge]] - position[:, None], axis=2)
    duplicate = gaps.min(axis=1) <= tolerance
    if duplicate.any():
        raise InputError(
            f"unmerged duplicate nodes crack the mesh at {_place(position[duplicate][0])}. "
            + _MEND_CRACK
        )
    chord, offset = (end - start)[edge], position - start[edge]
    fraction = np.clip((offset * chord).sum(axis=1) / lengths[edge] ** 2, 0, 1)
    straight = np.abs(_cross(end - start, middle - start)) <= _COINCIDENT * lengths**2
    on_chord = np.linalg.norm(offset - fraction[:, None] * chord, axis=1) <= tolerance
    hanging = on_chord & straight[edge]
    if hanging.any():
        raise InputError(
            f"a hanging node cracks the mesh at {_place(position[hanging][0])}. " + _MEND_CRACK
        )


def _check_connected(mesh: Triangulation) -> None:
    middles, count = mesh.cells[:, 3:], len(mesh.points)
    links = (np.repeat(middles[:, 0], 2), middles[:, 1:].ravel())
    graph = coo_array((np.ones(len(links[0])), links), shape=(count, count))
    piece = connected_components(graph, directed=False)[1][middles[:, 0]]
    pieces, first, sizes = np.unique(piece, return_index=True, return_counts=True)
    if len(pieces) > 1:
        smallest = mesh.points[mesh.cells[first[sizes.argmin()], :3]]
        raise InputError(
            f"the mesh falls into {len(pieces)} separate pieces, one of them at "
            f"{_place(smallest)}. Cut each body out of the fluid's surface, and put only the "
            "fluid in a Physical Surface."
        )
