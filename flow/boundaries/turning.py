"""The velocity of a wall that turns about an axis, in 3D."""

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.mesh.boundaries.sides import Side, unit

SPAN = (0.0, 0.0, 1.0)


def turning(wall: Side, axis: tuple[float, ...] | None) -> Array:
    """At its nodes, for a unit angular velocity. The axis is put where the wall stays in place."""
    direction = unit(np.array(axis or SPAN))
    normals = wall.normals
    weights = np.linalg.norm(wall.flux_weights, axis=1)
    offsets = wall.points - weights @ wall.points / weights.sum()
    # n · (a × (x − c)) = 0 is linear in c. What it leaves open stays at the wall's centre.
    levers = np.cross(normals, direction)
    fit = levers.T @ (weights[:, None] * levers), (weights * np.sum(levers * offsets, 1)) @ levers
    centre = np.linalg.solve(fit[0] + 1e-9 * weights.sum() * np.eye(3), fit[1])
    return np.cross(direction, offsets - centre)
