"""Splits an edge in two, with all the cells around it."""

from dataclasses import replace

import numpy as np

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.simplices import EDGES, shapes
from stillwake.mesh.triangulation import Triangulation


def bisected(mesh: Triangulation, middle: int) -> Triangulation:
    """This mid-edge node becomes a vertex. The halves of a cell keep its curved shape."""
    edges = EDGES[mesh.dimension]
    vertices = mesh.dimension + 1
    around = (mesh.cells == middle).any(axis=1)
    middle_of = {
        frozenset(cell[edge].tolist()): node
        for cell in mesh.cells[around]
        for edge, node in zip(edges, cell[vertices:], strict=True)
    }
    ends = next(list(edge) for edge, node in middle_of.items() if node == middle)
    added: list[Array] = []
    halves = []
    for cell in mesh.cells[around]:
        is_end = np.isin(cell[:vertices], ends)
        for moved in np.flatnonzero(is_end):
            corners = cell[:vertices].copy()
            corners[moved] = middle
            # The half's vertices, in the barycentric coordinates of the whole.
            weights = np.eye(vertices)
            weights[moved] = is_end / 2
            positions = shapes(weights[edges].mean(axis=1)[:, 1:]) @ mesh.points[cell]
            keys = [frozenset(edge) for edge in corners[edges].tolist()]
            for key, position in zip(keys, positions, strict=True):
                if key not in middle_of:
                    middle_of[key] = len(mesh.points) + len(added)
                    added.append(position)
            halves.append([*corners, *(middle_of[key] for key in keys)])

    def halved(facets: Indices) -> Indices:
        on_edge = np.isin(facets, ends).sum(axis=1) == 2
        parts = [np.where(facets[on_edge] == end, middle, facets[on_edge]) for end in ends]
        return np.vstack([facets[~on_edge], *parts])

    return replace(
        mesh,
        points=np.vstack([mesh.points, added]),
        cells=np.vstack([mesh.cells[~around], halves]),
        groups=tuple(replace(group, facets=halved(group.facets)) for group in mesh.groups),
        slits=halved(mesh.slits),
    )
