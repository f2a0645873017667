"""The kinds of sensor. Each reads a linear functional of the perturbation from the base flow."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import model_validator

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.settings import (
    Added,
    Direction,
    Kind,
    Number,
    Point,
    Positive,
    VelocityDirection,
)
from stillwake.flow.boundaries.traction import force_weights
from stillwake.flow.devices.faces import checked_foot, face_facts, foot_on
from stillwake.flow.devices.patches import (
    checked_integral,
    grid_in,
    is_narrow,
    narrow_warning,
    within_mesh,
)
from stillwake.flow.devices.periodic import shifts_into_mesh
from stillwake.flow.devices.symmetry import force_directions, is_on_axis, vanishing
from stillwake.flow.domain import Domain
from stillwake.flow.remarks import Remark, note, warning, written
from stillwake.mesh.boundaries.outline import turned_left
from stillwake.mesh.boundaries.sides import Side, joined, unit

_OUTSIDE = "the patch is outside the fluid. Move it inside."
# Of a wave: lets a wavenumber be typed with four digits.
_WHOLE_WAVES = 2e-3
# Of the domain's size: more than the rounding of a radius.
_FLOOR = 1e-12


@dataclass(frozen=True, eq=False)
class Reading:
    """Weights on this rank's part of whole fields. None stands for zeros.

    It is not `resolved` if it is narrower than the cells. One that vanishes by symmetry has no
    `weights`.
    """

    velocity: Array | None = None
    pressure: Array | None = None
    shear: Array | None = None  # on the viscosity times the velocity
    force: Array | None = None  # on the momentum residual; the sum is then a force
    remarks: tuple[Remark, ...] = ()
    resolved: bool = True

    @property
    def holds_pressure(self) -> bool:
        return self.pressure is not None or self.force is not None

    @property
    def weights(self) -> list[Array]:
        return [w for w in (self.velocity, self.pressure, self.shear, self.force) if w is not None]


def force_reading(domain: Domain, bodies: list[Side], axis: int) -> Reading:
    """The force on the bodies along one of the wind axes."""
    directions = force_directions(domain)
    if not (bodies and directions[axis].any()):
        return Reading()
    body = joined(bodies)
    residual, shear, pressure = force_weights(domain, body, directions[axis])
    reading = Reading(force=residual, shear=shear, pressure=pressure)
    if not domain.enclosed:
        return reading
    if np.abs(directions @ body.flux_weights.sum(axis=0)).max() < 1e-9 * body.measure:
        return reading
    corner = domain.outline.points[domain.outline.nodes == domain.first_vertex][0]
    arbitrary = warning(
        "the force on a wall that is not closed depends on the pressure's level, which an "
        f"enclosed flow leaves open. The pressure is taken as 0 at {written(corner)}."
    )
    return replace(reading, remarks=(arbitrary,))


class Sensor(Kind):
    label: str | None = None

    # The reading's unit, as powers of a speed and a length.
    unit_powers: ClassVar[tuple[int, int]] = (1, 0)

    @abstractmethod
    def reading(self, domain: Domain) -> Reading: ...


class FieldSensor(Sensor):
    """Reads ∫ weight · velocity. A new kind defines `weight`.

    Attributes:
        label: Its name in the report.

    Example:
        >>> class Rake(sw.FieldSensor):
        ...     x: float
        ...     def weight(self, points):
        ...         return np.exp(-10 * (points[:, :1] - self.x) ** 2) * [0, 1]
        >>> sw.Study(case.updated(sensors=[Rake(x=2), Rake(x=3)])).system.outputs
        2
    """

    unit_powers = (1, 2)

    @abstractmethod
    def weight(self, points: Array) -> Array:
        """How much each place and each component counts.

        Args:
            points: Rows of places in the fluid.

        Returns:
            Rows of the weight there, one for each component. With a `flow.wavenumber`, a third
            may follow on a 2D mesh.
        """

    def reading(self, domain: Domain) -> Reading:
        """Place the sensor on the mesh. A new kind need not define this.

        Args:
            domain: The mesh with its boundary conditions.

        Returns:
            This rank's part of the weights on the velocity.
        """
        weights, remarks = checked_integral(domain.space, self.weight)
        return Reading(velocity=weights, remarks=remarks)


def _is_blind(domain: Domain, weights: Array) -> bool:
    """Whether the weights of a value or a mean lie on prescribed unknowns alone."""
    return bool(total(domain.comm, np.abs(domain.P.T @ weights).sum()) < 1e-6)


class LocalSensor(Sensor):
    """One component at a point, or its mean over a disc, a ball or a box.

    On a section, a mean is that of the amplitude over the ring which the patch stands for.
    """

    axis: ClassVar[int]
    quantity: ClassVar[str] = "velocity"
    at_a_wall: ClassVar[str] = "wall-shear"

    at: Point | None = None
    radius: Positive | None = None
    box: tuple[Point, Point] | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.at is None) == (self.box is None) or (self.box and self.radius):
            raise ValueError("give at = [x, y], with a radius for a patch, or give a box.")
        return self

    def reading(self, domain: Domain) -> Reading:
        if self.box is not None:
            mean = self._mean(domain, np.min(self.box, 0), np.max(self.box, 0))
            on_axis = all(is_on_axis(domain, np.array(corner)) for corner in self.box)
            return self._vanishing(domain) if on_axis and _is_blind(domain, *mean.weights) else mean
        centre = np.array(self.at)
        if self.radius is not None:
            return self._mean(domain, centre - self.radius, centre + self.radius)
        point, remarks = domain.locate(centre)
        values = domain.space.probe(point)[0][0]
        weights = domain.space.assemble(np.multiply.outer(self._component(domain), values))
        weights = self._weights(domain, weights)
        if _is_blind(domain, weights):
            if is_on_axis(domain, point):
                return self._vanishing(domain)
            blind = warning(
                f"the boundary prescribes the {self.quantity} at its point, so it observes nothing "
                f'of the flow. Move it into the fluid, or use type = "{self.at_a_wall}".'
            )
            remarks = (*remarks, blind)
        return Reading(velocity=weights, remarks=remarks)

    def _mean(self, domain: Domain, low: Array, high: Array) -> Reading:
        """What reaches past a periodic side comes in at its partner."""
        space = domain.space
        shifts = shifts_into_mesh(domain, low, high)
        # The slack lets a box of zero width lie along a side.
        if (np.subtract(*within_mesh(domain, low, high)) > 1e-9 * domain.outline.size).any():
            raise InputError(_OUTSIDE)
        boxes = [within_mesh(domain, low + shift, high + shift) for shift in shifts]
        # The parts are measured along the axes in which they have a width.
        sizes = np.array([np.prod((last - first)[high > low]) for first, last in boxes])
        first, last = boxes[sizes.argmax()]
        narrow = is_narrow(space, first, last)
        remarks = [narrow_warning("patch")] if narrow else []
        weights, whole = np.zeros(space.size), 0.0
        for shift, box, size in zip(shifts, boxes, sizes, strict=True):

            def density(points: Array, shift: Array = shift) -> Array:
                return np.outer(self._covers(points - shift), self._component(domain))

            grid = grid_in(*box)
            share = size / len(grid) if len(shifts) > 1 or not narrow else 1.0
            # The floor gives a line along the axis its plain mean.
            rings = space.coordinates.weight(grid).clip(min=_FLOOR * min(domain.outline.size, 1.0))
            whole += share * float(rings @ self._covers(grid - shift))
            if narrow:
                weights += share * space.sum_at(grid, rings[:, None] * density(grid))
            else:
                weights += space.integrate(density)
        inside = total(space.comm, weights.sum())
        if not inside:
            raise InputError(_OUTSIDE)
        if inside < 0.7 * whole:
            share = f"about {inside / whole:.0%} of the patch lies in the fluid"
            remarks.append(note(f"{share}, and the mean is taken over that part."))
        weights = self._weights(domain, weights / inside)
        return Reading(velocity=weights, remarks=tuple(remarks), resolved=not narrow)

    def _vanishing(self, domain: Domain) -> Reading:
        return Reading(remarks=(vanishing(domain, f"this {self.quantity} on the axis"),))

    def _component(self, domain: Domain) -> Array:
        return np.eye(domain.space.layout.velocities)[self.axis]

    def _weights(self, domain: Domain, weights: Array) -> Array:
        """Those on its own quantity, from those on the velocity along its `axis`."""
        return weights

    def _covers(self, points: Array) -> np.ndarray:
        if self.box is None:
            return np.linalg.norm(points - np.array(self.at), axis=1) <= (self.radius or 0.0)
        return ((points >= np.min(self.box, 0)) & (points <= np.max(self.box, 0))).all(axis=1)


class VelocityX(LocalSensor):
    type = "velocity-x"
    axis = 0


class VelocityY(LocalSensor):
    type = "velocity-y"
    axis = 1


class VelocityZ(LocalSensor):
    """On a 2D mesh, a mode's velocity along the span or around the axis."""

    type = "velocity-z"
    axis = 2

    def _third_velocity(self) -> str | None:
        return "type"


