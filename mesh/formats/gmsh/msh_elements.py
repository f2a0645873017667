"""gmsh's element types, and what its physical groups make of the elements."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.cleaning.lowering import CellBlock, lowered_mesh, node_counts, solid_node_counts
from stillwake.mesh.raw import (
    GMSH_EDGES,
    NOT_TETRAHEDRA,
    RawMesh,
    SolidBlock,
    group_label,
    listing,
    region_notes,
    unused_notes,
)
from stillwake.mesh.triangulation import FacetGroup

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
# By type: the order of the nodes that gives VTK's.
_TETRAHEDRA = {4: [0, 1, 2, 3], 11: [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]}
# Prisms and hexahedra by their order, with inner nodes and without. gmsh curves prisms to order 2.
_SOLID_TYPES = {
    6: ((6, 13), (6, 18)),
    8: ((5, 12, 92, 93, 94, 95, 96, 97, 98), (5, 17, 99, 100, 101, 102, 103, 104, 105)),
}
_SOLIDS = {
    kind: (corners, order, count)
    for corners, families in _SOLID_TYPES.items()
    for order, kinds in enumerate(zip(*families, strict=True), 1)
    for kind, count in zip(kinds, solid_node_counts(corners, order), strict=True)
}
_NODE_COUNTS = (
    {_POINT: 1}
    | {kind: order + 1 for order, kind in enumerate(_LINE_TYPES, 1)}
    | {kind: count for kind, (_, _, count) in (_CELLS | _SOLIDS).items()}
    | {kind: len(order) for kind, order in _TETRAHEDRA.items()}
)
_VOLUMES = {
    *range(4, 8), *range(11, 15), *range(17, 20), *range(29, 34), *range(71, 76), *range(79, 84),
    *range(90, 133), 137,
}  # fmt: skip

# By dimension: the types of its elements, and gmsh's word for its entities.
_KINDS = {0: {_POINT}, 1: set(_LINE_TYPES), 2: set(_CELLS), 3: {*_TETRAHEDRA, *_SOLIDS}}
_ENTITIES = ("Point", "Curve", "Surface", "Volume")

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
    if kind in _VOLUMES and kind not in _KINDS[3]:
        raise InputError(NOT_TETRAHEDRA)
    if kind not in _NODE_COUNTS:
        raise InputError(
            f"the mesh has elements of gmsh's type {kind}. Use triangles, quadrilaterals or "
            "tetrahedra."
        )
    return _NODE_COUNTS[kind]


def _dimension(blocks: list[Block]) -> int:
    return 3 if any(block.kind in _KINDS[3] for block in blocks) else 2


def check_all_partitions(parts: Physicals, blocks: list[Block]) -> None:
    """Each file of a split mesh lists the regions of all partitions, and the cells of one."""
    top = _dimension(blocks)
    regions = {tag: own for (dimension, tag), own in parts.items() if dimension == top}
    fluid = {tag for tag, own in regions.items() if own} or set(regions)
    if fluid - {block.entity for block in blocks if block.kind in _KINDS[top]}:
        raise InputError(
            "the file holds only some of the mesh's partitions. Save the whole mesh in one file "
            "(in gmsh, Mesh.PartitionSplitMeshFiles = 0)."
        )


def raw_mesh(
    tags: Indices, points: Array, blocks: list[Block], names: Names, physicals: Physicals
) -> RawMesh:
    """`tags` are the numbers by which `blocks` know the `points`."""
    order = np.argsort(tags)
    tags = tags[order]
    points = points[order]
    if (np.diff(tags) == 0).any():
        raise ValueError("two nodes have the same number")

    def indices(nodes: Indices) -> Indices:
        found = np.searchsorted(tags, nodes)
        if (found == len(tags)).any() or (tags[found] != nodes).any():
            raise ValueError("an element uses a node that is not listed")
        return found

    top = _dimension(blocks)
    regions = [block for block in blocks if block.kind in _KINDS[top]]
    # Saving all elements also saves regions that are no fluid, such as a body's inside.
    regions = [block for block in regions if block.physicals] or regions
    facets = defaultdict(list)
    for block in blocks:
        if block.kind in _KINDS[top - 1]:
            for number in block.physicals:
                facets[number].append(indices(block.nodes[:, :top]))
    groups = [
        FacetGroup(names.get((top - 1, number)) or None, number, np.vstack(facets[number]))
        for number in sorted(facets)
    ]
    notes = _region_notes(blocks, names, physicals) + _group_notes(blocks, names, physicals)
    if top == 3:
        volumes = []
        solids = []
        for block in regions:
            if block.kind in _TETRAHEDRA:
                volumes.append(indices(block.nodes[:, _TETRAHEDRA[block.kind]]))
            elif len(block.nodes):
                corners, degree, _ = _SOLIDS[block.kind]
                solids.append(
                    SolidBlock(corners, degree, GMSH_EDGES[corners], indices(block.nodes))
                )
        return RawMesh(points, [], tuple(groups), notes, volumes, solids=solids)
    cells = [CellBlock(*_CELLS[block.kind][:2], indices(block.nodes)) for block in regions]
    return lowered_mesh(points, cells, groups, notes)


def _labels(dimension: int, numbers: set[int], names: Names) -> list[str]:
    return [group_label(names.get((dimension, number)), number) for number in sorted(numbers)]


def _filled(blocks: list[Block], dimension: int) -> set[int]:
    """The physical groups of this dimension that have elements."""
    return {n for block in blocks if block.kind in _KINDS[dimension] for n in block.physicals}


def _region_notes(blocks: list[Block], names: Names, physicals: Physicals) -> tuple[str, ...]:
    top = _dimension(blocks)
    regions = _filled(blocks, top)
    word = _ENTITIES[top]
    notes = region_notes(_labels(top, regions, names))
    outside = {b.entity for b in blocks if b.kind in _KINDS[top] and not b.physicals}
    # Format 4.1 lists such a region even where it leaves out the elements.
    outside |= {tag for (dimension, tag), own in physicals.items() if dimension == top and not own}
    if regions and outside:
        notes += (
            f"the {word.lower()}s numbered {listing(sorted(outside))} are in no Physical {word}, "
            "and are left out. Add those that hold fluid to one.",
        )
    return notes


def _group_notes(blocks: list[Block], names: Names, physicals: Physicals) -> tuple[str, ...]:
    side = _dimension(blocks) - 1
    word = _ENTITIES[side]
    facets = "edges" if side == 1 else "faces"
    if not physicals and not any(block.physicals for block in blocks):
        named = [name for (dimension, _), name in names.items() if dimension == side]
        if not (named or any(block.kind in _KINDS[side] for block in blocks)):
            return ()
        lost = f"the groups {listing(named)} have no {facets}" if named else "it has no groups"
        return (
            f"no element of the file is in a physical group, so {lost}. In format 2.2, "
            'Mesh.SaveAll ("Save all elements", -save_all) drops the groups. Define Physical '
            f"{word}s and a Physical {_ENTITIES[side + 1]}, and save with Mesh.SaveAll = 0 or in "
            "format 4.1.",
        )
    declared = {number for dimension, number in names if dimension == side}
    declared |= {n for (dimension, _), own in physicals.items() if dimension == side for n in own}
    notes = unused_notes(
        f"the Physical {_ENTITIES[dimension]} {label}"
        for dimension in range(side)
        for label in _labels(dimension, _filled(blocks, dimension), names)
    )
    if empty := _labels(side, declared - _filled(blocks, side), names):
        notes += (
            f"the Physical {word}s {listing(empty)} have no {facets}. Check that the "
            f"{word.lower()}s which they list exist: a Boolean operation numbers them anew.",
        )
    return notes
