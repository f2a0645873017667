"""Quadratic edges, triangles and tetrahedra. Their nodes are in VTK's order: vertices first."""

import numpy as np

from stillwake.core.runtime.parallel import Array

EDGES = {
    1: np.array([[0, 1]]),
    2: np.array([[0, 1], [1, 2], [2, 0]]),
    3: np.array([[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]),
}
"""By dimension: the ends of the edges on which the further nodes lie."""
FACETS = {
    2: np.array([[0, 1, 3], [1, 2, 4], [2, 0, 5]]),
    3: np.array([[0, 1, 2, 4, 5, 6], [0, 3, 1, 7, 8, 4], [0, 2, 3, 6, 9, 7], [1, 3, 2, 8, 9, 5]]),
}
"""By dimension: the nodes of a cell's sides, turned so that their normals point into it."""
MIRRORED = {2: [0, 2, 1, 5, 4, 3], 3: [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]}
"""By dimension: the order of the nodes that turns a cell inside out."""


def barycentric(places: Array) -> Array:
    return np.concatenate([1 - places.sum(axis=-1, keepdims=True), places], axis=-1)


def node_places(dimension: int) -> Array:
    """The reference coordinates of the nodes."""
    vertices = np.eye(dimension + 1)[:, 1:]
    return np.vstack([vertices, vertices[EDGES[dimension]].mean(axis=1)])


def lattice(dimension: int, steps: int) -> Array:
    """Evenly spaced reference points, the vertices among them."""
    counts = np.indices((steps + 1,) * dimension).reshape(dimension, -1).T
    return counts[counts.sum(axis=1) <= steps] / steps


def shapes(places: Array) -> Array:
    """The nodes' functions at reference points (k, d), as (k, node)."""
    weights, (a, b) = barycentric(places), EDGES[places.shape[1]].T
    return np.hstack([weights * (2 * weights - 1), 4 * weights[:, a] * weights[:, b]])


def slopes(places: Array) -> Array:
    """Their derivatives, as (k, node, d)."""
    dimension = places.shape[1]
    weights, (a, b) = barycentric(places)[..., None], EDGES[dimension].T
    rates = np.vstack([-np.ones(dimension), np.eye(dimension)])
    on_edges = 4 * (weights[:, a] * rates[b] + weights[:, b] * rates[a])
    return np.concatenate([(4 * weights - 1) * rates, on_edges], axis=1)


def pulled_back(nodes: Array, points: Array) -> Array:
    """Each point's reference coordinates in its curved cell (k, node, x), by Newton's method.

    For a side, they are those of its nearest point. Where there are none, they lie far outside.
    """
    dimension = {3: 1, 6: 2, 10: 3}[nodes.shape[1]]
    places, moving = np.full((len(points), dimension), 1 / (dimension + 1)), np.arange(len(points))
    for _ in range(12):
        here, own = places[moving], nodes[moving]
        misses = points[moving] - np.einsum("ka,kax->kx", shapes(here), own)
        inverses = np.linalg.pinv(np.einsum("kar,kax->kxr", slopes(here), own))
        steps = np.einsum("krx,kx->kr", inverses, misses)
        places[moving] = np.clip(here + steps, -2, 2)
        moving = moving[np.linalg.norm(steps, axis=1) >= 1e-8]
    places[moving] = -2.0
    return places
