"""What a mesh file holds before it is checked, and the remarks that its readers share."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.planar import cross
from stillwake.mesh.triangulation import FacetGroup, no_facets

_OR_A_SLAB = (
    "Prisms and hexahedra are read only as a 2D flow: one cell thick, between two planes that are "
    "normal to x, y or z. In place of a wedge, mesh its section in 2D and set flow.axisymmetric."
)
THREE_DIMENSIONAL = (
    "the mesh is 3D, which is read as tetrahedra from .geo, gmsh's .msh and XDMF. Convert it. "
    + _OR_A_SLAB
)
NOT_TETRAHEDRA = (
    "the mesh has 3D cells other than tetrahedra of order 1 or 2. Mesh a 3D flow with those alone: "
    f"in gmsh, without Recombine, and with Mesh.ElementOrder at most 2. {_OR_A_SLAB}"
)
PERIODIC = (
    "the mesh pairs periodic edges, but the flow is not made periodic: each side takes the "
    "condition that [boundaries] gives it."
)
AXIS = (
    "is an axis, but the flow is planar. For a body of revolution, set flow.axisymmetric = true "
    'and give it type = "axis".'
)
ONLY_VERTICES_LABELLED = (
    "the file labels vertices but no edges, so it has no groups. Save it with its boundary "
    "edges, or choose the boundaries by box."
)
ALL_FLUID = ", and all are taken as fluid."
# So many names fit on a line of a message.
_LISTED = 8
# By the number of corners: the edges of a prism and of a hexahedron, in the order of their nodes.
GMSH_EDGES = {
    6: [(0, 1), (0, 2), (0, 3), (1, 2), (1, 4), (2, 5), (3, 4), (3, 5), (4, 5)],
    8: [(0, 1), (0, 3), (0, 4), (1, 2), (1, 5), (2, 3), (2, 6), (3, 7),
        (4, 5), (4, 7), (5, 6), (6, 7)],
}  # fmt: skip
VTK_EDGES = {
    6: [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)],
    8: [(0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4),
        (0, 4), (1, 5), (2, 6), (3, 7)],
}  # fmt: skip


class SolidBlock(NamedTuple):
    """Prisms or hexahedra. Each row: the corners, and `order - 1` nodes along each of `edges`."""

    corners: int
    order: int
    edges: list[tuple[int, int]]
    nodes: Indices


@dataclass(frozen=True)
class RawMesh:
    """Indices count rows of `points`. Nothing is yet known to be used, unique or oriented.

    A block of `cells` holds triangles of 3 or 6 nodes, or quadrilaterals of 4, 8 or 9: the
    corners in turn, then the nodes on the edges that start at them, then the centre. A 3D mesh
    has `volumes` instead: blocks of tetrahedra of 4 or 10 nodes, in the order of `simplices`.
    It may have `solids`, which are of use if they are one cell thick. Its groups hold three
    corners of each face.
    """

    points: Array  # (n, 2) or (n, 3)
    cells: list[Indices] = field(default_factory=list)
    groups: tuple[FacetGroup, ...] = ()
    notes: tuple[str, ...] = ()
    volumes: list[Indices] = field(default_factory=list)
    slits: Indices = field(default_factory=no_facets)
    solids: list[SolidBlock] = field(default_factory=list)


def corners_of(cells: Indices) -> Indices:
    return cells[:, : 3 if cells.shape[1] in (3, 6) else 4]


def corners_in_turn(points: Array, cells: Indices) -> Indices:
    """Legacy FEniCS lists a quadrilateral's corners row by row, and other programs in turn."""
    if cells.shape[1] != 4:
        return cells
    check_listed(cells, len(points))

    def area(ring: Indices) -> float:
        a, b, c, d = points[ring.T]
        return np.abs(cross(c - a, d - b)).sum()

    return max(cells, cells[:, [0, 1, 3, 2]], key=area)


def check_listed(nodes: Indices, count: int) -> None:
    if ((nodes < 0) | (nodes >= count)).any():
        raise ValueError("an element uses a node that is not listed")


def listing(names: Iterable[object]) -> str:
    """The first few, for a message."""
    words = list(map(str, names))
    more = f" and {len(words) - _LISTED} more" if len(words) > _LISTED else ""
    return ", ".join(words[:_LISTED]) + more


def group_label(name: str | None, number: int | None) -> str:
    return f"{name} ({number})" if name and number is not None else name or str(number)


def region_notes(regions: Iterable[object]) -> tuple[str, ...]:
    """Tags on cells may mark a solid, which would be computed as fluid."""
    if len(names := list(regions)) < 2:
        return ()
    return (f"the cells lie in the regions {listing(names)}{ALL_FLUID}",)


def unused_notes(parts: Iterable[object]) -> tuple[str, ...]:
    names = list(dict.fromkeys(parts))
    return (f"these parts of the file are not used: {listing(names)}.",) if names else ()


def groups_from_labels(edges: Indices, labels: NDArray) -> tuple[FacetGroup, ...]:
    """One group per value, unless all are 0."""
    if len(edges) != len(labels):
        raise ValueError(f"{len(labels)} tags for {len(edges)} edges")
    if (fractional := labels % 1 != 0).any():
        raise InputError(
            f"an edge has the tag {labels[fractional][0]}. Mark boundaries with whole numbers."
        )
    if not labels.any():
        return ()
    order = np.argsort(labels, kind="stable")
    numbers, starts = np.unique(labels[order], return_index=True)
    parts = np.split(edges[order], starts[1:])
    return tuple(FacetGroup(None, int(n), part) for n, part in zip(numbers, parts, strict=True))


def groups_from_markers(
    edges: Indices, markers: NDArray
) -> tuple[tuple[FacetGroup, ...], tuple[str, ...]]:
    """Groups and notes. FEniCS leaves unmarked edges at -1 or at the largest integer."""
    if len(edges) != len(markers):
        raise ValueError(f"{len(markers)} tags for {len(edges)} edges")
    marked = (markers >= 0) & (markers < 2**31 - 1)
    groups = groups_from_labels(edges[marked], markers[marked])
    notes = []
    if len(negative := np.unique(markers[markers < -1])):
        notes.append(
            f"edges with the negative tags {listing(map(int, negative))} count as untagged. "
            "Give a boundary a positive number."
        )
    if marked.any() and not groups:
        notes.append(
            "every tag on an edge is 0, which makes no group. If the file was converted from "
            "gmsh's format 2.2, save that one with Mesh.SaveAll = 0."
        )
    return groups, tuple(notes)
