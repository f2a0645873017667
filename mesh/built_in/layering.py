"""Meshes of tetrahedra from one of triangles: turned about the x axis, or drawn out along z."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.simplices import EDGES, MIRRORED
from stillwake.mesh.triangulation import Triangulation, facet_numbers, with_mid_edge_nodes

# A prism's three tetrahedra, among its lower and then its upper vertices in ascending order.
_THIRDS = [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]


def revolved(half: Triangulation, sectors: int) -> Triangulation:
    """`half` has y ≥ 0. Each of an even number of sectors is the mirror image of the next."""

    def placed(points: Array, turns: np.ndarray) -> Array:
        across = points[:, 1] * turns / np.abs(turns).clip(min=1e-9)
        return np.column_stack([points[:, 0], across.real, across.imag])

    turns = np.exp(2j * np.pi * np.arange(sectors) / sectors)
    pairs = [(even, (even + step) % sectors) for even in range(0, sectors, 2) for step in (-1, 1)]
    return _layered(half, np.outer(turns, half.points[:, 1] > 1e-9), pairs, placed)


def extruded(plane: Triangulation, heights: Array) -> Triangulation:
    """Each layer is the mirror image of the next. The first and the last faces are in no group."""
    pairs = [(n, n + 1) if n % 2 == 0 else (n + 1, n) for n in range(len(heights) - 1)]
    # An offset of 1j marks every point as one that moves.
    marks = np.outer(heights + 1j, np.ones(len(plane.points)))
    return _layered(plane, marks, pairs, lambda points, z: np.column_stack([points, z.real]))


def _layered(
    plane: Triangulation,
    marks: np.ndarray,
    pairs: list[tuple[int, int]],
    placed: Callable[[Array, np.ndarray], Array],
) -> Triangulation:
    """Prisms join these pairs of copies of the plane.

    `marks` (copy, point) says where a point's copy is `placed`. One that is zero has no copies.
    """
    count = len(plane.points)
    ascending = np.sort(plane.corners, axis=1)
    numbers = np.arange(count) + count * np.arange(len(marks))[:, None] * (marks != 0)
    prisms = np.vstack([np.hstack([numbers[copy, ascending] for copy in pair]) for pair in pairs])
    cells: Indices = prisms[:, _THIRDS].reshape(-1, 4)
    used, cells = np.unique(cells[(np.diff(np.sort(cells)) > 0).all(axis=1)], return_inverse=True)
    shadows = used % count
    marks = marks.ravel()[used]
    points, cells = with_mid_edge_nodes(placed(plane.points[shadows], marks), [cells])
    # A middle lies over that of its edge's shadow in the plane, half way between the copies.
    ends = cells[:, EDGES[3]].reshape(-1, 2)
    singles = np.arange(count)
    own = np.vstack([plane.cells[:, EDGES[2]].reshape(-1, 2), np.column_stack([singles] * 2)])
    known, asked = np.split(facet_numbers(np.vstack([own, shadows[ends]])), [len(own)])
    middles = np.empty(known.max() + 1, np.int64)
    middles[known] = np.append(plane.cells[:, 3:], singles)
    points[cells[:, 4:].ravel()] = placed(plane.points[middles[asked]], marks[ends].mean(axis=1))
    inverted = np.linalg.det(points[cells[:, 1:4]] - points[cells[:, :1]]) < 0
    mesh = Triangulation(points, np.where(inverted[:, None], cells[:, MIRRORED[3]], cells), ())
    faces = mesh.boundary_facets()[:, :3]
    # A face on the side has the two vertices of one edge for its shadow.
    faces = faces[(np.diff(np.sort(shadows[faces])) == 0).any(axis=1)]
    on = (np.isin(shadows[faces], group.facets).all(axis=1) for group in plane.groups)
    return replace(
        mesh,
        groups=tuple(replace(g, facets=faces[f]) for g, f in zip(plane.groups, on, strict=True)),
    )
