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

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.formats.xdmf_document import Cells, Document, name_of
from stillwake.mesh.raw import (
    VTK_EDGES,
    RawMesh,
    SolidBlock,
    check_listed,
    corners_in_turn,
    corners_of,
    groups_from_markers,
    listing,
    region_notes,
    unused_notes,
)
from stillwake.mesh.triangulation import FacetGroup

_ONE_MESH = "Write one whole mesh and its tags to a file."


# By dimension: how the names of its kinds of cell start.
_KINDS = {1: ("polyline", "edge_3"), 2: ("tri", "quad"), 3: ("tet", "wedge", "hex")}


def read_xdmf(path: Path, mesh: RawMesh | None = None) -> RawMesh:
    """`mesh` is that to which a file of tags belongs, which may have no points of its own."""
    document = Document(path)
    grids = [(grid, document.cells(grid)) for grid in document.grids()]
    top = (
        3
        if (mesh and (mesh.volumes or mesh.solids)) or any(_of(cells, 3) for _, cells in grids)
        else 2
    )
    main_grid, main_cells = next(((g, cells) for g, cells in grids if _of(cells, top)), grids[0])
    points = document.points(main_grid)
    if points is None and mesh is None:
        raise InputError("the file has no points. Name the mesh's own file; this may be its tags.")
    points = mesh.points if points is None and mesh else np.asarray(points)

    blocks = [nodes for _, nodes in _of(main_cells, top)]
    groups: list[FacetGroup] = []
    notes: list[str] = []
    for grid, cells in grids:
        sides = _of(cells, top - 1)
        grid_points = document.points(grid) if sides or _of(cells, top) else None
        if grid_points is not None and np.array_equal(grid_points, points):
            grid_points = None
        if grid is not main_grid:
            known = [_corners(block, top) for block in blocks]
            for _, block in _of(cells, top):
                _check_same_mesh(
                    grid, _renumbered(_corners(block, top), grid_points, points, top), known
                )
        # A field on the cells may be stored in any way, and is then only named as unused.
        with suppress(ValueError, LookupError):
            notes += _region_notes(_of(cells, top), document.markers(grid))
        markers = document.markers(grid) if sides else {}
        if sides and markers:
            facets = np.vstack([nodes[:, :top] for _, nodes in sides])
            values = _only(markers)[np.concatenate([rows for rows, _ in sides])]
            found, remarks = groups_from_markers(
                _renumbered(facets, grid_points, points, top), values
            )
            groups += found
            notes += remarks
        elif sides:
            notes.append(
                f"the {'edges' if top == 2 else 'faces'} of the grid {name_of(grid)} carry no "
                "whole numbers as cell data, so they make no group."
            )
    notes += unused_notes(document.unused_parts()) + _shared_number_notes(groups)
    found = _merged(groups)
    remarks = tuple(dict.fromkeys(notes))
    if top == 3:
        solids = [_solid(block) for block in blocks if block.shape[1] not in (4, 10)]
        volumes = [block for block in blocks if block.shape[1] in (4, 10)]
        return RawMesh(points, [], found, remarks, volumes, solids=solids)
    return RawMesh(points, [corners_in_turn(points, block) for block in blocks], found, remarks)


def _of(cells: dict[str, Cells], dimension: int) -> list[Cells]:
    return [part for kind, part in cells.items() if kind.startswith(_KINDS[dimension])]


def _solid(nodes: Indices) -> SolidBlock:
    corners = 6 if nodes.shape[1] in (6, 15, 18) else 8
    return SolidBlock(corners, 1 if nodes.shape[1] == corners else 2, VTK_EDGES[corners], nodes)


def _corners(block: Indices, dimension: int) -> Indices:
    if dimension == 2:
        return corners_of(block)
    return block[:, : 4 if block.shape[1] in (4, 10) else _solid(block).corners]


def _renumbered(nodes: Indices, own: Array | None, common: Array, dimension: int) -> Indices:
    if own is None or not nodes.size:
        return nodes
    check_listed(nodes, len(own))
    distance, nearest = KDTree(common[:, :dimension]).query(own[nodes, :dimension])
    if distance.max() > 1e-6 * np.ptp(common):
        raise InputError(f"the file holds several meshes. {_ONE_MESH}")
    return nearest


def _check_same_mesh(grid: Element, corners: Indices, first: list[Indices]) -> None:
    """A later grid of cells may tag those of the first, or carry a field on them."""
    known = {frozenset(cell) for block in first for cell in block.tolist()}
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


def _region_notes(cells: list[Cells], markers: dict[str, NDArray]) -> list[str]:
    rows = [rows for rows, _ in cells]
    sets = [values[np.concatenate(rows)] for values in markers.values()] if rows else []
    return [note for values in sets for note in region_notes(map(int, np.unique(values)))]


def _shared_number_notes(groups: list[FacetGroup]) -> tuple[str, ...]:
    uses = Counter(group.number for group in groups if group.number)
    if not (shared := [number for number, count in uses.items() if count > 1]):
        return ()
    return (
        f"several grids use the edge tags {listing(shared)}, and each number makes one group. "
        "Give different boundaries different numbers.",
    )


def _merged(groups: list[FacetGroup]) -> tuple[FacetGroup, ...]:
    merged: dict[int | None, FacetGroup] = {}
    for group in groups:
        known = merged.setdefault(group.number, group)
        if known is not group:
            merged[group.number] = replace(known, facets=np.vstack([known.facets, group.facets]))
    return tuple(merged.values())
