"""Keeps curved triangles from turning inside out."""

from dataclasses import replace

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.planar import place
from stillwake.mesh.simplices import least_jacobians
from stillwake.mesh.triangulation import Triangulation, among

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
    room = least_jacobians(mesh.points[mesh.cells])
    if (room > 0).all():
        return mesh
    points = mesh.points.copy()
    worst = mesh.cells[room.argmin(), :3]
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
        room[changed] = least_jacobians(points[mesh.cells[changed]])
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


def _hand_on_bends(points: Array, cells: Indices, settled: np.ndarray) -> Indices:
    """Bend the cells' free edges like their most curved one, in place. Returns their nodes."""
    middles = cells[:, 3:]
    starts = points[cells[:, :3]]
    ends = points[cells[:, [1, 2, 0]]]
    chords = ends - starts
    straight = (starts + ends) / 2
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
