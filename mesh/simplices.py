"""Quadratic edges, triangles and tetrahedra. Their nodes are in VTK's order: vertices first."""

import numpy as np

from stillwake.core.runtime.parallel import Array

ROUND_OFF = 8 * np.finfo(float).eps
"""Of a coordinate: the error that a few operations leave in it."""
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
QUARTERS = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]])
"""The four triangles into which its mid-edge nodes cut a triangle. They are turned like it."""
# Newton's method needs about 5, and in a thin curved cell as many more to undo its first steps.
_NEWTON_STEPS = 16
# By dimension: of a lattice of about 30 points, between which a cell's Jacobian hardly dips.
_JACOBIAN_STEPS = {2: 6, 3: 4}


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
    weights = barycentric(places)
    a, b = EDGES[places.shape[1]].T
    return np.hstack([weights * (2 * weights - 1), 4 * weights[:, a] * weights[:, b]])


def slopes(places: Array) -> Array:
    """Their derivatives, as (k, node, d)."""
    dimension = places.shape[1]
    weights = barycentric(places)[..., None]
    a, b = EDGES[dimension].T
    rates = np.vstack([-np.ones(dimension), np.eye(dimension)])
    on_edges = 4 * (weights[:, a] * rates[b] + weights[:, b] * rates[a])
    return np.concatenate([(4 * weights - 1) * rates, on_edges], axis=1)


def least_jacobians(nodes: Array) -> Array:
    """Of the quadratic map of each cell (k, node, x), over that of the straight cell."""
    dimension = nodes.shape[2]
    # From a vertex of its own, so that a thin cell far from the origin keeps its digits.
    nodes = nodes - nodes[:, :1]
    least = np.full(len(nodes), np.inf)
    for derivatives in slopes(lattice(dimension, _JACOBIAN_STEPS[dimension])):
        least = np.minimum(least, np.linalg.det(derivatives.T @ nodes))
    return least / np.linalg.det(nodes[:, 1 : dimension + 1])


def pulled_back(nodes: Array, points: Array) -> Array:
    """Each point's reference coordinates in its curved cell (k, node, x), by Newton's method.

    For a side, they are those of its nearest point. Where there are none, they lie far outside.
    """
    dimension = {3: 1, 6: 2, 10: 3}[nodes.shape[1]]
    places = np.full((len(points), dimension), 1 / (dimension + 1))
    moving = np.arange(len(points))
    # From a vertex of its own, so that a thin cell far from the origin keeps its digits.
    points = points - nodes[:, 0]
    nodes = nodes - nodes[:, :1]
    noise = ROUND_OFF * np.maximum(np.abs(nodes).max(axis=(1, 2)), np.abs(points).max(axis=1))
    for _ in range(_NEWTON_STEPS):
        here = places[moving]
        own = nodes[moving]
        misses = points[moving] - np.einsum("ka,kax->kx", shapes(here), own)
        jacobians = np.einsum("kar,kax->kxr", slopes(here), own)
        left, stretches, right = np.linalg.svd(jacobians, full_matrices=False)
        along = np.einsum("kxr,kx->kr", left, misses)
        # Each principal direction is limited by itself: until the place along a thin curved cell
        # is right, the step across it is thousands of cells long.
        steps = along / np.maximum(stretches, np.abs(along) + noise[moving, None])
        places[moving] = np.clip(here + np.einsum("kr,krs->ks", steps, right), -2, 2)
        moving = moving[(np.abs(along) > 1e-8 * stretches + 4 * noise[moving, None]).any(axis=1)]
        if not len(moving):
            break
    places[moving] = -2.0
    return places
