"""The axis of a body of revolution: where it lies, and what a mode may do on it."""

from collections.abc import Mapping

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.boundaries.conditions import Axis, Boundary
from stillwake.flow.coordinates import CoordinateSystem
from stillwake.flow.remarks import written
from stillwake.mesh.boundaries.sides import CORNER, Side, joined, unit

# Of the largest coordinate: more than the rounding of a mesh file in single precision.
_ON_THE_LINE = 1e-6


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


def ways_on_axis(system: CoordinateSystem, in_plane: Array) -> Array:
    """The unit vector along which a mode may move at each of some nodes of the axis, or zeros.

    Only m = 1 has a velocity there that is the same from all sides: w is minus the radial one.
    `in_plane` has the orthonormal rows along which the other boundaries let each node move.
    """
    share = np.linalg.norm(in_plane @ system.radial, axis=1)
    is_free = (share > np.cos(np.radians(CORNER / 2))) & (system.wavenumber == 1)
    return np.outer(is_free, unit(np.append(system.radial, -1.0)))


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
    return CoordinateSystem(True, origin=(centre @ radial) * radial, radial=radial)
