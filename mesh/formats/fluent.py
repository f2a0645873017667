"""Fluent's .msh and .cas files, as Fluent, Gambit, ICEM CFD and Pointwise write them.

Such a file lists faces, each with the cells on its two sides, and no cell's nodes. meshio returns
those faces without cells or zones, so it does not read a user's file here.
"""

from dataclasses import dataclass, field

import numpy as np

from stillwake.core.errors import InputError
from stillwake.mesh.formats.fluent_sections import Section, sections
from stillwake.mesh.planar import Indices, Points, edge_keys, keys_used_once, place, sides
from stillwake.mesh.raw import (
    PERIODIC,
    THREE_DIMENSIONAL,
    RawMesh,
    check_listed,
    group_label,
    listing,
    region_notes,
)
from stillwake.mesh.triangulation import EdgeGroup

_NODES, _CELLS, _FACES, _PERIODIC_PAIRS, _SETTINGS = 10, 12, 13, 18, 37
_ZONE_NAMES, _CELL_TREE, _FACE_TREE = (39, 45), 58, 59
# A zone's type by the number in its header, where no section names it.
_FACE_ZONE_TYPES = {
    2: "interior",
    8: "shadow",
    12: "periodic",
    24: "interface",
    31: "parent",
    37: "axis",
}
_CELL_ZONE_TYPES = {0: "dead", 17: "solid", 32: "inactive"}
_CORNERS_BY_CELL_TYPE = {0: None, 1: 3, 3: 4, 7: None}
_MOST_CORNERS = 64


@dataclass
class _Zone:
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
class _Contents:
    """Nodes, faces and cells are counted from 1."""

    nodes: dict[int, Points] = field(default_factory=dict)  # by the first one's number
    faces: list[tuple[_Zone, Indices]] = field(default_factory=list)  # two nodes, two cells
    cell_zones: list[_Zone] = field(default_factory=list)
    listed_cells: list[Indices] = field(default_factory=list)
    totals: dict[int, int] = field(default_factory=dict)  # by section
    refined: dict[int, list[_Zone]] = field(default_factory=dict)  # by tree: its parents
    notes: list[str] = field(default_factory=list)


def parse_fluent(data: bytes) -> RawMesh:
    contents = _read(data)
    points = _points(contents)
    if not contents.faces:
        if not contents.listed_cells:
            raise ValueError("it has no faces")
        note = "the file lists no faces, so it has no zones. Choose the boundaries by box."
        return RawMesh(points, contents.listed_cells, (), (note,))
    left_out, notes = _cells_left_out(contents)
    faces = [(zone, _fluid_faces(zone, rows, left_out, contents)) for zone, rows in contents.faces]
    table = np.vstack([rows for _, rows in faces])
    check_listed(table[:, :2], len(points))
    rings = _rings(table)
    groups = _groups(faces, rings, points)
    points, cells, split = _without_polygons(points, rings)
    if split:
        notes.append(f"{split} cells with more than four edges were split into triangles.")
    return RawMesh(points, cells, groups, (*dict.fromkeys(contents.notes), *notes))


