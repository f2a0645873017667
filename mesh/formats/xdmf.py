"""XDMF files as DOLFINx, legacy FEniCS and meshio write them.

meshio reads only one grid per file, and DOLFINx keeps its tags in further grids. DOLFINx's own
reader has to be told the grids' names.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from stillwake.core.errors import InputError
from stillwake.mesh.formats.xdmf_document import Cells, Document, name_of
from stillwake.mesh.planar import Indices, Points
from stillwake.mesh.raw import (
    RawMesh,
    check_listed,
    corners_in_turn,
    corners_of,
    groups_from_markers,
    listing,
    region_notes,
    unused_notes,
)
from stillwake.mesh.triangulation import EdgeGroup

_ONE_MESH = "Write one whole mesh and its tags to a file."


def read_xdmf(path: Path, points: NDArray[np.float64] | None = None) -> RawMesh:
    """`points` are those of the mesh, for a file of tags that has none of its own."""
    document = Document(path)
    grids = [(grid, document.cells(grid)) for grid in document.grids()]
    main_grid, main_cells = next(((g, cells) for g, cells in grids if _surface(cells)), grids[0])
    own_points = document.points(main_grid)
    if own_points is not None:
        points = own_points
    if points is None:
        raise InputError("the file has no points. Name the mesh's own file; this may be its tags.")

    surface = _surface(main_cells)
    groups: list[EdgeGroup] = []
    notes: list[str] = []
    for grid, cells in grids:
        lines = [cells[kind] for kind in ("polyline", "edge_3") if kind in cells]
        grid_points = document.points(grid) if lines or _surface(cells) else None
        if grid_points is not None and np.array_equal(grid_points, points):
            grid_points = None
        if grid is not main_grid:
            for block in _surface(cells):
                _check_same_mesh(grid, _renumbered(corners_of(block), grid_points, points), surface)
        # A field on the cells may be stored in any way, and is then only named as unused.
        with suppress(ValueError, LookupError):
            notes += _region_notes(cells, document.markers(grid))
        markers = document.markers(grid) if lines else {}
        if lines and markers:
            edges = _renumbered(
                np.vstack([nodes[:, :2] for _, nodes in lines]), grid_points, points
            )
            values = _only(markers)[np.concatenate([rows for rows, _ in lines])]
            found, remarks = groups_from_markers(edges, values)
            groups += found
            notes += remarks
        elif lines:
            notes.append(
                f"the edges of the grid {name_of(grid)} carry no whole numbers as cell data, so "
                "they make no group."
            )
    notes += unused_notes(document.unused_parts()) + _shared_number_notes(groups)
    surface = [corners_in_turn(points, block) for block in surface]
    return RawMesh(points, surface, _merged(groups), tuple(dict.fromkeys(notes)))


def _surface(cells: dict[str, Cells]) -> list[Indices]:
    return [nodes for kind, (_, nodes) in cells.items() if kind.startswith(("tri", "quad"))]


def _renumbered(nodes: Indices, own: Points | None, common: Points) -> Indices:
    if own is None or not nodes.size:
        return nodes
    check_listed(nodes, len(own))
    distance, nearest = KDTree(common[:, :2]).query(own[nodes, :2])
    if distance.max() > 1e-6 * np.ptp(common):
        raise InputError(f"the file holds several meshes. {_ONE_MESH}")
    return nearest


def _check_same_mesh(grid: Element, corners: Indices, surface: list[Indices]) -> None:
    """A later grid of cells may tag those of the first, or carry a field on them."""
    known = {frozenset(cell) for block in surface for cell in corners_of(block).tolist()}
    if not known.issuperset(map(frozenset, corners.tolist())):
        raise InputError(
            f"the file holds several meshes: the grid {name_of(grid)} has cells that the first "
            f"lacks. {_ONE_MESH}"
        )


def _only(markers: dict[str, NDArray]) -> NDArray:
    if len(markers) > 1:
        raise InputError(
            f"its edges carry several sets of tags ({listing(markers)}). "
            "Write only the one that marks the boundaries."
        )
    return next(iter(markers.values()))


def _region_notes(cells: dict[str, Cells], markers: dict[str, NDArray]) -> list[str]:
    rows = [rows for kind, (rows, _) in cells.items() if kind.startswith(("tri", "quad"))]
    sets = [values[np.concatenate(rows)] for values in markers.values()] if rows else []
    return [note for values in sets for note in region_notes(map(int, np.unique(values)))]


def _shared_number_notes(groups: list[EdgeGroup]) -> tuple[str, ...]:
    uses = Counter(group.number for group in groups if group.number)
    if not (shared := [number for number, count in uses.items() if count > 1]):
        return ()
    return (
        f"several grids use the edge tags {listing(shared)}, and each number makes one group. "
        "Give different boundaries different numbers.",
    )


def _merged(groups: list[EdgeGroup]) -> tuple[EdgeGroup, ...]:
    merged: dict[int | None, EdgeGroup] = {}
    for group in groups:
        known = merged.setdefault(group.number, group)
        if known is not group:
            merged[group.number] = replace(known, edges=np.vstack([known.edges, group.edges]))
    return tuple(merged.values())
