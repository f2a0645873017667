"""A whole mesh as plain arrays, before it is spread over the ranks."""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.planar import edge_keys
from stillwake.mesh.simplices import EDGES, FACETS, MIRRORED


def no_facets() -> Indices:
    return np.zeros((0, 2), np.int64)


@dataclass(frozen=True)
class FacetGroup:
    """Edges, or in 3D faces, that a mesh file tags together. It has a name, a number or both."""

    name: str | None
    number: int | None
    facets: Indices  # (k, dimension) vertex indices


@dataclass(frozen=True)
class Triangulation:
    """Six-node triangles or ten-node tetrahedra, with their nodes in the order of `simplices`.

    Every point belongs to a cell, and every cell is positively oriented. A point's index is the
    number under which its unknowns are stored, whatever the number of ranks.
    """

    points: Array  # (n, dimension)
    cells: Indices  # (m, 6) or (m, 10)
    groups: tuple[FacetGroup, ...]
    notes: tuple[str, ...] = ()
    """What the reader changed or passed over, for the user."""
    slits: Indices = field(default_factory=no_facets)
    """The vertices of inner facets that the file itself has as walls, with fluid on both sides."""

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def corners(self) -> Indices:
        return self.cells[:, : self.dimension + 1]

    def cell_facets(self) -> Indices:
        """The nodes of each cell's edges or faces in turn, whose normals point into that cell."""
        return self.cells[:, FACETS[self.dimension]].reshape(-1, FACETS[self.dimension].shape[1])

    def boundary_facets(self) -> Indices:
        """The nodes of the outer edges or faces, whose normals point into the fluid."""
        facets = self.cell_facets()
        numbers = facets[:, 2] if self.dimension == 2 else facet_numbers(facets[:, :3])
        return facets[np.bincount(numbers)[numbers] == 1]


def facet_numbers(corners: Indices) -> Indices:
    """0, 1, 2… for rows of vertices: the same for those that have the same ones, in any order."""
    ordered = np.sort(corners, axis=1)
    numbers = np.zeros(len(corners), np.int64)
    for column in (ordered - ordered.min(initial=0)).T:
        numbers = np.unique(numbers * (column.max(initial=0) + 1) + column, return_inverse=True)[1]
    return numbers


def oriented_numbers(corners: Indices) -> Indices:
    """Like `facet_numbers`, but the two ways in which a facet can face get different numbers."""
    swaps = sum(corners[:, i] > corners[:, j] for i, j in combinations(range(corners.shape[1]), 2))
    return 2 * facet_numbers(corners) + swaps % 2


def among(facets: Indices, others: Indices) -> np.ndarray:
    """Which rows of vertices are among the others, in any order."""
    numbers = facet_numbers(np.vstack([facets, others]))
    return np.isin(numbers[: len(facets)], numbers[len(facets) :])


def components(count: int, links: Indices) -> Indices:
    """0, 1, 2… for `count` things: the same for those that rows of two of them connect."""
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def connected_pieces(middles: Indices) -> Indices:
    """A number for each cell or face, from its mid-edge nodes: the same if edges join them."""
    links = np.column_stack([np.repeat(middles[:, 0], middles.shape[1]), middles.ravel()])
    return components(int(middles.max(initial=0)) + 1, links)[middles[:, 0]]


def with_mid_edge_nodes(points: Array, blocks: list[Indices]) -> tuple[Array, Indices]:
    """Quadratic cells from any. One without such nodes shares a neighbour's where that has one."""
    vertices = points.shape[1] + 1
    edges = EDGES[points.shape[1]]
    lacking = [vertices + len(edges) - block.shape[1] for block in blocks]
    cells = np.vstack(
        [
            np.pad(b, [(0, 0), (0, n)], constant_values=-1)
            for b, n in zip(blocks, lacking, strict=True)
        ]
    )
    if not len(cells):
        raise ValueError("every cell repeats its corners")
    middles = cells[:, vertices:]
    if (given := middles >= 0).all():
        return points, cells
    keys, edge_of = np.unique(edge_keys(cells[:, edges], len(points)), return_inverse=True)
    middle_of = np.full(len(keys), -1)
    middle_of[edge_of[given]] = middles[given]
    start, end = np.divmod(keys[middle_of < 0], len(points))
    middle_of[middle_of < 0] = len(points) + np.arange(len(start))
    middles[~given] = middle_of[edge_of[~given]]
    return np.vstack([points, (points[start] + points[end]) / 2]), cells


def with_mirror_image(half: Triangulation, normal: Array, offset: float = 0.0) -> Triangulation:
    """Joined along the plane x·normal = offset, which must bound it on the side of less.

    An asymmetric mesh would give the base flow a lift, mix its even and odd modes, and split
    its multiple eigenvalues.
    """
    heights = half.points @ normal - offset
    apart = heights > 1e-9
    points = half.points - np.outer(heights * ~apart, normal)
    image = np.arange(len(points))
    image[apart] = len(points) + np.arange(apart.sum())
    reflected = points[apart] @ (np.eye(len(normal)) - 2 * np.outer(normal, normal))
    return Triangulation(
        np.vstack([points, reflected + 2 * offset * normal]),
        np.vstack([half.cells, image[half.cells[:, MIRRORED[half.dimension]]]]),
        tuple(replace(g, facets=np.vstack([g.facets, image[g.facets]])) for g in half.groups),
    )
