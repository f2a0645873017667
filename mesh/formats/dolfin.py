"""Legacy DOLFIN's XML meshes and facet markers.

meshio reads neither quadrilaterals, packed files nor any markers on edges, so it does not read a
user's file here.
"""

from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Indices
from stillwake.mesh.formats.content import numbers, read_xml, whole
from stillwake.mesh.planar import edge_keys, keys_used_once
from stillwake.mesh.raw import (
    RawMesh,
    corners_in_turn,
    corners_of,
    groups_from_markers,
    region_notes,
    unused_notes,
)

_OTHER_MESH = "the tags belong to another mesh. Write the mesh and its tags again, together."
# DOLFIN sorts a triangle's vertices, and gives an edge the local number of the opposite one.
_TRIANGLE_EDGES = [[1, 2], [0, 2], [0, 1]]
# Among a quadrilateral's corners in turn. Its versions have numbered the edges in three ways.
_QUADRILATERAL_EDGES = (
    [[0, 1], [3, 2], [0, 3], [1, 2]],
    [[0, 3], [1, 2], [0, 1], [3, 2]],
    [[2, 3], [1, 2], [0, 3], [0, 1]],
)


def read_dolfin(path: Path) -> RawMesh:
    meshes = list(read_xml(path).iter("mesh"))
    if not meshes:
        raise InputError("the file has no DOLFIN <mesh>. Name the mesh itself, not its markers.")
    if len(meshes) > 1:
        raise InputError("the file holds several meshes. Write one mesh and its tags to a file.")
    mesh = meshes[0]
    listed = _children(mesh, "cells")
    kinds = {cell.tag for cell in listed}
    if {mesh.get("celltype"), *kinds} & {"tetrahedron", "hexahedron"}:
        raise InputError("the mesh is 3D, which is not read from DOLFIN's XML. Write it as XDMF.")
    if len(kinds) > 1 or not kinds <= {"triangle", "quadrilateral"}:
        raise InputError(
            f"its cells are of the type {' and '.join(sorted(kinds))}. DOLFIN's format holds "
            "triangles or quadrilaterals; save a mixed mesh as .msh or .xdmf."
        )
    axes = "xyz" if mesh.get("dim") == "3" else "xy"
    points = _indexed_table(_children(mesh, "vertices"), *axes)
    keys = [f"v{corner}" for corner in range(4 if "quadrilateral" in kinds else 3)]
    cells = corners_in_turn(points, whole(_indexed_table(listed, *keys)))
    tags = _tags(mesh.findall("domains/mesh_value_collection"), RawMesh(points, [cells]))
    unused = unused_notes(f"<data> {entry.get('name', '')!r}" for entry in mesh.findall("data/*"))
    return RawMesh(points, [cells], tags.groups, tags.notes + unused)


def read_dolfin_tags(path: Path, mesh: RawMesh) -> RawMesh:
    return _tags(read_xml(path).iter(), mesh)


def _tags(elements: Iterable[Element], mesh: RawMesh) -> RawMesh:
    sets = [e for e in elements if e.find("entity") is not None or e.find("value") is not None]
    notes = unused_notes("the markers on vertices" for e in sets if e.get("dim") == "0")
    for regions in (e for e in sets if e.get("dim") == "2"):
        notes += region_notes(f"{n:g}" for n in np.unique(_table(list(regions), "value")))
    on_edges = [e for e in sets if e.get("dim") == "1"]
    if not on_edges:
        return RawMesh(mesh.points, notes=notes)
    if len(on_edges) > 1:
        raise InputError(
            "its edges carry several sets of tags. Write only the one that marks the boundaries."
        )
    blocks = [corners_of(block) for block in mesh.cells]
    if len({block.shape[1] for block in blocks}) > 1:
        raise InputError(f"DOLFIN has no meshes of mixed cells, so {_OTHER_MESH}")
    cells = np.vstack(blocks)
    if cells.shape[1] == 3:
        cell_edges = [np.sort(cells, axis=1)[:, _TRIANGLE_EDGES]]
    else:
        cell_edges = [np.sort(cells[:, local], axis=2) for local in _QUADRILATERAL_EDGES]
    locate = _edges_by_cell if on_edges[0].find("entity") is None else _edges_by_number
    readings, markers = locate(on_edges[0], cell_edges)
    outer = keys_used_once(edge_keys(cell_edges[0], len(mesh.points)))
    edges = _best_reading(readings, markers, outer, len(mesh.points))
    groups, remarks = groups_from_markers(edges, markers)
    return RawMesh(mesh.points, groups=groups, notes=notes + remarks)


def _children(mesh: Element, tag: str) -> list[Element]:
    children = mesh.findall(f"{tag}/*")
    size = sum(int(part.get("size", len(part))) for part in mesh.findall(tag))
    if size != len(children):
        raise ValueError(f"it lists {len(children)} {tag} where their size is {size}")
    return children


def _table(elements: list[Element], *keys: str) -> NDArray[np.float64]:
    try:
        words = [element.attrib[key] for element in elements for key in keys]
    except KeyError as key:
        raise ValueError(f"a <{elements[0].tag}> has no {key}") from None
    return numbers(words).reshape(-1, len(keys))


def _indexed_table(elements: list[Element], *keys: str) -> NDArray[np.float64]:
    table = _table(elements, "index", *keys)
    table = table[np.argsort(table[:, 0])]
    if not np.array_equal(table[:, 0], np.arange(len(table))):
        raise ValueError(f"its <{elements[0].tag}> indices do not run from 0 without gaps")
    return table[:, 1:]


def _edges_by_cell(collection: Element, cell_edges: list[Indices]) -> tuple[list[Indices], NDArray]:
    table = _table(collection.findall("value"), "cell_index", "local_entity", "value")
    places = whole(table[:, :2])
    if ((places < 0) | (places >= cell_edges[0].shape[:2])).any():
        raise InputError(_OTHER_MESH)
    return [edges[places[:, 0], places[:, 1]] for edges in cell_edges], table[:, 2]


def _edges_by_number(function: Element, cell_edges: list[Indices]) -> tuple[list[Indices], NDArray]:
    """The file gives edges by a number that it does not define.

    Later versions of DOLFIN number them by their sorted vertices, earlier ones as the cells meet
    them.
    """
    markers = _indexed_table(function.findall("entity"), "value")[:, 0]
    found = [np.unique(edges.reshape(-1, 2), axis=0, return_index=True) for edges in cell_edges]
    edges = found[0][0]
    if len(markers) != len(edges):
        raise InputError(f"{len(markers)} tags for {len(edges)} edges: {_OTHER_MESH}")
    return [edges, *(edges[np.argsort(first)] for _, first in found)], markers


def _best_reading(readings: list[Indices], markers: NDArray, outer: Indices, count: int) -> Indices:
    """A wrong one scatters the markers over the interior, where only the commonest belongs."""
    values, uses = np.unique(markers, return_counts=True)
    marked = markers != values[uses.argmax()]

    def on_boundary(edges: Indices) -> tuple[int, int]:
        is_outer = np.isin(edge_keys(edges, count), outer)
        return int(is_outer.sum()), int(is_outer[marked].sum())

    return max(readings, key=on_boundary)
