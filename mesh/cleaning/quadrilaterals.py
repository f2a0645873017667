"""Splits quadrilaterals into triangles."""

import numpy as np

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.planar import cross, edge_keys, keys_used_once, sides
from stillwake.mesh.raw import corners_of

# By diagonal, 02 or 13: the nodes of both halves among the quadrilateral's nine.
_HALVES = np.array([
    [[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]],
    [[1, 2, 3, 5, 6, 8], [1, 3, 0, 8, 7, 4]],
])  # fmt: skip
# In radians: above the rounding of a file, which must not choose the diagonal of a rectangle.
_EQUAL_ANGLES = 1e-3
# A cell with such an angle must be cut through it, or one half would have next to no area.
_NEARLY_FLAT = 0.95 * np.pi


def split_quadrilaterals(points: Array, blocks: list[Indices]) -> tuple[Array, list[Indices]]:
    """Blocks of triangles alone. A curved diagonal passes through its cell's centre."""
    if all(corners_of(block).shape[1] == 3 for block in blocks):
        return points, blocks
    count = len(points)
    keys = [edge_keys(sides(corners_of(block)), count) for block in blocks]
    outer = keys_used_once(np.concatenate([block_keys.ravel() for block_keys in keys]))
    # Mid-height, upstream: a structured mesh that is mirror-symmetric stays so.
    low, high = points.min(axis=0), points.max(axis=0)
    origin = np.array([low[0], (low[1] + high[1]) / 2])
    triangles = []
    for block, block_keys in zip(blocks, keys, strict=True):
        if corners_of(block).shape[1] == 3:
            triangles.append(block)
            continue
        if block.shape[1] == 8:
            centres = points[block[:, 4:]].sum(axis=1) / 2 - points[block[:, :4]].sum(axis=1) / 4
            block = np.column_stack([block, len(points) + np.arange(len(block))])
            points = np.vstack([points, centres])
        diagonals = _diagonals(points[block[:, :4]] - origin, np.isin(block_keys, outer))
        width = 3 if block.shape[1] == 4 else 6
        chosen = _HALVES[diagonals, :, :width].reshape(len(block), -1)
        halves = np.take_along_axis(block, chosen, axis=1).reshape(-1, width)
        if width == 3:  # some programs store a triangle as a quadrilateral with a corner twice
            halves = halves[(halves != np.roll(halves, 1, axis=1)).all(axis=1)]
        triangles.append(halves)
    return points, triangles


def _diagonals(corners: Array, is_outer: np.ndarray) -> Indices:
    """0 or 1 for each cell. Its shape decides, and not the numbering of its nodes."""
    forward = np.roll(corners, -1, axis=1) - corners
    backward = -np.roll(forward, 1, axis=1)
    first, second = corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]
    turn = np.sign(cross(first, second))[:, None]
    angles = np.arctan2(turn * cross(forward, backward), (forward * backward).sum(axis=2))
    angles %= 2 * np.pi

    # Delaunay's choice cuts the larger angles, and so stays inside a cell that is not convex.
    # Of two equal diagonals, take the one that points away from the origin.
    excess = angles @ [-1, 1, -1, 1]
    centres = corners.mean(axis=1)
    size = np.linalg.norm(first, axis=1)
    # A cell on the mid-line is its own mirror image, and goes with those above it.
    centres[:, 1] = np.where(np.abs(centres[:, 1]) < 1e-6 * size, size, centres[:, 1])
    points_outward = np.abs((second * centres).sum(axis=1)) > np.abs((first * centres).sum(axis=1))
    diagonals = np.where(np.abs(excess) > _EQUAL_ANGLES, excess > 0, points_outward)

    # A triangle with two edges on the boundary would hardly determine the pressure between them.
    in_corner = is_outer & np.roll(is_outer, 1, axis=1)
    through_first, through_second = in_corner[:, ::2].any(axis=1), in_corner[:, 1::2].any(axis=1)
    forced = (through_first != through_second) & (angles.max(axis=1) < _NEARLY_FLAT)
    return np.where(forced, through_second, diagonals).astype(np.int64)
