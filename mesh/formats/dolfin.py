"""Legacy DOLFIN's XML meshes and facet markers.

DOLFIN sorts the vertices of each cell, and gives an edge the local number of the opposite vertex.
"""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from stillwake.core.errors import InputError
from stillwake.mesh.raw import (
    QUADRILATERALS,
    THREE_DIMENSIONAL,
    RawMesh,
    groups_from_markers,
    read_xml,
)
from stillwake.mesh.triangulation import EdgeGroup

_OTHER_MESH = "the tags belong to another mesh. Write the mesh and its tags again, together."


def read_dolfin(path: Path) -> RawMesh:
    mesh = next(read_xml(path).iter("mesh"), None)
    if mesh is None:
        raise InputError("the file has no DOLFIN <mesh>. Name the mesh itself, not its markers.")
    cell_type = mesh.get("celltype")
    if cell_type in ("tetrahedron", "hexahedron"):
        raise InputError(THREE_DIMENSIONAL)
    if cell_type == "quadrilateral":
        raise InputError(QUADRILATERALS)
    axes = "xyz" if mesh.get("dim") == "3" else "xy"
    points = _indexed_table(mesh.findall("vertices/vertex"), *axes)
    cells = _indexed_table(mesh.findall("cells/triangle"), "v0", "v1", "v2").astype(np.int64)
    markers = mesh.find("domains/mesh_value_collection[@dim='1']")
    groups = () if markers is None else _groups_by_cell(markers, cells)
    return RawMesh(points, [cells], groups)


def read_dolfin_tags(path: Path, mesh: RawMesh) -> RawMesh:
    cells = np.vstack(mesh.triangles)[:, :3]
    for element in read_xml(path).iter():
        if element.get("dim") != "1":
            continue
        if element.find("entity") is not None:
            return RawMesh(mesh.points, groups=_groups_by_edge(element, cells))
        if element.find("value") is not None:
            return RawMesh(mesh.points, groups=_groups_by_cell(element, cells))
    return RawMesh(mesh.points)


def _table(elements: list[Element], *keys: str) -> NDArray[np.float64]:
    rows = [[float(element.attrib[key]) for key in keys] for element in elements]
    return np.array(rows).reshape(-1, len(keys))


def _indexed_table(elements: list[Element], *keys: str) -> NDArray[np.float64]:
    table = _table(elements, "index", *keys)
    table = table[np.argsort(table[:, 0])]
    if not np.array_equal(table[:, 0], np.arange(len(table))):
        raise ValueError(f"its <{elements[0].tag}> indices do not run from 0 without gaps")
    return table[:, 1:]


def _cell_edges(cells: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.sort(cells, axis=1)[:, [[1, 2], [0, 2], [0, 1]]]


def _groups_by_cell(collection: Element, cells: NDArray[np.int64]) -> tuple[EdgeGroup, ...]:
    table = _table(collection.findall("value"), "cell_index", "local_entity", "value")
    places = table[:, :2].astype(np.int64)
    if ((places < 0) | (places >= [len(cells), 3])).any():
        raise InputError(_OTHER_MESH)
    return groups_from_markers(_cell_edges(cells)[places[:, 0], places[:, 1]], table[:, 2])


def _groups_by_edge(function: Element, cells: NDArray[np.int64]) -> tuple[EdgeGroup, ...]:
    """The file gives edges by a number that it does not define.

    Later versions of DOLFIN number them by their sorted vertices, earlier ones as the cells meet
    them. The wrong choice scatters the markers over the interior.
    """
    markers = _indexed_table(function.findall("entity"), "value")[:, 0]
    edges, first, uses = np.unique(
        _cell_edges(cells).reshape(-1, 2), axis=0, return_index=True, return_counts=True
    )
    if len(markers) != len(edges):
        raise InputError(f"{len(markers)} tags for {len(edges)} edges: {_OTHER_MESH}")
    values, counts = np.unique(markers, return_counts=True)
    marked = markers != values[counts.argmax()]
    numbering = max(
        (np.arange(len(edges)), np.argsort(first)),
        key=lambda order: np.count_nonzero(uses[order][marked] == 1),
    )
    return groups_from_markers(edges[numbering], markers)
