"""The kinds of actuator. Each says what one unit of its input does to the flow."""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from stillwake.core.arguments import real_array
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.settings import (
    Added,
    Direction,
    Kind,
    Point,
    Positive,
    VelocityDirection,
    only_in_3d,
)
from stillwake.flow.boundaries.turning import turning
from stillwake.flow.devices.jets import Jet, point_on, surface_jet
from stillwake.flow.devices.openings import Opening
from stillwake.flow.devices.patches import (
    checked_integral,
    grid_in,
    is_narrow,
    narrow_warning,
    within_mesh,
)
from stillwake.flow.devices.periodic import joined_at_sides, shifts_into_mesh
from stillwake.flow.devices.symmetry import single_valued
from stillwake.flow.domain import Domain
from stillwake.flow.remarks import Remark, fact, warning
from stillwake.mesh.boundaries.outline import Curve
from stillwake.mesh.boundaries.sides import Side, unit
from stillwake.mesh.boundaries.surface import Surface

# In radii: beyond it lies less than a millionth of a body force.
_FORCE_REACH = 5.5


class Action(NamedTuple):
    """Velocities on the walls and forces on the fluid, as this rank's part of whole fields.

    It is not `resolved` if it is narrower than the cells.
    """

    wall: Array
    force: Array
    remarks: tuple[Remark, ...] = ()
    resolved: bool = True


def conforming(domain: Domain, action: Action) -> Action:
    """With one value on the walls where periodic sides join them, and where they meet an axis."""
    wall, remarks = single_valued(domain, joined_at_sides(domain, action.wall))
    return action._replace(wall=wall, remarks=(*action.remarks, *remarks))


class Actuator(Kind):
    label: str | None = None
    lag: Annotated[Positive | None, Added] = None
    intensity: Annotated[Positive | None, Added] = None

    # The input's unit, as powers of a speed and a length.
    unit_powers: ClassVar[tuple[int, int]] = (1, 0)

    @property
    def time_constant(self) -> float:
        """Zero for none."""
        return self._own("lag") or 0.0

    @property
    def noise_intensity(self) -> float | None:
        """That of a disturbance, if it is given."""
        return self._own("intensity")

    def _own(self, key: str) -> float | None:
        """A user's class may have a key of the same name, which is not ours to apply."""
        return getattr(self, key) if Added in type(self).model_fields[key].metadata else None

    @abstractmethod
    def action(self, domain: Domain) -> Action: ...


class WallActuator(Actuator):
    """Moves fluid at a wall. A new kind defines `velocity`.

    Attributes:
        boundary: The wall's key under `[boundaries]`.
        label: Its name in the report.
        lag: The time constant τ with which its action a follows the input: τ a' = u − a.
        intensity: That of the white noise which drives it, if it is a disturbance.

    Example:
        >>> class Belt(sw.WallActuator):
        ...     def velocity(self, wall):
        ...         return wall.tangents * (wall.points[:, 1:] > 0.5)
        >>> sw.Study(case.updated(actuators=[Belt(boundary="Body")])).system.inputs
        1
    """

    boundary: str

    @abstractmethod
    def velocity(self, wall: Side) -> Array:
        """What a unit input does at the wall.

        Args:
            wall: Its edges or faces. `points`, `normals` (into the fluid) and in 2D `tangents`
                have one row for each node.

        Returns:
            The velocity at each of `wall.points`. With a `flow.wavenumber`, a third component may
            follow on a 2D mesh.
        """

    def action(self, domain: Domain) -> Action:
        """Place the actuator on the mesh. A new kind need not define this.

        Args:
            domain: The mesh with its boundary conditions.

        Returns:
            This rank's part of the wall velocity for a unit input.
        """
        wall = domain.wall(self.boundary)
        given = real_array("its velocity", self.velocity(wall))
        shape = len(wall.points), domain.space.components_in("its velocity", given)
        velocity = np.broadcast_to(given, shape)
        values = domain.space.on_curve(wall, velocity)
        remarks = []
        if 0 < np.count_nonzero(velocity.any(axis=1)) < 3:
            advice = "so its flux depends on the mesh. Widen it, or refine the mesh there."
            remarks.append(warning(f"it moves fewer than three nodes, {advice}"))
        return Action(values, np.zeros_like(values), tuple(remarks))


