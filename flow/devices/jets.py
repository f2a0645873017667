"""A jet through a wall: its velocity at the nodes. In 3D, how any profile gets its exact flux."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.devices.faces import face_facts, foot_on
from stillwake.flow.remarks import Remark, fact, warning, written
from stillwake.mesh.boundaries.sides import Side
from stillwake.mesh.boundaries.surface import Surface

# A resolved jet is two faces wide each way, as a slot in 2D is two edges.
_FEWEST_FACES = 4.0
# Wider than in 2D, since the rim of a jet cuts through faces on almost any mesh.
_FLUX_TOLERANCE = 0.15
# Each way on a face: enough for the flux of a profile whose rim is a kink inside that face.
_GAUSS_POINTS = 14


class Jet(NamedTuple):
    """A slot's or a patch's velocity at the nodes of its wall."""

    velocity: Array
    remarks: tuple[Remark, ...]
    resolved: bool


def point_on(wall: Side, name: str, point: Array, size: float) -> tuple[Array, Array, list[Remark]]:
    """The nearest point of the wall and its normal, for a jet of this size."""
    _, nearest, normal, width = foot = foot_on(wall, point)
    found = written(nearest, width)
    distance = np.linalg.norm(nearest - point)
    if distance > max(width, size / 2):
        raise InputError(
            f"the point {point.tolist()} is not on '{name}'. The nearest that is: {found}."
        )
    moved = f"the point {point.tolist()} is not on '{name}', so {found} is taken."
    return nearest, normal, face_facts(wall, foot) + [warning(moved)] * bool(distance > 0.1 * size)


def surface_jet(
    wall: Surface, name: str, what: str, profile: Callable[[Array, Array], Array]
) -> Jet:
    """`profile` maps points and the normals there to the speed, and is cut off at zero."""
    points, weights = wall.rule(_GAUSS_POINTS)
    speeds = profile(points, wall.chord_normals[:, None]).clip(min=0)
    loads = np.sum(speeds * weights, axis=1)
    if not (flux := loads.sum()) > 0:
        raise InputError(
            f"no part of the {what} lies on '{name}', or it is far smaller than the faces there. "
            "Correct its place or its boundary, or refine the mesh."
        )
    faces = np.sum(np.sum((speeds > 0) * weights, axis=1) / wall.measures)
    nodal = profile(wall.points, wall.normals)
    velocity = np.where(nodal > 1e-9, nodal, 0.0)[:, None] * wall.normals
    remarks = [fact(f"{what} on {name}, {faces:.3g} faces, flux {flux:.4g}")]
    error = abs(wall.flux(velocity) / flux - 1)
    resolved = bool(faces >= _FEWEST_FACES and error <= _FLUX_TOLERANCE)
    if not resolved:
        # Only the middles of edges carry a flux. Those on the rim would blow through a neighbour.
        middles = np.searchsorted(wall.nodes, wall.facets[:, 3:])
        shares = np.bincount(middles.ravel(), np.repeat(loads, 3), len(wall.nodes))
        shares[wall.rim[:, 2]] *= 1e-9
        shares[wall.folds] = 0.0
        carried = np.sum(wall.flux_weights * wall.normals, axis=1)
        velocity = (
            np.divide(shares, carried, where=shares > 0, out=0 * shares)[:, None] * wall.normals
        )
        remarks.append(
            warning(
                f"the mesh does not resolve the {what}, which covers {faces:.2g} faces. "
                "It carries its exact flux, spread over the nearest nodes. Refine the mesh there."
            )
        )
    return Jet(velocity * flux / wall.flux(velocity), tuple(remarks), resolved)
