"""Where a field on tetrahedra is zero: plane sections, and surfaces of one level."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.refinement import EIGHTHS
from stillwake.mesh.simplices import EDGES, shapes
from stillwake.mesh.triangulation import Triangulation, facet_numbers


def crossings(values: Array) -> tuple[Indices, Indices, Array]:
    """The triangles on which values (cell, vertex) are zero, taken as linear.

    Each has its cell, the edges (3, 2) on which its corners lie, and their weights (3, vertex).
    """
    cells = []
    edges = []
    for count in (1, 2, 3):
        for above in combinations(range(4), count):
            cut = [(i, j) for i in above for j in range(4) if j not in above]
            found = np.flatnonzero(((values > 0) == np.isin(range(4), above)).all(axis=1))
            for triangle in (cut[:3], cut[1:]) if count == 2 else (cut,):
                cells.append(found)
                edges.append(np.broadcast_to(triangle, (len(found), 3, 2)))
    owners = np.concatenate(cells)
    ends = np.concatenate(edges)
    high, low = values[owners[:, None, None], ends].transpose(2, 0, 1)
    share = (high / (high - low))[..., None]
    return owners, ends, (1 - share) * np.eye(4)[ends[..., 0]] + share * np.eye(4)[ends[..., 1]]


def section(mesh: Triangulation, axis: int, place: float) -> tuple[Triangulation, sp.csr_array]:
    """The 2D mesh in a plane across an axis, and the matrix from nodal values to its own."""
    heights = mesh.points[mesh.corners, axis]
    # Just beside a plane of symmetry, the cells on one side are cut.
    owners, ends, corners = crossings(heights - place - 1e-7 * np.ptp(heights))
    weights = np.concatenate([corners, corners[:, EDGES[2]].mean(axis=2)], axis=1)
    vertices = facet_numbers(mesh.corners[owners[:, None, None], ends].reshape(-1, 2)).reshape(
        -1, 3
    )
    middles = facet_numbers(vertices[:, EDGES[2]].reshape(-1, 2)).reshape(-1, 3)
    cells = np.hstack([vertices, vertices.max() + 1 + middles])
    first = np.unique(cells, return_index=True)[1]
    values = shapes(weights.reshape(-1, 4)[first, 1:])
    nodes = mesh.cells[owners[first // 6]]
    entries = values.ravel(), nodes.ravel(), np.arange(len(first) + 1) * nodes.shape[1]
    matrix = sp.csr_array(entries, (len(first), len(mesh.points)))
    return Triangulation(np.delete(matrix @ mesh.points, axis, axis=1), cells, ()), matrix


def level_surface(mesh: Triangulation, field: Array, carried: Array) -> Array:
    """The triangles on which a nodal field is zero, as the `carried` values (corner, column)."""
    crossed = mesh.cells[np.ptp(np.sign(field)[mesh.cells], axis=1) > 0]
    parts = crossed[:, EIGHTHS[2]].reshape(-1, 4)
    owners, _, weights = crossings(field[parts])
    return weights @ carried[parts[owners]]
