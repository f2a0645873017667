"""Small measures of points and edges in the plane."""

import numpy as np

from stillwake.core.runtime.parallel import Array, Indices


def cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def sides(corners: Indices) -> Indices:
    """The ends of each cell's edges, (cells, corners, 2), from its corners in turn."""
    return np.stack([corners, np.roll(corners, -1, axis=1)], axis=-1)


def edge_keys(edges: Indices, count: int) -> Indices:
    """One integer per edge among `count` points, whichever its direction; negative if an end is."""
    return edges.min(axis=-1) * count + edges.max(axis=-1)


def keys_used_once(keys: Indices) -> Indices:
    """Of the keys of all cells' sides, those of the outer edges."""
    distinct, uses = np.unique(keys, return_counts=True)
    return distinct[uses == 1]


def place(points: Array) -> str:
    """Their centre, for a message."""
    return f"({', '.join(f'{x:.6g}' for x in np.atleast_2d(points).mean(axis=0))})"