def _read(data: bytes) -> _Contents:
    contents, named, dimension = _Contents(), {}, 2
    for section in sections(data):
        index = section.index
        if index in (_NODES, _CELLS, _FACES):
            number, first, last, kind, shape = section.hexadecimal_header(5)
            count = last - first + 1
            if number == 0 and not section.body.strip():
                contents.totals[index] = count
            elif index == _NODES and section.body.strip():
                dimension = shape or dimension
                values = section.reals()
                if dimension not in (2, 3) or len(values) != count * dimension:
                    raise ValueError(f"{len(values)} numbers do not make {count} nodes")
                contents.nodes[first] = values.reshape(count, dimension)
            elif index == _FACES and section.body.strip():
                zone = _Zone(number, _FACE_ZONE_TYPES.get(kind % 1000, "boundary"), first, last)
                contents.faces.append((zone, _face_rows(section.integers(), count, shape)))
            elif index == _CELLS:
                zone = _Zone(number, _CELL_ZONE_TYPES.get(kind, "fluid"), first, last)
                contents.cell_zones.append(zone)
                contents.listed_cells += _listed_cells(section, count, shape)
        elif index in _ZONE_NAMES and len(section.header) >= 3:
            number_word, kind_word, name = section.header[:3]
            # Alone among the headers, this one is decimal.
            named[int(number_word, 10 if number_word.isdecimal() else 16)] = kind_word, name
        elif index in (_CELL_TREE, _FACE_TREE):
            first, last = section.hexadecimal_header(2)
            contents.refined.setdefault(index, []).append(_Zone(0, "parent", first, last))
        elif index == _PERIODIC_PAIRS:
            contents.notes.append(PERIODIC)
        elif index == _SETTINGS:
            contents.notes.append(
                "only the mesh and the zones' names are taken from Fluent's case, and none of its "
                "boundary conditions, materials or models."
            )
    for zone in (*contents.cell_zones, *(zone for zone, _ in contents.faces)):
        if zone.number in named:
            kind_word, zone.name = named[zone.number]
            zone.kind = zone.kind if zone.kind in ("parent", "inactive") else kind_word
    found = {
        _NODES: sum(map(len, contents.nodes.values())),
        _FACES: sum(len(rows) for _, rows in contents.faces),
    }
    for index, what in ((_NODES, "nodes"), (_FACES, "faces")):
        if found[index] < contents.totals.get(index, 0):
            raise ValueError(f"it lists {found[index]} of its {contents.totals[index]} {what}")
    return contents


def _face_rows(values: Indices, count: int, shape: int) -> Indices:
    """In a zone of mixed shapes, each row starts with its number of nodes."""
    is_mixed = shape in (0, 5)
    if (values[0] if is_mixed else shape) > 2:
        raise InputError(THREE_DIMENSIONAL)
    if len(values) != count * (4 + is_mixed):
        raise ValueError(f"{len(values)} numbers do not make {count} faces")
    return values.reshape(count, -1)[:, -4:] - np.array([1, 1, 0, 0])


def _listed_cells(section: Section, count: int, shape: int) -> list[Indices]:
    """meshio lists each cell's nodes, where Fluent lists at most its type."""
    if shape not in _CORNERS_BY_CELL_TYPE:
        raise InputError(THREE_DIMENSIONAL)
    if not (corners := _CORNERS_BY_CELL_TYPE[shape]) or not section.body.strip():
        return []
    values = section.integers(8 if len(section.body) == 8 * corners * count else 4)
    return [values.reshape(count, corners) - 1] if len(values) == corners * count else []


def _points(contents: _Contents) -> Points:
    if not contents.nodes:
        raise ValueError("it has no nodes")
    firsts = sorted(contents.nodes)
    blocks = [contents.nodes[first] for first in firsts]
    if firsts != np.cumsum([1, *map(len, blocks[:-1])]).tolist():
        raise ValueError("the numbers of its nodes do not run from 1 without gaps")
    return np.vstack(blocks)


def _cells_left_out(contents: _Contents) -> tuple[list[_Zone], list[str]]:
    zones = [zone for zone in contents.cell_zones if zone.kind != "inactive"]
    fluid = [zone for zone in zones if zone.kind not in ("solid", "dead")]
    others = [zone for zone in zones if zone not in fluid]
    notes = list(region_notes(fluid or others))
    left_out = [zone for zone in contents.cell_zones if zone not in zones]
    # Ansys Meshing calls every body solid until it is told otherwise.
    if others and not fluid:
        notes.append(
            f"no zone of cells is of the type fluid, so {listing(others)} is taken as one."
        )
    elif others:
        notes.append(f"the solid or dead zones {listing(others)} are left out.")
        left_out += others
    return left_out + contents.refined.get(_CELL_TREE, []), notes


