"""Medit's .mesh and .meshb files, as gmsh, FreeFEM, BAMG and Mmg write them.

meshio refuses curved cells and several of BAMG's keywords in text, skips curved cells in binary
files, and allocates whatever a count asks for. So it does not read a user's file here.
"""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from stillwake.core.files.text import decode
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Indices
from stillwake.mesh.cleaning.lowering import CellBlock, lowered_mesh, node_counts, solid_node_counts
from stillwake.mesh.formats.content import numbers, whole
from stillwake.mesh.raw import (
    GMSH_EDGES,
    ONLY_VERTICES_LABELLED,
    PERIODIC,
    THREE_DIMENSIONAL,
    RawMesh,
    SolidBlock,
    check_listed,
    groups_from_labels,
    region_notes,
    unused_notes,
)
from stillwake.mesh.triangulation import FacetGroup

BINARY_MARKS = (b"\1\0\0\0", b"\0\0\0\1")

_TABLE = re.compile(r"vertices|(edges|triangles|quadrilaterals|quadrangles)(?:[pq](\d+))?")
_VOLUME = re.compile(r"(tetrahedra|hexah?edra|hexaedra|prisms|pentahedra|pyramids)([pq]\d+)?")
_SOLIDS = {"prisms": 6, "pentahedra": 6, "hexahedra": 8, "hexaedra": 8}
# These steer a remesher, or tie the mesh to its geometry.
_IDLE = re.compile(
    r"meshversionformatted|dimension|end|identifier|geometry|corners|ridges|required.*|normal.*"
    r"|tangent.*|subdomain.*|.*ongeometric.*|.*support.*|angleofcornerbound|boundingbox"
)
_GMSH_LAYOUT = re.compile(rb" MeshVersionFormatted 2\r?\n Dimension\r?\n")
# Any word that is not a number.
_KEYWORD = re.compile(r"(?<!\S)(?!(?i:nan|inf|infinity)\b)([A-Za-z]\w+)(?!\S)")

# libMeshb's codes: the keyword, and the nodes in a row.
_BINARY_TABLES = {
    5: ("Edges", 2), 25: ("EdgesP2", 3), 92: ("EdgesP3", 4), 93: ("EdgesP4", 5),
    6: ("Triangles", 3), 24: ("TrianglesP2", 6), 90: ("TrianglesP3", 10), 91: ("TrianglesP4", 15),
    7: ("Quadrilaterals", 4), 27: ("QuadrilateralsQ2", 9), 88: ("QuadrilateralsQ3", 16),
    89: ("QuadrilateralsQ4", 25), 9: ("Prisms", 6), 10: ("Hexahedra", 8),
}  # fmt: skip
_BINARY_OTHERS = {
    "Tetrahedra": (8, 30, 33, 49, 86, 87, *range(96, 104)),  # or other volumes
    "Corners": range(13, 24),  # or other hints to a remesher
    "PeriodicEdges": (82, 83),
    "NodeOrdering": (*range(127, 133), 142, 144, 146),
}
_DIMENSION = 3
_VERTICES = 4
_END = 54

# A keyword, and its rows if it is a table of vertices, edges or cells.
type _Section = tuple[str, NDArray | None]


def parse_medit(data: bytes) -> RawMesh:
    sections = _binary_sections(data) if data.startswith(BINARY_MARKS) else _text_sections(data)
    tables: dict[str, NDArray] = {}
    notes = []
    unused = []
    for keyword, rows in sections:
        name = keyword.lower()
        if name in tables:
            raise ValueError(f"it has two {keyword} sections")
        if _VOLUME.fullmatch(name) and name not in _SOLIDS:
            raise InputError(THREE_DIMENSIONAL)
        if name.endswith("ordering"):
            raise InputError(
                f"it orders the nodes of its cells its own way ({keyword}). Save it at order 1, "
                "or in gmsh's format."
            )
        if rows is not None:
            tables[name] = rows
        elif name.startswith("periodic"):
            notes = [PERIODIC]
        elif not _IDLE.fullmatch(name):
            unused.append(keyword)
    if (vertices := tables.pop("vertices", None)) is None:
        raise ValueError("it has no Vertices")
    notes += unused_notes(unused)
    if tables.keys() & _SOLIDS:
        return _solid_mesh(vertices[:, :-1], tables, notes, bool(_GMSH_LAYOUT.match(data)))
    lines = [whole(rows) for name, rows in tables.items() if name.startswith("edges")]
    cells = {name: whole(rows) for name, rows in tables.items() if not name.startswith("edges")}
    edges = np.vstack([np.empty((0, 3), np.int64), *(rows[:, [0, 1, -1]] for rows in lines)])
    groups = groups_from_labels(edges[:, :2] - 1, edges[:, 2])
    if not groups and vertices[:, -1].any():
        notes.append(ONLY_VERTICES_LABELLED)
    if groups and _GMSH_LAYOUT.match(data) and _numbered_by_curve(groups, vertices[:, -1]):
        notes.append(
            "gmsh seems to have labelled the edges by their curves, and not by their Physical "
            "Curves. For those, save with Mesh.SaveElementTagType = 2."
        )
    notes += region_notes(
        sorted({int(n) for rows in cells.values() for n in np.unique(rows[:, -1])})
    )
    edge_order = max((rows.shape[1] - 2 for rows in lines), default=1)
    blocks = [_cell_block(name, rows[:, :-1] - 1, edge_order) for name, rows in cells.items()]
    return lowered_mesh(vertices[:, :-1], blocks, groups, notes)


