"""What a mesh of tetrahedra needs beyond the checks that it shares with triangles."""

from dataclasses import replace

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.planar import place
from stillwake.mesh.simplices import FACETS, least_jacobians, node_places, shapes
from stillwake.mesh.triangulation import Triangulation, facet_numbers


def check_inversion(mesh: Triangulation) -> None:
    if (room := least_jacobians(mesh.points[mesh.cells])).min() <= 0:
        raise InputError(
            f"the curved cell at {place(mesh.points[mesh.corners[room.argmin()]])} is inverted. "
            "Refine the surface there, or set Mesh.HighOrderOptimize = 2 in gmsh."
        )


def with_free_corners(mesh: Triangulation) -> Triangulation:
    """A cell with three outer faces has no free velocity that could set its corner's pressure.

    So it is split in four around its centre, which keeps its faces.
    """
    numbers = facet_numbers(mesh.cell_facets()[:, :3])
    stuck = (np.bincount(numbers)[numbers] == 1).reshape(-1, 4).sum(axis=1) >= 3
    if not stuck.any():
        return mesh
    cells = mesh.cells[stuck]
    centre = np.full((1, 3), 0.25)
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