def normal_slope(
    domain: Domain, wall: Side, name: str, at: Sequence[float]
) -> tuple[Array, Array, tuple[Remark, ...]]:
    """Weights (node, cell) that give a component's ∂/∂n at a point of a wall, and that n."""
    foot, remarks = checked_foot(wall, name, at)
    return np.tensordot(foot.normal, domain.probe_wall(wall, foot)[0][1:], 1), foot.normal, remarks


class WallShear(Sensor):
    """ν ∂(v·t)/∂n at a point of a wall. With the fluid above the wall, t points along +x.

    In 3D, or in a mode with a wavenumber, t is the part of `direction` that lies along the wall.
    """

    type = "wall-shear"
    unit_powers = (2, 0)
    boundary: str
    at: Point
    direction: Annotated[VelocityDirection | None, Added] = None

    def _third_velocity(self) -> str | None:
        return "direction" if self.direction else None

    def _tangent(self, normal: Array) -> Array:
        if len(normal) == 2 and self.direction is None:
            return -turned_left(normal)
        normal = np.append(normal, 0.0)[:3]
        wanted = unit(np.append(self.direction or (1.0, 0.0), 0.0)[:3])
        if abs(wanted @ normal) > 0.995:
            raise InputError("the shear would be taken across the wall. Give a direction along it.")
        return unit(wanted - normal * (wanted @ normal))

    def reading(self, domain: Domain) -> Reading:
        wall = domain.wall(self.boundary)
        slope, normal, remarks = normal_slope(domain, wall, self.boundary, self.at)
        weights = domain.space.assemble(np.multiply.outer(self._tangent(normal), slope))
        if domain.wavenumber != 1 and is_on_axis(domain, np.array(self.at)):
            return Reading(remarks=(vanishing(domain, "the shear on the axis"),))
        return Reading(shear=weights, remarks=remarks)


