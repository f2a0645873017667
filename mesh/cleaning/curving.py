"""Keeps curved triangles from turning inside out."""

from dataclasses import replace

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.planar import Indices, Points, cross, place
from stillwake.mesh.triangulation import Triangulation, among

_LATTICE = [(6 - i - j, i, j) for i in range(7) for j in range(7 - i)]
# Of the straight triangle's Jacobian. A cell that keeps less is so distorted that it is bent too.
_ROOMY = 0.3
# Ends the loop. Cells that grow by 2% a layer are 1e8 times thicker by then.
_MOST_LAYERS = 1000


def untangled(mesh: Triangulation) -> Triangulation:
    """The mesh as it is if no cell is inverted; else with inner edges bent to make room.

    Meshers curve only the edges on a wall, which then cut through the thin cells of a boundary
    layer. The bend is handed on from cell to cell, until one is thick enough to take it.
    Vertices, outer edges and tagged ones stay, so the domain does.
    """
    room = _least_jacobians(mesh.points, mesh.cells)
    if (room > 0).all():
        return mesh
    points, worst = mesh.points.copy(), mesh.cells[room.argmin(), :3]
    settled = np.zeros(len(points), dtype=bool)
    settled[mesh.boundary_facets()[:, 2]] = True
    edges = mesh.cell_facets()
    for group in mesh.groups:  # a tagged curve inside may be a wall too
        settled[edges[among(edges[:, :2], group.facets), 2]] = True
    for _ in range(_MOST_LAYERS):
        if not len(bent := _hand_on_bends(points, mesh.cells[room < _ROOMY], settled)):
            break
        settled[bent] = True
        changed = np.isin(mesh.cells[:, 3:], bent).any(axis=1)
        room[changed] = _least_jacobians(points, mesh.cells[changed])
    if (room <= 0).any():
        raise InputError(
            f"the curved cell at {place(points[worst])} is inverted. Refine along the curve "
            "there, or set Mesh.HighOrderOptimize = 2 in gmsh."
        )
    moved = np.count_nonzero((points != mesh.points).any(axis=1))
    note = (
        f"curved edges cut through thin cells, as at {place(points[worst])}, so {moved} inner "
        "edges were bent to follow them. The boundary is unchanged."
    )
    return replace(mesh, points=points, notes=(*mesh.notes, note))


def _hand_on_bends(points: Points, cells: Indices, settled: np.ndarray) -> Indices:
    """Bend the cells' free edges like their most curved one, in place. Returns their nodes."""
    middles, starts, ends = cells[:, 3:], points[cells[:, :3]], points[cells[:, [1, 2, 0]]]
    chords, straight = ends - starts, (starts + ends) / 2
    bends = points[middles] - straight
    sizes = np.linalg.norm(bends, axis=2)
    free = ~settled[middles]
    leading = ~free & (sizes > 0.1 * sizes.max(axis=1, keepdims=True))
    ready = leading.any(axis=1) & free.any(axis=1)
    if ready.any():
        sizes = sizes * leading
    else:  # what is left was curved away from the walls
        ready = free.any(axis=1)
    leader = np.arange(len(cells)), sizes.argmax(axis=1)
    # The whole cell is sheared by the leader's parabola, which leaves its Jacobian as it was.
    chord = chords[leader][:, None]
    shares = ((chords * chord).sum(axis=2) / (chord**2).sum(axis=2)) ** 2
    wanted = straight + shares[..., None] * bends[leader][:, None]
    moving = free & ready[:, None]
    points[middles[moving]] = wanted[moving]
    return middles[moving]


def _least_jacobians(points: Points, cells: Indices) -> Points:
    """Of each cell's quadratic map on a lattice, over that of the straight triangle."""
    v0, v1, v2, m01, m12, m20 = points[cells.T]
    # The map's derivatives are linear, so their values at the three vertices define them.
    along_01 = np.array([4 * m01 - 3 * v0 - v1, v0 + 3 * v1 - 4 * m01, v0 - v1 + 4 * (m12 - m20)])
    along_02 = np.array([4 * m20 - 3 * v0 - v2, v0 - v2 + 4 * (m12 - m01), v0 + 3 * v2 - 4 * m20])
    least = np.full(len(cells), np.inf)
    for weights in _LATTICE:
        jacobian = cross(np.tensordot(weights, along_01, 1), np.tensordot(weights, along_02, 1))
        least = np.minimum(least, jacobian)
    return least / (36 * cross(v1 - v0, v2 - v0))
