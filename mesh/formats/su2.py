"""SU2's native .su2 files.

meshio replaces the markers' names by numbers, lays all zones on the last one's points, and refuses
curved cells. So it does not read a user's file here.
"""

import re
from collections import defaultdict
from itertools import chain, compress

import numpy as np

from stillwake.core.files.text import decode
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.cleaning.lowering import CellBlock, lowered_mesh, node_counts, solid_node_counts
from stillwake.mesh.formats.content import numbers, whole
from stillwake.mesh.raw import (
    PERIODIC,
    THREE_DIMENSIONAL,
    VTK_EDGES,
    RawMesh,
    SolidBlock,
    unused_notes,
)
from stillwake.mesh.triangulation import FacetGroup

# VTK's cell types. gmsh also writes the curved ones: corners, order and nodes.
_LINES = (3, 21, 35, 68)
_CELLS = {5: (3, 1, 3), 9: (4, 1, 4), 22: (3, 2, 6), 23: (4, 2, 8), 28: (4, 2, 9)}
_CORNERS_AT_ANY_ORDER = {5: 3, 69: 3, 9: 4, 70: 4}
# Prisms and hexahedra: corners and order.
_SOLIDS = {13: (6, 1), 26: (6, 2), 32: (6, 2), 12: (8, 1), 25: (8, 2), 29: (8, 2)}
_VOLUMES = (*range(10, 15), *range(24, 28), 29, *range(71, 75))
# SU2's own type of a curved element is VTK's + 100 (order − 1), plus 10,000 (1 + the order of a
# solution on it) if that is given. Above order 1 its nodes run row by row, as SU2's FEM reader
# takes them.
_PER_ORDER = 100
_PER_SOLUTION_ORDER = 10_000
_KEYWORD = re.compile(r"^[ \t]*([A-Za-z]\w*)[ \t]*=(.*)", re.M)
_ONE_ZONE = "the file holds several zones. Save the fluid's zone as a mesh of its own."

type Rows = list[list[str]]


def parse_su2(data: bytes) -> RawMesh:
    _, *parts = _KEYWORD.split(re.sub("%.*", "", decode(data)))
    single: dict[str, tuple[str, str]] = {}
    markers: dict[str, list[Rows]] = {}
    marker = None
    marker_count = 0
    notes = []
    unused = []
    for written, value, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        keyword = written.upper()
        if keyword in single or (keyword == "NZONE" and int(value) > 1):
            raise InputError(_ONE_ZONE)
        if keyword in ("NDIME", "NPOIN", "NELEM", "NMARK"):
            single[keyword] = value, body
        elif keyword == "MARKER_TAG":
            marker = value.strip().strip("\"'")
            marker_count = marker_count + 1
            if marker == "SEND_RECEIVE":
                raise InputError(
                    "the mesh has the halo cells of a partition or of a periodic pair "
                    "(SEND_RECEIVE). Use the mesh that it was made from."
                )
        elif keyword == "MARKER_ELEMS":
            if marker is None:
                raise ValueError("a MARKER_ELEMS has no MARKER_TAG")
            markers.setdefault(marker, []).append(_rows(keyword, value, body))
            marker = None
        elif keyword == "NPERIODIC":
            notes += [PERIODIC] if int(value) > 1 else []  # the first is the identity
        elif keyword not in ("NZONE", "IZONE", "PERIODIC_INDEX"):
            unused.append("the FFD boxes" if keyword.startswith(("FFD", "BSPLINE")) else keyword)
    if missing := [keyword for keyword in ("NDIME", "NELEM", "NPOIN") if keyword not in single]:
        raise ValueError(f"it has no {missing[0]}")
    if (dimension := int(single["NDIME"][0])) not in (2, 3):
        raise ValueError(f"its NDIME is {dimension}")
    promised = int(single["NMARK"][0]) if "NMARK" in single else marker_count
    if (found := sum(map(len, markers.values()))) != promised or marker is not None:
        raise ValueError(f"it has {found} whole markers where NMARK says {promised}")
    lines = {name: list(chain(*parts)) for name, parts in markers.items()}
    cells = _by_kind(_rows("NELEM", *single["NELEM"]))
    points = _columns(_rows("NPOIN", *single["NPOIN"]), 0, dimension)
    notes += unused_notes(unused)
    if dimension == 3:
        solids = [_solid_block(kind, rows) for kind, rows in cells.items()]
        groups = [_group(name, _faces(rows)) for name, rows in lines.items()]
        return RawMesh(points, groups=tuple(groups), notes=tuple(notes), solids=solids)
    groups = [_group(name, _edges(rows)) for name, rows in lines.items()]
    edge_order = next((len(rows[0]) - 2 for rows in lines.values() if rows), 1)
    blocks = [_cell_block(kind, rows, edge_order) for kind, rows in cells.items()]
    return lowered_mesh(points, blocks, groups, notes)