class Pressure(Sensor):
    """The pressure at a point; in an enclosed flow, less the mean pressure."""

    type = "pressure"
    unit_powers = (2, 0)
    at: Point

    def reading(self, domain: Domain) -> Reading:
        space = domain.space
        point, remarks = domain.locate(np.array(self.at))
        if domain.wavenumber and is_on_axis(domain, point):
            return Reading(remarks=(vanishing(domain, "the pressure on the axis"),))
        if (domain.outline.twins >= 0).any():
            foot = foot_on(domain.outline, point)
            if np.linalg.norm(foot.point - point) < foot.width:
                remarks = (*remarks, *face_facts(domain.outline, foot))
        weights = space.assemble_pressure(space.probe(point)[1])
        if domain.enclosed:
            areas = space.assemble_pressure(
                np.tile(space.quadrature[1].sum(axis=0), (space.dimension + 1, 1))
            )
            weights -= areas / total(space.comm, areas.sum())
        return Reading(pressure=weights, remarks=remarks)


class VelocityWave(Sensor):
    """The amplitude a of the wave a cos(k·x − phase) in the velocity along `direction`.

    It is twice the mean over the fluid of that velocity times the cosine. The phase is in degrees.
    """

    type = "velocity-wave"
    wavenumber: Direction
    direction: VelocityDirection = (0.0, 1.0)
    phase: Number = 0.0

    def reading(self, domain: Domain) -> Reading:
        space = domain.space
        along = unit(np.array((*self.direction, 0.0)[: space.layout.velocities]))
        for names, translation, _ in domain.periodicity.pairs:
            waves = abs(float(translation @ self.wavenumber)) / (2 * np.pi)
            longest = 2 * np.pi / np.linalg.norm(translation)
            if abs(waves - round(waves)) > _WHOLE_WAVES:
                raise InputError(
                    f"{waves:.4g} of its waves fit between {names[0]} and {names[1]}. Give a "
                    f"wavenumber that is a multiple of {longest:.8g} along that period."
                )

        def density(points: Array) -> Array:
            return np.outer(np.cos(points @ self.wavenumber - np.radians(self.phase)), along)

        weights, remarks = checked_integral(space, density)
        volume = total(space.comm, space.quadrature[1].sum())
        return Reading(velocity=2 * weights / volume, remarks=remarks)


class ForceSensor(Sensor):
    """A force coefficient of one boundary, or of all that have `forces = true`, in wind axes.

    In a spanwise mode it is the amplitude of the force per unit span.
    """

    axis: ClassVar[int]
    unit_powers = (0, 0)
    boundary: str | None = None

    def bodies(self, domain: Domain) -> list[Side]:
        return domain.bodies if self.boundary is None else [domain.wall(self.boundary)]

    def reading(self, domain: Domain) -> Reading:
        if not (bodies := self.bodies(domain)):
            raise InputError("name a boundary for it, or set forces = true on one.")
        if self.boundary is None and (names := domain.equations.pushed_bodies):
            raise InputError(
                f"a term acts on {', '.join(names)}, and a sensor cannot read its share of the "
                "force. Name another boundary for it, or choose another sensor."
            )
        reading = force_reading(domain, bodies, self.axis)
        if not reading.weights:
            return Reading(remarks=(vanishing(domain, f"the {self.type}"),))
        return reading


class Drag(ForceSensor):
    type = "drag"
    axis = 0


class Lift(ForceSensor):
    type = "lift"
    axis = 1


class SideForce(ForceSensor):
    type = "side-force"
    axis = 2

    def _misfit(self, dimension: int) -> tuple[str, str] | None:
        return ("type", 'the mesh is 2D, so there is no z. Use "lift".') if dimension == 2 else None
