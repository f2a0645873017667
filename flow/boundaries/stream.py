"""The oncoming stream, and the wind axes along which drag, lift and side force are taken."""

from collections.abc import Mapping

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.flow.boundaries.conditions import Boundary, MovingWall, Wall
from stillwake.flow.boundaries.dirichlet import DirichletData
from stillwake.mesh.boundaries.outline import turned_left
from stillwake.mesh.boundaries.sides import unit

# Inlets with this share of the largest flux count alike, as mirror images on unlike meshes must.
_LIKE_THE_LARGEST = 0.9
# Below this share of the mean speed, the mean velocity tells no direction, as for a radial inflow.
_DIRECTED = 0.1
# Smaller components of the direction are the rounding of a file in single precision.
_ROUNDING = 1e-6
# The same for an inflow that fans out, whose mean direction feels the asymmetry of its mesh.
_MESH_ASYMMETRY = 1e-2


def stream_direction(dirichlet: DirichletData, conditions: Mapping[str, Boundary]) -> Array:
    """The unit vector of the mean velocity on the largest inlet; x if there is none."""
    along_x = np.eye(dirichlet.outline.dimension)[0]
    fluxes = {
        name: part.flux(dirichlet.asked[name])
        for name, part in dirichlet.parts.items()
        if not isinstance(conditions[name], Wall | MovingWall)
    }
    largest = max(fluxes.values(), default=0.0)
    if largest <= 0:
        return along_x
    inlets = [name for name, flux in fluxes.items() if flux >= _LIKE_THE_LARGEST * largest]
    velocities = np.vstack([dirichlet.asked[name] for name in inlets])
    areas = np.linalg.norm(
        np.vstack([dirichlet.parts[name].flux_weights for name in inlets]), axis=1
    )
    mean = areas @ velocities
    directedness = np.linalg.norm(mean) / (areas @ np.linalg.norm(velocities, axis=1))
    if directedness < _DIRECTED:
        return along_x
    noise = _ROUNDING if directedness > 1 - _ROUNDING else _MESH_ASYMMETRY
    return unit(np.where(np.abs(unit(mean)) > noise, mean, 0.0))


def wind_axes(stream: Array) -> Array:
    """Rows: the directions of drag, of lift, and in 3D of the side force.

    Lift lies in the x-y plane, a quarter turn anticlockwise from the stream. For a stream along z
    it is along y.
    """
    if len(stream) == 2:
        return np.array([stream, turned_left(stream)])
    lift = unit(np.append(turned_left(stream[:2]), 0.0)) if stream[:2].any() else np.eye(3)[1]
    return np.array([stream, lift, np.cross(stream, lift)])
