"""The zones of nodes, faces and cells that a Fluent file lists."""

from dataclasses import dataclass, field

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.formats.fluent.sections import Section, sections
from stillwake.mesh.raw import PERIODIC, THREE_DIMENSIONAL, group_label

# The numbers of Fluent's sections.
_NODES = 10
_CELLS = 12
_FACES = 13
_ZONE_NAMES = (39, 45)
CELL_TREE = 58
FACE_TREE = 59
_FACE_PAIRS = 18
_SETTINGS = 37
_SETTINGS_UNUSED = (
    "only the mesh and the zones' names are taken from Fluent's case, and none of its "
    "boundary conditions, materials or models."
)
# A zone's type by the number in its header, where no section names it.
_FACE_ZONE_TYPES = {
    2: "interior",
    3: "wall",
    8: "shadow",
    12: "periodic",
    24: "interface",
    31: "parent",
    37: "axis",
}
_CELL_ZONE_TYPES = {0: "dead", 17: "solid", 32: "inactive"}
_CORNERS_BY_CELL_TYPE = {0: None, 1: 3, 3: 4, 4: 8, 6: 6, 7: None}


@dataclass
class Zone:
    number: int
    kind: str
    first: int
    last: int
    name: str | None = None

    def __str__(self) -> str:
        return group_label(self.name, self.number)

    def holds(self, numbers: Indices) -> np.ndarray:
        return (numbers >= self.first) & (numbers <= self.last)


@dataclass
class Contents:
    """Nodes, faces and cells are counted from 1."""

    nodes: dict[int, Array] = field(default_factory=dict)  # by the first one's number
    faces: list[tuple[Zone, Indices]] = field(default_factory=list)  # nodes, then two cells
    cell_zones: list[Zone] = field(default_factory=list)
    listed_cells: list[Indices] = field(default_factory=list)
    totals: dict[int, int] = field(default_factory=dict)  # by section
    refined: dict[int, list[Zone]] = field(default_factory=dict)  # by tree: its parents
    notes: list[str] = field(default_factory=list)


def read_contents(data: bytes) -> Contents:
    contents = Contents()
    named = {}
    paired = set()
    for section in sections(data):
        index = section.index
        if index in (_NODES, _CELLS, _FACES):
            _add_zone(contents, section)
        elif index in _ZONE_NAMES and len(section.header) >= 3:
            number, kind, name = section.header[:3]
            # Alone among the headers, this one is decimal.
            named[int(number, 10 if number.isdecimal() else 16)] = kind, name
        elif index in (CELL_TREE, FACE_TREE):
            first, last = section.hexadecimal_header(2)
            contents.refined.setdefault(index, []).append(Zone(0, "parent", first, last))
        elif index == _FACE_PAIRS:
            paired.update(section.hexadecimal_header(4)[2:])
        elif index == _SETTINGS:
            contents.notes.append(_SETTINGS_UNUSED)
    for zone in (*contents.cell_zones, *(zone for zone, _ in contents.faces)):
        if zone.number in named:
            kind, zone.name = named[zone.number]
            zone.kind = zone.kind if zone.kind in ("parent", "inactive") else kind
    # A wall may be paired with its shadow as a periodic zone is.
    if paired - {zone.number for zone, _ in contents.faces if zone.kind == "wall"}:
        contents.notes.append(PERIODIC)
    for index, what, found in (
        (_NODES, "nodes", sum(map(len, contents.nodes.values()))),
        (_FACES, "faces", sum(len(rows) for _, rows in contents.faces)),
    ):
        if found < contents.totals.get(index, 0):
            raise ValueError(f"it lists {found} of its {contents.totals[index]} {what}")
    return contents


def _add_zone(contents: Contents, section: Section) -> None:
    number, first, last, kind, shape = section.hexadecimal_header(5)
    count = last - first + 1
    has_body = bool(section.body.strip())
    if number == 0 and not has_body:
        contents.totals[section.index] = count
    elif section.index == _CELLS:
        contents.cell_zones.append(Zone(number, _CELL_ZONE_TYPES.get(kind, "fluid"), first, last))
        contents.listed_cells += _listed_cells(section, count, shape)
    elif section.index == _FACES and has_body:
        zone = Zone(number, _FACE_ZONE_TYPES.get(kind % 1000, "boundary"), first, last)
        contents.faces.append((zone, _face_rows(section.integers(), count, shape)))
    elif has_body:
        values = section.reals()
        if len(values) not in (2 * count, 3 * count) or shape not in (0, len(values) // count):
            raise ValueError(f"{len(values)} numbers do not make {count} nodes")
        contents.nodes[first] = values.reshape(count, -1)


def _face_rows(values: Indices, count: int, shape: int) -> Indices:
    """Two nodes, or in 3D the first three, and two cells.

    In a zone of mixed shapes, each row starts with its number of nodes.
    """
    is_mixed = shape in (0, 5)
    corners = int(values[0]) if is_mixed else shape
    starts = np.arange(count + 1 if count <= len(values) else 1) * (corners + 2 + is_mixed)
    if is_mixed and corners > 2:
        for row in range(len(starts) - 1):
            starts[row + 1] = starts[row] + max(values[starts[row]], 3) + 3
    if corners < 2 or starts[-1] != len(values):
        raise ValueError(f"{len(values)} numbers do not make {count} faces")
    nodes = values[starts[:-1, None] + is_mixed + np.arange(min(corners, 3))]
    return np.column_stack([nodes - 1, values[starts[1:] - 2], values[starts[1:] - 1]])


def _listed_cells(section: Section, count: int, shape: int) -> list[Indices]:
    """meshio lists each cell's nodes, where Fluent lists at most its type."""
    if shape not in _CORNERS_BY_CELL_TYPE:
        raise InputError(THREE_DIMENSIONAL)
    if not (corners := _CORNERS_BY_CELL_TYPE[shape]) or not section.body.strip():
        return []
    values = section.integers(8 if len(section.body) == 8 * corners * count else 4)
    return [values.reshape(count, corners) - 1] if len(values) == corners * count else []


def node_positions(contents: Contents) -> Array:
    if not contents.nodes:
        raise ValueError("it has no nodes")
    firsts = sorted(contents.nodes)
    blocks = [contents.nodes[first] for first in firsts]
    if firsts != np.cumsum([1, *map(len, blocks[:-1])]).tolist():
        raise ValueError("the numbers of its nodes do not run from 1 without gaps")
    return np.vstack(blocks)
