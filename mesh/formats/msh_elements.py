"""gmsh's element types, and what its physical groups make of the elements."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from stillwake.core.errors import InputError
from stillwake.mesh.lowering import CellBlock, lowered_mesh, node_counts
from stillwake.mesh.planar import Indices, Points
from stillwake.mesh.raw import (
    THREE_DIMENSIONAL,
    RawMesh,
    group_label,
    listing,
    region_notes,
    unused_notes,
)
from stillwake.mesh.triangulation import EdgeGroup

# The types of order 1 to 10. Cells come with their inner nodes, and without.
_LINE_TYPES = (1, 8, 26, 27, 28, 62, 63, 64, 65, 66)
_CELL_TYPES = {
    3: ((2, 9, 21, 23, 25, 42, 43, 44, 45, 46), (2, 9, 20, 22, 24, 52, 53, 54, 55, 56)),
    4: ((3, 10, 36, 37, 38, 47, 48, 49, 50, 51), (3, 16, 39, 40, 41, 57, 58, 59, 60, 61)),
}
_CELLS = {
    kind: (corners, order, node_counts(corners, order)[family])
    for corners, families in _CELL_TYPES.items()
    for family, kinds in enumerate(families)
    for order, kind in enumerate(kinds, 1)
}
_POINT = 15
_NODE_COUNTS = (
    {_POINT: 1}
    | {kind: order + 1 for order, kind in enumerate(_LINE_TYPES, 1)}
    | {kind: count for kind, (_, _, count) in _CELLS.items()}
)
_VOLUMES = {
    *range(4, 8), *range(11, 15), *range(17, 20), *range(29, 34), *range(71, 76), *range(79, 84),
    *range(90, 133), 137,
}  # fmt: skip

# By an entity's dimension and tag: the numbers of its physical groups.
type Physicals = dict[tuple[int, int], tuple[int, ...]]
# By a physical group's dimension and number.
type Names = dict[tuple[int, int], str]


@dataclass(frozen=True)
class Block:
    """Elements of one type, on one entity, in the same physical groups."""

    kind: int
    entity: int
    physicals: tuple[int, ...]
    nodes: Indices


def node_count(kind: int) -> int:
    if kind in _VOLUMES:
        raise InputError(THREE_DIMENSIONAL)
    if kind not in _NODE_COUNTS:
        raise InputError(
            f"the mesh has elements of gmsh's type {kind}. Use triangles and quadrilaterals alone."
        )
    return _NODE_COUNTS[kind]


def check_all_partitions(parts: Physicals, blocks: list[Block]) -> None:
    """Each file of a split mesh lists the surfaces of all partitions, and the cells of one."""
    surfaces = {tag: own for (dimension, tag), own in parts.items() if dimension == 2}
    fluid = {tag for tag, own in surfaces.items() if own} or set(surfaces)
    if fluid - {block.entity for block in blocks if block.kind in _CELLS}:
        raise InputError(
            "the file holds only some of the mesh's partitions. Save the whole mesh in one file "
            "(in gmsh, Mesh.PartitionSplitMeshFiles = 0)."
        )


def raw_mesh(
    tags: Indices, points: Points, blocks: list[Block], names: Names, physicals: Physicals
) -> RawMesh:
    """`tags` are the numbers by which `blocks` know the `points`."""
    order = np.argsort(tags)
    tags, points = tags[order], points[order]
    if (np.diff(tags) == 0).any():
        raise ValueError("two nodes have the same number")

    def indices(nodes: Indices) -> Indices:
        found = np.searchsorted(tags, nodes)
        if (found == len(tags)).any() or (tags[found] != nodes).any():
            raise ValueError("an element uses a node that is not listed")
        return found

    surfaces = [block for block in blocks if block.kind in _CELLS]
    # Saving all elements also saves surfaces that are no fluid, such as a body's inside.
    surfaces = [block for block in surfaces if block.physicals] or surfaces
    cells = [CellBlock(*_CELLS[block.kind][:2], indices(block.nodes)) for block in surfaces]
    edges = defaultdict(list)
    for block in blocks:
        if block.kind in _LINE_TYPES:
            for number in block.physicals:
                edges[number].append(indices(block.nodes[:, :2]))
    groups = [
        EdgeGroup(names.get((1, number)) or None, number, np.vstack(edges[number]))
        for number in sorted(edges)
    ]
    notes = _surface_notes(blocks, names, physicals) + _group_notes(blocks, names, physicals)
    return lowered_mesh(points, cells, groups, notes)


def _labels(dimension: int, numbers: set[int], names: Names) -> list[str]:
    return [group_label(names.get((dimension, number)), number) for number in sorted(numbers)]


def _surface_notes(blocks: list[Block], names: Names, physicals: Physicals) -> tuple[str, ...]:
    surfaces = [block for block in blocks if block.kind in _CELLS]
    regions = {number for block in surfaces for number in block.physicals}
    notes = region_notes(_labels(2, regions, names))
    outside = {block.entity for block in surfaces if not block.physicals}
    # Format 4.1 lists such a surface even where it leaves out the elements.
    outside |= {tag for (dimension, tag), own in physicals.items() if dimension == 2 and not own}
    if regions and outside:
        notes += (
            f"the surfaces numbered {listing(sorted(outside))} are in no Physical Surface, and "
            "are left out. Add those that hold fluid to one.",
        )
    return notes


def _group_notes(blocks: list[Block], names: Names, physicals: Physicals) -> tuple[str, ...]:
    if not physicals and not any(block.physicals for block in blocks):
        named = [name for (dimension, _), name in names.items() if dimension == 1]
        if not (named or any(block.kind in _LINE_TYPES for block in blocks)):
            return ()
        lost = f"the groups {listing(named)} have no edges" if named else "it has no groups"
        return (
            f"no element of the file is in a physical group, so {lost}. In format 2.2, "
            'Mesh.SaveAll ("Save all elements", -save_all) drops the groups. Define Physical '
            "Curves and a Physical Surface, and save with Mesh.SaveAll = 0 or in format 4.1.",
        )
    declared = {number for dimension, number in names if dimension == 1}
    declared |= {n for (dimension, _), own in physicals.items() if dimension == 1 for n in own}
    filled = {n for block in blocks if block.kind in _LINE_TYPES for n in block.physicals}
    of_points = {n for block in blocks if block.kind == _POINT for n in block.physicals}
    notes = unused_notes(f"the Physical Point {label}" for label in _labels(0, of_points, names))
    if empty := _labels(1, declared - filled, names):
        notes += (
            f"the Physical Curves {listing(empty)} have no edges. Check that the curves which "
            "they list exist: a Boolean operation numbers curves anew.",
        )
    return notes