def _solid_mesh(
    points: NDArray, tables: dict[str, NDArray], notes: list[str], by_gmsh: bool
) -> RawMesh:
    """Its labelled triangles and quadrilaterals are the groups."""
    solids = []
    regions: set[int] = set()
    for name in tables.keys() & _SOLIDS:
        corners, rows = _SOLIDS[name], whole(tables[name])
        orders = [n for n in range(1, 10) if rows.shape[1] - 1 in solid_node_counts(corners, n)]
        if not orders:
            raise ValueError(f"its {name} have {rows.shape[1] - 1} nodes each")
        solids.append(SolidBlock(corners, orders[0], GMSH_EDGES[corners], rows[:, :-1] - 1))
        regions.update(np.unique(rows[:, -1]).tolist())
    has_triangles = any(name.startswith("tri") for name in tables)
    if has_triangles and all(block.corners == 8 for block in solids):
        raise InputError("its triangles bound no cell, as gmsh leaves prisms out. Save it as .msh.")
    sides = [whole(rows) for name, rows in tables.items() if name.startswith(("tri", "quad"))]
    faces = np.vstack([np.empty((0, 4), np.int64), *(rows[:, [0, 1, 2, -1]] for rows in sides)])
    groups = groups_from_labels(faces[:, :3] - 1, faces[:, 3])
    if groups and by_gmsh:
        notes.append(
            "gmsh labels faces by their surfaces, unless it saves with Mesh.SaveElementTagType = 2."
        )
    notes += region_notes(sorted(regions))
    solids.sort(key=lambda block: block.corners)
    return RawMesh(points, groups=groups, notes=tuple(notes), solids=solids)


def _numbered_by_curve(groups: tuple[FacetGroup, ...], vertex_labels: NDArray) -> bool:
    """gmsh always labels a vertex within a curve by that curve."""
    for group in groups:
        check_listed(group.facets, len(vertex_labels))
        vertices, uses = np.unique(group.facets, return_counts=True)
        if (vertex_labels[vertices[uses == 2]] != group.number).any():
            return False
    return True


def _cell_block(name: str, nodes: Indices, edge_order: int) -> CellBlock:
    """gmsh writes curved cells under the keyword of straight ones, so the rows tell the order."""
    corners = 3 if name.startswith("tri") else 4
    for order in (edge_order, *range(1, 11)):
        if nodes.shape[1] in node_counts(corners, order):
            return CellBlock(corners, order, nodes)
    raise ValueError(f"its {name} have {nodes.shape[1]} nodes each")


def _text_sections(data: bytes) -> Iterator[_Section]:
    text = re.sub(r'"[^"]*"|#.*', " ", decode(data))
    _, *parts = _KEYWORD.split(text)
    dimension = None
    for position, (keyword, body) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
        name = keyword.lower()
        words = body.split()
        if name == "end" and 2 * position + 2 < len(parts):
            raise ValueError(f"{parts[2 * position + 2]} follows its End")
        if name == "dimension":
            dimension = int(words[0])
        if not (_TABLE.fullmatch(name) or _VOLUME.fullmatch(name)):
            yield keyword, None
        elif not words:
            raise ValueError(f"its {keyword} have no count")
        elif words != ["0"]:
            count = int(words[0])
            values = numbers(words[1:])
            width = len(values) // max(count, 1)
            expected = (dimension or 0) + 1 if name == "vertices" else max(width, 3)
            if count < 1 or len(values) != count * expected:
                raise ValueError(f"{len(values)} numbers do not make its {count} {keyword}")
            if name == "vertices" and dimension not in (2, 3):
                raise ValueError(f"its Dimension is {dimension}")
            yield keyword, values.reshape(count, width)


def _binary_sections(data: bytes) -> Iterator[_Section]:
    """Each section starts with its code, and with the position of the next one."""

    def read(kind: str | list, start: int, count: int = 1) -> NDArray:
        dtype = np.dtype(kind).newbyteorder("<" if data[0] else ">")
        if count < 0 or start + count * dtype.itemsize > len(data):
            raise ValueError("a section is shorter than its count says")
        return np.frombuffer(data, dtype, count, start)

    if (version := read("i4", 4)[0]) not in (1, 2, 3, 4):
        raise ValueError(f"it claims to be of version {version}")
    real = "f4" if version == 1 else "f8"
    address_bytes = 8 if version >= 3 else 4
    integer_bytes = 8 if version == 4 else 4
    integer = f"i{integer_bytes}"
    position = 8
    dimension = 0
    while position != len(data) and (code := int(read("i4", position)[0])) != _END:
        following = int(read(f"i{address_bytes}", position + 4)[0]) or len(data)
        body = position + 4 + address_bytes
        if following < body:
            raise ValueError("a section ends before it starts")
        if code == _DIMENSION:
            dimension = int(read("i4", body)[0])
        elif count := int(read(integer, body)[0]):
            start = body + integer_bytes
            if code == _VERTICES:
                if dimension not in (2, 3):
                    raise ValueError(f"its Dimension is {dimension}")
                rows = read([("point", real, dimension), ("label", integer)], start, count)
                yield "Vertices", np.column_stack([rows["point"], rows["label"]]).astype(float)
            elif code in _BINARY_TABLES:
                keyword, nodes = _BINARY_TABLES[code]
                yield keyword, read(integer, start, count * (nodes + 1)).reshape(count, -1)
            else:
                known = (keyword for keyword, codes in _BINARY_OTHERS.items() if code in codes)
                yield next(known, f"the section with the code {code}"), None
        position = following