def _fluid_faces(zone: _Zone, rows: Indices, left_out: list[_Zone], contents: _Contents) -> Indices:
    """Without the faces that were refined, and with 0 for each cell that is no fluid."""
    rows, active = rows.copy(), np.full(len(rows), zone.kind != "parent")
    for parents in contents.refined.get(_FACE_TREE, []):
        active &= ~parents.holds(zone.first + np.arange(len(rows)))
    cells = rows[:, 2:]
    for absent in left_out:
        cells[absent.holds(cells)] = 0
    return rows[active & cells.any(axis=1)]


def _rings(faces: Indices) -> list[Indices]:
    """Each cell's corners in turn, in one block for each number of them."""
    owners = faces[:, 2:].ravel()
    order = np.argsort(owners, kind="stable")
    order = order[owners[order] > 0]
    _, starts, counts = np.unique(owners[order], return_index=True, return_counts=True)
    if not len(counts):
        raise ValueError("no face has a cell beside it")
    if counts.min() < 3 or counts.max() > _MOST_CORNERS:
        raise ValueError(f"its cells have {counts.min()} to {counts.max()} faces")
    blocks = []
    for count in np.unique(counts):
        edges = faces[order[starts[counts == count, None] + np.arange(count)] // 2, :2]
        # Writers differ on which side of a face its first cell lies, so follow the nodes.
        ring = [edges[:, 0, 0], edges[:, 0, 1]]
        for _ in range(count - 1):
            other_ends = edges.sum(axis=2) - ring[-1][:, None]
            onward = (edges == ring[-1][:, None, None]).any(axis=2)
            onward &= other_ends != ring[-2][:, None]
            if (onward.sum(axis=1) != 1).any():
                raise ValueError("the faces of a cell do not close around it")
            ring.append(other_ends[onward])
        corners = np.column_stack(ring[:-1])
        if (ring[-1] != ring[0]).any() or not np.diff(np.sort(corners, axis=1)).all():
            raise ValueError("the faces of a cell do not close around it")
        blocks.append(corners)
    return blocks


def _groups(
    faces: list[tuple[_Zone, Indices]], rings: list[Indices], points: Points
) -> tuple[EdgeGroup, ...]:
    keys = [edge_keys(sides(block), len(points)).ravel() for block in rings]
    outer = keys_used_once(np.concatenate(keys))
    groups: dict[int, EdgeGroup] = {}
    for zone, rows in faces:
        is_outer = np.isin(edge_keys(rows[:, :2], len(points)), outer)
        if zone.kind == "axis":
            raise InputError(
                f"the zone {zone} is an axis, and only plane flows can be computed. For the plane "
                "flow on this mesh, change the zone's type to symmetry."
            )
        if not is_outer.all() and zone.kind not in ("interior", "interface"):
            raise InputError(
                f"the zone {zone} has fluid on both sides, at "
                f"{place(points[rows[~is_outer][0, :2]])}, and the flow would pass through it. "
                "Give a wall some thickness and leave its inside out, or change the zone's type "
                "to interior."
            )
        if is_outer.any():
            earlier = [groups[zone.number].edges] if zone.number in groups else []
            edges = np.vstack([*earlier, rows[is_outer, :2]])
            groups[zone.number] = EdgeGroup(zone.name, zone.number, edges)
    return tuple(groups[number] for number in sorted(groups))


def _without_polygons(points: Points, rings: list[Indices]) -> tuple[Points, list[Indices], int]:
    """A cell beside refined ones has further corners. It becomes a fan around its centre."""
    cells = [block for block in rings if block.shape[1] <= 4]
    polygons = [block for block in rings if block.shape[1] > 4]
    for block in polygons:
        centres = np.repeat(len(points) + np.arange(len(block)), block.shape[1])
        cells.append(np.column_stack([sides(block).reshape(-1, 2), centres]))
        points = np.vstack([points, points[block].mean(axis=1)])
    return points, cells, sum(map(len, polygons))
