"""From a file's raw arrays to a valid Triangulation, or to the reason why there is none."""

from dataclasses import replace

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.boundaries.tagging import with_groups
from stillwake.mesh.cleaning.cracks import check_cracks, with_slits_closed
from stillwake.mesh.cleaning.curving import untangled
from stillwake.mesh.cleaning.quadrilaterals import split_quadrilaterals
from stillwake.mesh.cleaning.tetrahedra import check_inversion, with_free_corners
from stillwake.mesh.planar import place
from stillwake.mesh.raw import RawMesh, check_listed, corners_of
from stillwake.mesh.simplices import MIRRORED, ROUND_OFF
from stillwake.mesh.triangulation import (
    Triangulation,
    connected_pieces,
    oriented_numbers,
    with_mid_edge_nodes,
)

# Of the volume that the edges at a corner would span at right angles. Slivers that a mesher leaves
# on a straight side lie below it, and the sheared cells of a boundary layer above.
_DEGENERATE = 1e-11


def clean(raw: RawMesh, tags_follow: bool = False) -> Triangulation:
    """Keep the used points in the file's order; new mid-edge nodes follow them.

    If `tags_follow` from another file, a slit need not be tagged yet.
    """
    blocks = _unique_cells(raw)
    notes = list(raw.notes)
    used = np.unique(np.concatenate([block.ravel() for block in blocks]))
    renumbered = np.full(len(raw.points), -1)
    renumbered[used] = np.arange(len(used))
    points = raw.points[used].astype(np.float64)
    blocks = [renumbered[block] for block in blocks]
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is not a finite number")
    if not raw.volumes:
        if split := sum(len(block) for block in blocks if corners_of(block).shape[1] == 4):
            notes.append(f"{split} quadrilaterals were split into triangles.")
        points, blocks = split_quadrilaterals(_in_plane(points), blocks)
    elif points.shape[1] != 3:
        raise ValueError("its tetrahedra have points of two coordinates")
    points, cells = with_mid_edge_nodes(points, blocks)
    groups = tuple(replace(group, facets=renumbered[group.facets]) for group in raw.groups)
    cells = _oriented(points, cells)
    mesh = Triangulation(points, cells, groups, tuple(notes), renumbered[raw.slits])
    mesh = with_slits_closed(mesh, untagged_too=tags_follow)
    _check_overlaps(mesh)
    if raw.volumes:
        check_inversion(mesh)
    mesh = with_free_corners(mesh) if raw.volumes else untangled(mesh)
    check_cracks(mesh)
    _check_connected(mesh)
    return with_groups(mesh, mesh.groups)


def _unique_cells(raw: RawMesh) -> list[Indices]:
    """One block for each number of nodes. gmsh repeats a cell for each of its groups."""
    given = raw.volumes or raw.cells
    blocks = []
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


def _in_plane(points: Array) -> Array:
    extent = np.ptp(points, axis=0)
    if points.shape[1] == 3 and extent[2] > 1e-7 * extent.max():
        raise InputError(
            f"the mesh is a surface in 3D: z runs from {points[:, 2].min():.6g} to "
            f"{points[:, 2].max():.6g}. Draw a 2D flow at one constant z. For a 3D flow, add a "
            "Physical Volume for the fluid, and mesh in 3D."
        )
    return np.ascontiguousarray(points[:, :2])


def _oriented(points: Array, cells: Indices) -> Indices:
    dimension = points.shape[1]
    corners = points[cells[:, : dimension + 1]]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1])
    # However thin a sound cell is, the edges at one of its corners point in different directions.
    lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
    lengths = np.sort(lengths, axis=2)[..., 1:]
    flat = np.abs(volumes) <= _DEGENERATE * lengths.prod(axis=2).min(axis=1)
    # Nor is it thinner than the rounding of its coordinates.
    flat |= lengths.min(axis=(1, 2)) <= ROUND_OFF * np.abs(corners).max(axis=(1, 2))
    if flat.any():
        raise InputError(
            f"the cell at {place(corners[flat][0])} is degenerate: it has no "
            f"{'area' if dimension == 2 else 'volume'}. "
            "Look for repeated points or overlapping curves there, and mesh again."
        )
    return np.where(volumes[:, None] > 0, cells, cells[:, MIRRORED[dimension]])


def _check_overlaps(mesh: Triangulation) -> None:
    """Neighbouring cells that are oriented alike turn their common facet in opposite ways."""
    facets = mesh.cell_facets()[:, : mesh.dimension]
    _, first, uses = np.unique(oriented_numbers(facets), return_index=True, return_counts=True)
    if uses.max() > 1:
        raise InputError(
            f"cells overlap at {place(mesh.points[facets[first[uses.argmax()]]])}: a cell is "
            "inverted, or two regions cover the same place. Mesh the fluid once."
        )


def _check_connected(mesh: Triangulation) -> None:
    piece = connected_pieces(mesh.cells[:, mesh.dimension + 1 :])
    pieces, first, sizes = np.unique(piece, return_index=True, return_counts=True)
    if len(pieces) > 1:
        smallest = mesh.points[mesh.corners[first[sizes.argmin()]]]
        raise InputError(
            f"the mesh falls into {len(pieces)} separate pieces, one of them at "
            f"{place(smallest)}. Cut each body out of the fluid, and save only the fluid (in "
            "gmsh, as the Physical Surface or Volume). Pieces of fluid must share their nodes."
        )
