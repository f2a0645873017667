"""Planes of symmetry, and the whole of a body that they cut."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.mesh.boundaries.sides import Side, unit

# Of a plane's normal, and of the size of what lies in it: above the rounding of single precision.
_SAME_PLANE = 1e-4
# Enough mirror images to close a wedge of 5° to a full turn.
_MOST_IMAGES = 72


class Plane(NamedTuple):
    """The points with x·normal = offset, as part of the boundary of this name."""

    boundary: str
    normal: Array
    offset: float


def planes_beside(body: Side, name: str, side: Side) -> list[Plane]:
    """The planes in which a boundary meets a body; none if it is curved there."""
    touching = side[np.isin(side.facets, body.nodes).any(axis=1)]
    planes = []
    while len(touching):
        # The largest facet has the most accurate normal.
        largest = touching.measures.argmax()
        normal = touching.chord_normals[largest]
        offset = float(touching.coordinates[largest, 0] @ normal)
        heights = np.abs(touching.coordinates @ normal - offset).max(axis=1)
        in_plane = heights <= _SAME_PLANE * body.size
        if not in_plane[largest]:
            return []
        planes.append(Plane(name, normal, offset))
        touching = touching[~in_plane]
    return planes


def whole_extent(points: Array, planes: Sequence[Plane], direction: Array) -> tuple[float, float]:
    """The least and the greatest x·direction of the points and all their mirror images."""
    for first, second in combinations(planes, 2):
        face_each_other = first.normal @ second.normal < _SAME_PLANE - 1
        apart = abs(first.offset + second.offset) > _SAME_PLANE * np.ptp(points @ first.normal)
        if face_each_other and apart and abs(first.normal @ direction) > _SAME_PLANE:
            return -np.inf, np.inf
    # An image's x·direction is x·way + shift.
    images = [(unit(direction), 0.0)]
    for way, shift in images:
        for plane in planes:
            image = way - 2 * (way @ plane.normal) * plane.normal
            is_new = all(np.linalg.norm(image - known) > _SAME_PLANE for known, _ in images)
            if is_new and len(images) < _MOST_IMAGES:
                images.append((image, shift + 2 * plane.offset * float(way @ plane.normal)))
    places = np.concatenate([points @ way + shift for way, shift in images])
    return float(places.min()), float(places.max())
