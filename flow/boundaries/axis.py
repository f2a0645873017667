"""The axis of a body of revolution: where it lies, and what a flow and its modes may do on it."""

from collections.abc import Mapping

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.boundaries.conditions import Axis, Boundary, FarField, Inflow, MovingWall
from stillwake.flow.boundaries.dirichlet import DirichletData
from stillwake.flow.coordinates import CoordinateSystem
from stillwake.flow.remarks import written
from stillwake.mesh.boundaries.periodic import Periodicity
from stillwake.mesh.boundaries.sides import CORNER, Side, joined, unit

# Of the largest coordinate: more than the rounding of a mesh file in single precision.
_ON_THE_LINE = 1e-6
# Of the translation between periodic sides, for the same reason.
_SAME_RADIUS = 1e-4
# Of a boundary's top speed: a smaller velocity across the axis is taken for rounding.
_ACROSS_AXIS = 1e-3
_NO_SWIRL = (
    "stands for swirl, and an axisymmetric base flow can have none. Give velocity = [x, y] in the "
    "mesh's plane, or use a 3D mesh."
)


def about_axis(curves: Mapping[str, Side], conditions: Mapping[str, Boundary]) -> CoordinateSystem:
    """About the line of the boundaries that are an `Axis`, or else about y = 0."""
    names = sorted(name for name in curves if isinstance(conditions[name], Axis))
    points = np.vstack([curve.points for curve in curves.values()])
    slack = _ON_THE_LINE * np.abs(points).max()
    if names:
        system = _along(joined([curves[name] for name in names]), slack, names[0])
    else:
        side = np.sign(points[np.abs(points[:, 1]).argmax(), 1])
        system = CoordinateSystem(True, radial=np.array([0.0, side]))
    radii = system.radius(points)
    if radii.min() < -slack:
        axis = f"the line of {names[0]}" if names else 'y = 0, since no boundary has type = "axis"'
        raise InputError(
            f"flow.axisymmetric: the mesh crosses its axis, which is {axis}. It reaches "
            f"{written(points[radii.argmin()])} on the other side. Mesh one half of the section."
        )
    for name in sorted(curves.keys() - names):
        if (np.abs(system.radius(curves[name].coordinates)) <= slack).all(axis=1).any():
            raise InputError(
                f"boundaries.{name}: it lies on the axis, where it has no area. Give it "
                'type = "axis". If only a part lies there, give that part its own entry with a box.'
            )
    return system


def require_no_swirl(conditions: Mapping[str, Boundary]) -> None:
    for name, condition in sorted(conditions.items()):
        velocity = getattr(condition, "velocity", None)
        if isinstance(condition, MovingWall) and condition.rotation is not None:
            raise InputError(f"boundaries.{name}.rotation: a wall that turns {_NO_SWIRL}")
        if isinstance(velocity, tuple) and len(velocity) == 3:
            raise InputError(f"boundaries.{name}.velocity: a third component {_NO_SWIRL}")


def require_axial_symmetry(
    system: CoordinateSystem,
    conditions: Mapping[str, Boundary],
    dirichlet: DirichletData,
    periodicity: Periodicity,
) -> None:
    """Refuses what would mean one thing in the plane, and another once it is revolved."""
    for pair in periodicity.pairs:
        if abs(system.radial @ unit(pair.translation)) > _SAME_RADIUS:
            raise InputError(
                f"boundaries.{pair.names[0]}: its partner {pair.names[1]} lies at another radius. "
                "An axisymmetric flow can be periodic only along its axis."
            )
    for name, condition in sorted(conditions.items()):
        if isinstance(condition, FarField):
            stream = condition.values(dirichlet.outline, dirichlet.speed)[0]
            system.require_axial(f"boundaries.{name}: its velocity", stream)
        elif name in dirichlet.parts:
            _require_axial_at_poles(system, name, condition, dirichlet)


def ways_on_axis(system: CoordinateSystem, ways: Array) -> Array:
    """What the axis leaves of the orthonormal `ways` (node, way, component) of some of its nodes.

    A field there must be the same from all sides. For m = 0 that leaves the axial velocity and the
    scalars. For m = 1 it leaves a velocity across the axis, whose w is minus its radial part.
    """
    left = np.zeros_like(ways)
    direction = system.radial if system.wavenumber else system.axial
    is_free = np.linalg.norm(ways[:, :2, :2] @ direction, axis=1) > np.cos(np.radians(CORNER / 2))
    if system.wavenumber == 0:
        left[is_free, 0, :2] = direction
        left[:, 2:] = ways[:, 2:]
    elif system.wavenumber == 1:
        left[is_free, 0, :3] = unit(np.append(direction, -1.0))
    return left


def _require_axial_at_poles(
    system: CoordinateSystem, name: str, condition: Boundary, dirichlet: DirichletData
) -> None:
    part, asked = dirichlet.parts[name], dirichlet.asked[name]
    on_axis = np.isin(part.nodes, dirichlet.axis_nodes)
    if isinstance(condition, Inflow) and condition.velocity is None:
        wraps = on_axis.any() and condition.may_be_stream(part)
        if wraps or condition.stream(part) is not None:
            raise InputError(
                f"boundaries.{name}: the inlet is curved. Give velocity = {written(system.axial)} "
                'or the like for a stream along the axis, or direction = "normal".'
            )
    elif (np.abs(asked[on_axis] @ system.radial) > _ACROSS_AXIS * np.abs(asked).max()).any():
        raise InputError(
            f"boundaries.{name}: its velocity is {written(asked[on_axis][0])} on the axis, which "
            f"runs along {written(system.axial)}. A flow across the axis is not axisymmetric. Turn "
            "the velocity along the axis, or use a 3D mesh."
        )


def _along(axis: Side, slack: float, name: str) -> CoordinateSystem:
    centre = axis.points.mean(axis=0)
    radial = np.linalg.svd(axis.points - centre, full_matrices=False)[2][1]
    if np.abs((axis.points - centre) @ radial).max() > slack:
        raise InputError(
            f"boundaries.{name}: an axis is one straight line, and this is not. Give the parts "
            "that leave the line another type."
        )
    # An axis along x or y stays exactly so.
    radial = unit(np.where(np.abs(radial) * np.ptp(axis.points, axis=0).max() > slack, radial, 0.0))
    radial = radial * np.sign(axis.chord_normals[0] @ radial) + 0.0
    offset = centre @ radial if abs(centre @ radial) > _ON_THE_LINE * slack else 0.0
    return CoordinateSystem(True, origin=offset * radial + 0.0, radial=radial)
