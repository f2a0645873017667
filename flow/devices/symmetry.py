"""What symmetry leaves of a device on a section: on the axis, and in a force on a whole body."""

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.flow.boundaries.axis import ways_on_axis
from stillwake.flow.boundaries.conditions import Axis
from stillwake.flow.domain import Domain
from stillwake.flow.remarks import Remark, note, warning
from stillwake.mesh.boundaries.sides import joined

# Of an edge of the axis: a point that is nearer lies on it.
_ON_THE_AXIS = 1e-4
# Of an actuator's peak. The normal at a body's pole is off the axis by less.
_JUMP = 0.1


def is_on_axis(domain: Domain, point: Array) -> bool:
    if not (axes := domain.sides_of(Axis)):
        return False
    edge = joined(axes).foot(point).width
    return bool(domain.space.coordinates.radius(point) < _ON_THE_AXIS * edge)


def vanishing(domain: Domain, what: str) -> Remark:
    """No error, since a sweep over the wavenumber takes one list of sensors through all."""
    return warning(
        f"{what} is zero by symmetry in every mode with m = {domain.wavenumber:g}, so it observes "
        "nothing of them."
    )


def single_valued(domain: Domain, wall: Array) -> tuple[Array, tuple[Remark, ...]]:
    """An actuator's values on the walls, less what would differ around a point of the axis."""
    if not (axes := domain.sides_of(Axis)):
        return wall, ()
    space = domain.space
    (ways,) = ways_on_axis(space.coordinates, np.eye(space.layout.width)[None])
    kept = wall.copy()
    on_axis = np.isin(space.nodes.ids, joined(axes).nodes)
    space.by_node(kept)[on_axis] = space.by_node(wall)[on_axis] @ ways.T @ ways
    own = [np.abs(field).max(initial=0.0) for field in (wall - kept, wall)]
    jump, peak = np.max(domain.comm.allgather(own), axis=0)
    if not jump > _JUMP * peak:
        return kept, ()
    text = (
        f"it reaches the axis, where no mode with m = {domain.wavenumber:g} has such a value, so "
        "it is cut back within the last edge. That part of it depends on the mesh."
    )
    return kept, (note(text),)


def force_directions(domain: Domain) -> Array:
    """For each wind axis, the velocity with which a mode holds its unit vector.

    Around an axis only m = 0 has a force along it, and only m = 1 one across it. There, the unit
    vector is cos θ times the radial one, less sin θ times the azimuthal one.
    """
    coordinates = domain.space.coordinates
    axes = domain.wind_axes
    if not coordinates.axisymmetric:
        return axes
    along = np.abs(axes @ coordinates.axial) > np.sqrt(0.5)
    if not domain.wavenumber:
        return axes * along[:, None]
    across = ~along & (domain.wavenumber == 1)
    return np.column_stack([axes, -axes @ coordinates.radial]) * across[:, None]
