"""Devices that reach a periodic side."""

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.devices.patches import within_mesh
from stillwake.flow.domain import Domain

# Of an actuator's peak. The normals at the two ends of a curved wall's mesh differ by less.
_JUMP = 0.1


def joined_at_sides(domain: Domain, wall: Array) -> Array:
    """An actuator's values on the walls, which must be the same at both ends of a period."""
    if not domain.periodicity:
        return wall
    joined = domain.ties.mean(wall)
    own = [np.abs(field).max(initial=0.0) for field in (2 * (wall - joined), wall)]
    jump, peak = np.max(domain.comm.allgather(own), axis=0)
    if jump > _JUMP * peak:
        raise InputError(
            f"it reaches a periodic side, and differs there by {jump / peak:.0%} of its peak from "
            "what it does at the partner. Move it away from the side, or let it span the period."
        )
    return joined


def shifts_into_mesh(domain: Domain, low: Array, high: Array) -> Array:
    """Rows: zero, and the periods by which a box can be shifted to reach into the mesh."""
    points = np.vstack([domain.outline.points, low, high])
    shifts = domain.periodicity.shifts(len(low), float(np.linalg.norm(np.ptp(points, axis=0))))
    first, last = within_mesh(domain, low + shifts, high + shifts)
    margins = 1e-6 * (high - low) - 1e-9 * domain.outline.size * (high == low)
    # A box without width on a side has an image on the partner, which is the same place.
    on_partner = ((high == low) & (np.abs(shifts) > 0)).any(axis=1)
    return shifts[((last - first > margins).all(axis=1) & ~on_partner) | ~shifts.any(axis=1)]