class ForceActuator(Actuator):
    """Pushes the fluid. A new kind defines `force`.

    Attributes:
        label: Its name in the report.
        lag: The time constant τ with which its action a follows the input: τ a' = u − a.
        intensity: That of the white noise which drives it, if it is a disturbance.

    Example:
        >>> class Fan(sw.ForceActuator):
        ...     def force(self, points):
        ...         return np.exp(-10 * (points[:, :1] - 2) ** 2) * points[:, 1:] * [1, 0]
        >>> sw.Study(case.updated(actuators=[Fan()])).system.inputs
        1
    """

    unit_powers = (2, -1)

    @abstractmethod
    def force(self, points: Array) -> Array:
        """What a unit input does in the fluid.

        Args:
            points: Rows of places in the fluid.

        Returns:
            Rows of the force there, per unit area or volume. With a `flow.wavenumber`, a third
            component may follow on a 2D mesh.
        """

    def action(self, domain: Domain) -> Action:
        """Place the actuator on the mesh. A new kind need not define this.

        Args:
            domain: The mesh with its boundary conditions.

        Returns:
            This rank's part of the load for a unit input.
        """
        values, remarks = checked_integral(domain.space, self.force)
        return Action(np.zeros_like(values), values, remarks)


def _blowing(opening: "Opening | Patch", domain: Domain) -> Action:
    wall, coordinates = domain.wall(opening.boundary), domain.space.coordinates
    if coordinates.axisymmetric:
        # The flux that is told is that of a ring which blows evenly.
        wall = wall.weighted(replace(coordinates, wavenumber=0).weight)
    jet = opening.jet(wall)
    values = domain.space.on_curve(wall, jet.velocity)
    found, *remarks = jet.remarks
    if domain.wavenumber:
        along = "θ" if coordinates.axisymmetric else "z"
        found = fact(f"{found.text} times cos({domain.wavenumber:g}{along})")
    action = Action(values, np.zeros_like(values), (found, *remarks), jet.resolved)
    return conforming(domain, action)


class Slot(Opening, WallActuator):
    """Blows into the fluid. The input is the peak velocity."""

    type = "slot"

    def velocity(self, wall: Side) -> Array:
        return self.jet(wall).velocity

    def action(self, domain: Domain) -> Action:
        return _blowing(self, domain)


class Patch(WallActuator):
    """A round or rectangular jet in 3D, parabolic across. The input is the peak velocity."""

    type = "patch"
    at: Point
    radius: Positive | None = None
    size: tuple[Positive, Positive] | None = None
    along: Direction | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.radius is None) == (self.size is None) or (self.along and self.radius):
            raise ValueError("give a radius, or size = [length, width] with the length's along.")
        return self

    def _misfit(self, dimension: int) -> tuple[str, str] | None:
        return ("type", 'a patch needs a 3D mesh. In 2D, use "slot".') if dimension == 2 else None

    def jet(self, wall: Side) -> Jet:
        assert isinstance(wall, Surface)
        halves = np.array(self.size or [2 * (self.radius or 0.0)] * 2) / 2
        centre, normal, remarks = point_on(wall, self.boundary, np.array(self.at), 2 * halves.min())
        across = np.cross(normal, unit(np.array(self.along or (1.0, 0.0, 0.0))))
        if self.size and np.linalg.norm(across) < 0.1:
            raise InputError("its length would stand on the wall. Give along = a direction on it.")

        def profile(points: Array, facing: Array) -> Array:
            offsets = points - centre
            distances = np.linalg.norm(offsets, axis=-1) / halves.max()
            if self.size is None:
                return (1 - distances**2) * (facing @ normal > 0)
            axes = unit(np.array([np.cross(across, normal), across]))
            shape = (1 - (offsets @ axes.T / halves) ** 2).clip(min=0).prod(axis=-1)
            return shape * (distances < 2) * (facing @ normal > 0)

        jet = surface_jet(wall, self.boundary, "patch", profile)
        return jet._replace(remarks=(*jet.remarks, *remarks))

    def velocity(self, wall: Side) -> Array:
        return self.jet(wall).velocity

    def action(self, domain: Domain) -> Action:
        return _blowing(self, domain)


