"""The kinds of sensor. Each reads a linear functional of the deviation from the steady state."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from stillwake.core.errors import InputError
from stillwake.core.parallel import Array, total
from stillwake.core.settings import Kind, Point, Positive
from stillwake.flow.domain import Domain
from stillwake.mesh.outline import Curve, turned_left


@dataclass(frozen=True, eq=False)
class Reading:
    """Weights on this rank's part of whole fields. None stands for zeros."""

    velocity: Array | None = None
    pressure: Array | None = None
    shear: Array | None = None  # on the viscosity times the velocity
    force: Array | None = None  # on the momentum residual, giving a force coefficient


def force_reading(domain: Domain, bodies: list[Curve], direction: Point) -> Reading:
    """The residual tested with a constant on the body, which beats a surface integral."""
    on_body = np.zeros(len(domain.space.nodes.ids))
    for body in bodies:
        on_body[np.isin(domain.space.nodes.ids, body.nodes)] = 1.0
    return Reading(force=np.outer(on_body, direction).ravel())


class Sensor(Kind):
    label: str | None = None

    @abstractmethod
    def reading(self, domain: Domain) -> Reading: ...


class FieldSensor(Sensor):
    """Reads ∫ weight · velocity. A new kind defines `weight`."""

    @abstractmethod
    def weight(self, points: Array) -> Array:
        """The weight (k, 2) at the points (k, 2)."""

    def reading(self, domain: Domain) -> Reading:
        return Reading(velocity=domain.space.integrate(self.weight))


class _Velocity(Sensor):
    """One component at a point, or its mean over a disc or a box."""

    direction: ClassVar[Point]
    at: Point | None = None
    radius: Positive | None = None
    box: tuple[Point, Point] | None = None

    def reading(self, domain: Domain) -> Reading:
        space = domain.space
        if (self.at is None) == (self.box is None) or (self.box and self.radius):
            raise InputError("give at = [x, y], with a radius for a patch, or give a box.")
        if self.at is not None:
            values = space.probe(np.array(self.at))[0][0]
            if self.radius is None:
                return Reading(velocity=space.assemble(np.multiply.outer(self.direction, values)))
        weights = space.integrate(lambda points: np.outer(self._covers(points), self.direction))
        area = total(space.comm, weights.sum())
        if not area:
            raise InputError("the patch is outside the fluid, or smaller than the mesh resolves.")
        return Reading(velocity=weights / area)

    def _covers(self, points: Array) -> np.ndarray:
        if self.box is None:
            return np.linalg.norm(points - np.array(self.at), axis=1) <= (self.radius or 0.0)
        return ((points >= np.min(self.box, 0)) & (points <= np.max(self.box, 0))).all(axis=1)


class VelocityX(_Velocity):
    type = "velocity-x"
    direction = (1.0, 0.0)


class VelocityY(_Velocity):
    type = "velocity-y"
    direction = (0.0, 1.0)


class WallShear(Sensor):
    """ν ∂(v·t)/∂n at a point of a wall. With the fluid above the wall, t points along +x."""

    type = "wall-shear"
    boundary: str
    at: Point

    def reading(self, domain: Domain) -> Reading:
        point, normal, edge = domain.wall(self.boundary).nearest(np.array(self.at))
        if np.linalg.norm(point - self.at) > edge:
            raise InputError(
                f"the point {list(self.at)} is not on '{self.boundary}'. "
                f"The nearest point that is: {point.round(6).tolist()}."
            )
        slope = np.tensordot(normal, domain.space.probe(point)[0][1:], axes=1)
        return Reading(shear=domain.space.assemble(np.multiply.outer(-turned_left(normal), slope)))


class Pressure(Sensor):
    """The pressure at a point; in an enclosed flow, less the mean pressure."""

    type = "pressure"
    at: Point

    def reading(self, domain: Domain) -> Reading:
        space = domain.space
        weights = space.assemble_pressure(space.probe(np.array(self.at))[1])
        if domain.enclosed:
            areas = space.assemble_pressure(np.tile(space.quadrature[1].sum(axis=0), (3, 1)))
            weights -= areas / total(space.comm, areas.sum())
        return Reading(pressure=weights)


class _Force(Sensor):
    """A force coefficient of one boundary, or of all that have `forces = true`."""

    direction: ClassVar[Point]
    boundary: str | None = None

    def reading(self, domain: Domain) -> Reading:
        bodies = domain.bodies if self.boundary is None else [domain.wall(self.boundary)]
        if not bodies:
            raise InputError("name a boundary for it, or set forces = true on one.")
        return force_reading(domain, bodies, self.direction)


class Drag(_Force):
    type = "drag"
    direction = (1.0, 0.0)


class Lift(_Force):
    type = "lift"
    direction = (0.0, 1.0)
