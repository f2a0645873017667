"""What a mesh of tetrahedra needs beyond the checks that it shares with triangles."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.mesh.planar import place
from stillwake.mesh.simplices import FACETS, lattice, node_places, shapes, slopes
from stillwake.mesh.triangulation import Triangulation, facet_numbers

# Relative to the local edge length.
_COINCIDENT = 1e-5


def least_jacobians(mesh: Triangulation) -> Array:
    """Of each cell's quadratic map on a lattice, over that of the straight tetrahedron."""
    nodes, least = mesh.points[mesh.cells], np.full(len(mesh.cells), np.inf)
    for derivatives in slopes(lattice(3, 4)):
        a, b, c = np.einsum("ar,kax->rkx", derivatives, nodes, optimize=True)
        least = np.minimum(least, np.sum(np.cross(a, b) * c, axis=1))
    return least / np.linalg.det(nodes[:, 1:4] - nodes[:, :1])


def checked_solid(mesh: Triangulation, mend_crack: str) -> Triangulation:
    """The mesh, unless a curved cell is inverted, or the mesh has a crack."""
    if (room := least_jacobians(mesh)).min() <= 0:
        raise InputError(
            f"the curved cell at {place(mesh.points[mesh.corners[room.argmin()]])} is inverted. "
            "Refine the surface there, or set Mesh.HighOrderOptimize = 2 in gmsh."
        )
    faces = mesh.boundary_facets()
    corners = mesh.points[faces[:, :3]]
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    nodes, first = np.unique(faces, return_index=True)
    gaps = KDTree(mesh.points[nodes]).query(mesh.points[nodes], 2)[0][:, 1]
    if (twins := gaps <= _COINCIDENT * shortest[first // faces.shape[1]]).any():
        where = place(mesh.points[nodes[twins][0]])
        raise InputError(f"unmerged duplicate nodes crack the mesh at {where}. {mend_crack}")
    return mesh


def with_free_corners(mesh: Triangulation) -> Triangulation:
    """A cell with three outer faces has no free velocity that could set its corner's pressure.

    So it is split in four around its centre, which keeps its faces.
    """
    numbers = facet_numbers(mesh.cells[:, FACETS[3][:, :3]].reshape(-1, 3))
    stuck = (np.bincount(numbers)[numbers] == 1).reshape(-1, 4).sum(axis=1) >= 3
    if not stuck.any():
        return mesh
    cells, centre = mesh.cells[stuck], np.full((1, 3), 0.25)
    # The centre, and then the middles of its edges to the four vertices.
    added = shapes(np.vstack([centre, (centre + node_places(3)[:4]) / 2])) @ mesh.points[cells]
    new = len(mesh.points) + np.arange(5 * len(cells)).reshape(-1, 5)
    parts = [
        np.hstack([cells[:, face[:3]], new[:, :1], cells[:, face[3:]], new[:, 1 + face[:3]]])
        for face in FACETS[3]
    ]
    note = f"{len(cells)} tetrahedra in corners had no inner edge, and were split in four."
    return replace(
        mesh,
        points=np.vstack([mesh.points, *added]),
        cells=np.vstack([mesh.cells[~stuck], *parts]),
        notes=(*mesh.notes, note),
    )
