"""Fluent's .msh and .cas files, as Fluent, Gambit, ICEM CFD and Pointwise write them.

Such a file lists faces, each with the cells on its two sides, and no cell's nodes. meshio returns
those faces without cells or zones, so it does not read a user's file here.
"""

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.cleaning.slabs import Slab
from stillwake.mesh.formats.fluent.zones import (
    CELL_TREE,
    FACE_TREE,
    Contents,
    Zone,
    node_positions,
    read_contents,
)
from stillwake.mesh.planar import cross, edge_keys, keys_used_once, place, sides
from stillwake.mesh.raw import (
    AXIS,
    THREE_DIMENSIONAL,
    VTK_EDGES,
    RawMesh,
    SolidBlock,
    check_listed,
    listing,
    region_notes,
)
from stillwake.mesh.triangulation import FacetGroup, no_facets

# A quadrilateral whose four neighbours were each refined four times has as many.
_MOST_CORNERS = 64


def parse_fluent(data: bytes) -> RawMesh:
    contents = read_contents(data)
    points = node_positions(contents)
    if not contents.faces:
        if not contents.listed_cells:
            raise ValueError("it has no faces")
        note = "the file lists no faces, so it has no zones. Choose the boundaries by box."
        flat = [block for block in contents.listed_cells if block.shape[1] <= 4]
        solid = [(block.shape[1], block) for block in contents.listed_cells if block.shape[1] > 4]
        solids = [SolidBlock(corners, 1, VTK_EDGES[corners], block) for corners, block in solid]
        return RawMesh(points, flat, (), (note,), solids=solids)
    left_out, notes = _cells_left_out(contents)
    faces = [(zone, _fluid_faces(zone, rows, left_out, contents)) for zone, rows in contents.faces]
    if any(rows.shape[1] > 4 for _, rows in faces):
        points, faces, note = _face_of_slab(points, faces)
        notes.insert(0, note)
    table = np.vstack([rows for _, rows in faces])
    check_listed(table[:, :2], len(points))
    rings = _rings(table)
    groups, slits = _groups(faces, rings, points)
    notes += dict.fromkeys(f"the zone {zone} {AXIS}" for zone, _ in faces if zone.kind == "axis")
    points, cells, split = _without_polygons(points, rings)
    if split:
        notes.append(f"{split} cells with more than four edges were split into triangles.")
    return RawMesh(points, cells, groups, (*dict.fromkeys(contents.notes), *notes), slits=slits)


def _cells_left_out(contents: Contents) -> tuple[list[Zone], list[str]]:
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
    return left_out + contents.refined.get(CELL_TREE, []), notes


def _fluid_faces(zone: Zone, rows: Indices, left_out: list[Zone], contents: Contents) -> Indices:
    """Without the faces that were refined, and with 0 for each cell that is no fluid."""
    rows = rows.copy()
    active = np.full(len(rows), zone.kind != "parent")
    for parents in contents.refined.get(FACE_TREE, []):
        active &= ~parents.holds(zone.first + np.arange(len(rows)))
    cells = rows[:, -2:]
    for absent in left_out:
        cells[absent.holds(cells)] = 0
    return rows[active & cells.any(axis=1)]


def _face_of_slab(
    points: Array, faces: list[tuple[Zone, Indices]]
) -> tuple[Array, list[tuple[Zone, Indices]], str]:
    """The faces across a mesh that is one cell thick are the edges of its 2D mesh."""
    is_solid = points.shape[1] == 3 and all(rows.shape[1] > 4 for _, rows in faces)
    if not (is_solid and (slab := Slab.find(points, np.arange(len(points))))):
        raise InputError(THREE_DIMENSIONAL)
    flat = []
    caps = []
    for zone, rows in faces:
        is_side, edges = slab.edges_of(points, rows[:, :3])
        edges = slab.below[edges]
        # A face that leans, as one of a tetrahedron does, has a corner above neither of the two.
        if not (slab.below[rows[is_side, :3], None] == edges[:, None]).any(axis=2).all():
            raise InputError(THREE_DIMENSIONAL)
        flat.append((zone, np.hstack([edges, rows[is_side, 3:]])))
        caps += [str(zone)] if len(rows) and not is_side.any() else []
    return slab.in_plane(points), flat, slab.note(dict.fromkeys(caps))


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
    faces: list[tuple[Zone, Indices]], rings: list[Indices], points: Array
) -> tuple[tuple[FacetGroup, ...], Indices]:
    """And the edges of the walls that have fluid on both sides."""
    keys = [edge_keys(sides(block), len(points)).ravel() for block in rings]
    outer = keys_used_once(np.concatenate(keys))
    table = np.vstack([rows for _, rows in faces])
    groups: dict[int, FacetGroup] = {}
    slits = [no_facets()]
    for zone, rows in faces:
        is_outer = np.isin(edge_keys(rows[:, :2], len(points)), outer)
        edges = rows[is_outer, :2]
        if not is_outer.all() and zone.kind == "wall":
            slits.append(_facing_own_cell(rows[~is_outer], table, points))
            edges = np.vstack([edges, slits[-1]])
        elif not is_outer.all() and zone.kind not in ("interior", "interface"):
            raise InputError(
                f"the zone {zone} has fluid on both sides, at "
                f"{place(points[rows[~is_outer][0, :2]])}, where only a wall can stand. Change "
                "its type to wall or to interior."
            )
        if len(edges):
            earlier = [groups[zone.number].facets] if zone.number in groups else []
            groups[zone.number] = FacetGroup(zone.name, zone.number, np.vstack([*earlier, edges]))
    return tuple(groups[number] for number in sorted(groups)), np.vstack(slits)


def _facing_own_cell(rows: Indices, table: Indices, points: Array) -> Indices:
    """The edges with their cell on the left, which tells a wall from its shadow."""
    cells = rows[:, 2:].max(axis=1)
    owners = table[:, 2:].ravel()
    middles = np.repeat(points[table[:, :2], :2].mean(axis=1), 2, axis=0)
    sums = np.column_stack([np.bincount(owners, each)[cells] for each in middles.T])
    centres = sums / np.bincount(owners)[cells, None]
    start, end = points[rows[:, :2].T, :2]
    return np.where(cross(end - start, centres - start)[:, None] > 0, rows[:, :2], rows[:, 1::-1])


def _without_polygons(points: Array, rings: list[Indices]) -> tuple[Array, list[Indices], int]:
    """A cell beside refined ones has further corners. It becomes a fan around its centre."""
    cells = [block for block in rings if block.shape[1] <= 4]
    polygons = [block for block in rings if block.shape[1] > 4]
    for block in polygons:
        centres = np.repeat(len(points) + np.arange(len(block)), block.shape[1])
        cells.append(np.column_stack([sides(block).reshape(-1, 2), centres]))
        points = np.vstack([points, points[block].mean(axis=1)])
    return points, cells, sum(map(len, polygons))