def _rows(keyword: str, value: str, body: str) -> Rows:
    """A row may end in its own number, which SU2 does not use either."""
    rows = [words for line in body.splitlines() if (words := line.split())]
    if len(rows) != (count := int(value.split()[0])):
        raise ValueError(f"{len(rows)} rows follow {keyword}= {count}")
    return rows


def _columns(rows: Rows, start: int, count: int) -> Array:
    if short := next((row for row in rows if len(row) < start + count), None):
        numbers(short)  # a comma is the likelier cause
        raise ValueError(f"the row {' '.join(short)!r} is incomplete")
    return numbers([word for row in rows for word in row[start : start + count]]).reshape(-1, count)


def _own_type(kind: int) -> tuple[int, int]:
    """VTK's type, and the order."""
    further_orders, straight = divmod(kind % _PER_SOLUTION_ORDER, _PER_ORDER)
    return straight, further_orders + 1


def _edges(rows: Rows) -> Indices:
    kinds = whole(_columns(rows, 0, 3))[:, 0]
    ends = np.zeros((len(rows), 2), np.int64)
    for kind in np.unique(kinds).tolist():
        straight, order = _own_type(kind)
        if straight not in _LINES:
            raise ValueError("a marker has an element that is not a line")
        own = list(compress(rows, kinds == kind))
        ends[kinds == kind] = whole(_columns(own, 1, order + 1))[:, [0, order]]
    return ends


def _group(name: str, edges: Indices) -> FacetGroup:
    return FacetGroup(None, int(name), edges) if name.isdecimal() else FacetGroup(name, None, edges)


def _by_kind(rows: Rows) -> dict[int, Rows]:
    """At grid order 1, SU2's own type stands for VTK's, with the corners in a ring."""
    by_kind = defaultdict(list)
    for row in rows:
        straight, order = _own_type(int(row[0]))
        by_kind[straight if order == 1 else int(row[0])].append(row)
    return by_kind


def _cell_block(kind: int, rows: Rows, edge_order: int) -> CellBlock:
    straight, order = _own_type(kind)
    if order > 1 and straight in (5, 9):
        corners = _CELLS[straight][0]
        nodes = whole(_columns(rows, 1, node_counts(corners, order)[0]))
        return CellBlock(corners, order, nodes[:, _corners_first(corners, order)])
    corners, order, count = _shape(kind, len(rows[0]) - 1, edge_order)
    return CellBlock(corners, order, whole(_columns(rows, 1, count)))


def _solid_block(kind: int, rows: Rows) -> SolidBlock:
    if kind not in _SOLIDS:
        raise InputError(THREE_DIMENSIONAL)
    corners, order = _SOLIDS[kind]
    nodes = whole(_columns(rows, 1, solid_node_counts(corners, order)[1]))
    return SolidBlock(corners, order, VTK_EDGES[corners], nodes)


def _faces(rows: Rows) -> Indices:
    if not _by_kind(rows).keys() <= _CELLS.keys():
        raise ValueError("a marker has an element that is not a face")
    return whole(_columns(rows, 1, 3))


def _corners_first(corners: int, order: int) -> list[int]:
    """From nodes row by row to the order of a `CellBlock`."""
    span = range(order + 1)
    lattice = [(i, j) for j in span for i in span if corners == 4 or i + j <= order]
    ring = np.array([(0, 0), (1, 0), (1, 1), (0, 1)] if corners == 4 else [(0, 0), (1, 0), (0, 1)])
    on_edges = [
        order * start + step * (end - start)
        for start, end in zip(ring, np.roll(ring, -1, axis=0), strict=True)
        for step in range(1, order)
    ]
    outer = [lattice.index(tuple(node)) for node in (*order * ring, *on_edges)]
    return outer + [node for node in range(len(lattice)) if node not in outer]


def _shape(kind: int, width: int, edge_order: int) -> tuple[int, int, int]:
    """Above order 2 only the rows tell the order, and gmsh gives quadrilaterals the type 9."""
    if _own_type(kind)[0] in _VOLUMES:
        raise InputError(THREE_DIMENSIONAL)
    if kind in _CELLS and width <= _CELLS[kind][2] + 2:
        return _CELLS[kind]
    if corners := _CORNERS_AT_ANY_ORDER.get(kind):
        for order in (edge_order, *range(1, 11)):
            for count in node_counts(corners, order):
                if width in (count, count + 1):
                    return corners, order, count
    raise InputError(
        f"the mesh has elements of type {kind}, with {width} numbers each. Use triangles (5) and "
        "quadrilaterals (9)."
    )
