"""Tells a curved wall that was meshed with flat facets from a wall that has true corners."""

import numpy as np

from stillwake.mesh.boundaries.sides import Side
from stillwake.mesh.simplices import EDGES
from stillwake.mesh.triangulation import components

# In degrees. Less than the first is rounding, or a polygon of thousands of sides. A turn up to the
# second is no corner that anybody draws. Up to the third it may be one, as an octagon's is.
_FLAT, _GENTLE, _SHARP = 0.2, 20.0, 50.0
# Two or three planes in a row make a ramp or a chamfer.
_FEWEST_PLANES = 4


def faceting_angle(wall: Side, splits: int) -> float:
    """The largest angle, in degrees, between flat facets that follow a curve; 0 if none do.

    A mesher gives each side of a true polygon many facets. On a curve, each facet of the file is a
    side by itself, which so many `splits` of the mesh have since divided.
    """
    wall = wall[_are_flat(wall)]
    if len(wall) < _FEWEST_PLANES:
        return 0.0
    pairs = _neighbours(wall)
    first, second = wall.chord_normals[pairs.T]
    angles = np.degrees(np.arccos(np.clip((first * second).sum(axis=1), -1, 1)))
    plane = components(len(wall), pairs[angles <= _FLAT])
    # A structured surface has two triangles to a plane.
    is_single = np.bincount(plane) <= (wall.dimension - 1) * 2 ** ((wall.dimension - 1) * splits)
    joints = plane[pairs]
    most = np.where(is_single[joints].all(axis=1), _SHARP, _GENTLE)
    follows = (angles > _FLAT) & (angles <= most)
    stretch = components(len(is_single), joints[follows])
    is_long = np.bincount(stretch)[stretch[joints[:, 0]]] >= _FEWEST_PLANES
    return float(angles[follows & is_long].max(initial=0.0))


def _are_flat(wall: Side) -> np.ndarray:
    """An arc that turns by θ over the chord c has its middle c θ / 8 away from it."""
    ends = wall.coordinates[:, EDGES[wall.dimension - 1]]
    offsets = wall.coordinates[:, wall.dimension :] - ends.mean(axis=2)
    heights = np.abs((offsets * wall.chord_normals[:, None]).sum(axis=2))
    chords = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)
    return (8 * heights <= np.radians(_FLAT) / 4 * chords).all(axis=1)


def _neighbours(wall: Side) -> np.ndarray:
    """Pairs of facets that share a vertex, or in 3D an edge."""
    shared = wall.facets[:, :2] if wall.dimension == 2 else wall.facets[:, 3:]
    order = np.argsort(shared.ravel(), kind="stable")
    is_pair = np.diff(shared.ravel()[order]) == 0
    facets = order // shared.shape[1]
    return np.column_stack([facets[:-1][is_pair], facets[1:][is_pair]])