class SlotPair(Actuator):
    """Two slots with no net flux. The input is the peak velocity of the one that blows."""

    type = "slot-pair"
    blowing: Opening
    suction: Opening

    def action(self, domain: Domain) -> Action:
        out = _blowing(self.blowing, domain)
        back = _blowing(self.suction, domain)
        fluxes = total(domain.comm, [domain.flux_weights @ slot.wall for slot in (out, back)])
        wall = out.wall - fluxes[0] / fluxes[1] * back.wall
        left, blown = total(domain.comm, [np.abs(wall).sum(), np.abs(out.wall).sum()])
        if left < 1e-9 * blown:
            raise InputError("its two slots are in the same place, and cancel. Move one.")
        remarks = [remark.about("blowing") for remark in out.remarks]
        remarks += [remark.about("suction") for remark in back.remarks]
        return Action(wall, out.force, tuple(remarks), out.resolved and back.resolved)


class Rotation(WallActuator):
    """Turns a body anticlockwise. The input is the speed of its surface; in 3D, the top speed."""

    type = "rotation"
    axis: Annotated[Direction | None, Added] = None

    def _misfit(self, dimension: int) -> tuple[str, str] | None:
        return only_in_3d(self, dimension, "axis")

    def velocity(self, wall: Side) -> Array:
        if not isinstance(wall, Curve):
            velocity = turning(wall, self.axis)
            speeds = np.linalg.norm(velocity, axis=1)
            through = np.sum(velocity * wall.normals, 1)
            if np.abs(through).sum() > 0.05 * speeds.sum():
                raise InputError(
                    f"'{self.boundary}' is no body of revolution about "
                    f"{list(self.axis or (0, 0, 1))}, so it cannot turn. Give its axis."
                )
            return velocity / speeds.max()
        if not wall.is_closed or wall.corners.any():
            flaw = "has corners" if wall.is_closed else "is not a whole closed body"
            raise InputError(
                f"'{self.boundary}' {flaw}, so it cannot turn. Name a smooth body from which no "
                "other entry takes edges; a coarse polygon needs a finer mesh."
            )
        return wall.tangents

    def action(self, domain: Domain) -> Action:
        if domain.space.coordinates.axisymmetric:
            raise InputError(
                "a body of revolution that turns about its axis makes swirl, which a section does "
                "not hold. Use a slot, or a 3D mesh."
            )
        return super().action(domain)


class BodyForce(ForceActuator):
    """The force `direction` exp(−r² / 2 radius²), at distance r from `at`, times the input."""

    type = "body-force"
    at: Point
    radius: Positive
    direction: VelocityDirection = (0.0, 1.0)

    def force(self, points: Array) -> Array:
        r = np.linalg.norm(points - self.at, axis=1)
        lacking = max(len(self.at) - len(self.direction), 0)
        return np.exp(-((r / self.radius) ** 2) / 2)[:, None] * np.pad(self.direction, (0, lacking))

    def action(self, domain: Domain) -> Action:
        """What reaches past a periodic side comes in at its partner."""
        space = domain.space
        centre = np.array(self.at)
        # The force keeps its centre, since it reaches into the fluid from there.
        domain.locate(centre)
        reach = _FORCE_REACH * self.radius
        shifts = shifts_into_mesh(domain, centre - reach, centre + reach)
        if not is_narrow(space, centre - self.radius, centre + self.radius):
            load = space.integrate(lambda x: np.sum([self.force(x - s) for s in shifts], axis=0))
            return Action(np.zeros(space.size), load)
        load = np.zeros(space.size)
        for shift in shifts:
            low, high = within_mesh(domain, centre + shift - reach, centre + shift + reach)
            points = grid_in(low, high)
            forces = self.force(points - shift) * np.prod(high - low) / len(points)
            load += space.sum_at(points, space.coordinates.weight(points)[:, None] * forces)
        return Action(np.zeros(space.size), load, (narrow_warning("force"),), resolved=False)
