"""The kinds of actuator. Each says what one unit of its input does to the flow."""

from abc import abstractmethod
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import field_validator

from stillwake.core.errors import InputError
from stillwake.core.parallel import Array, total
from stillwake.core.settings import Added, Kind, Point, Positive
from stillwake.flow.domain import Domain
from stillwake.flow.openings import Opening
from stillwake.flow.patches import checked_integral, grid_in, is_narrow, narrow_warning, within_mesh
from stillwake.flow.remarks import Remark, warning
from stillwake.mesh.outline import Curve

# In radii: beyond it lies less than a millionth of a body force.
_FORCE_REACH = 5.5


class Action(NamedTuple):
    """Velocities on the walls and forces on the fluid, as this rank's part of whole fields.

    It is `corrected` if it differs from what folders of release 0.1 hold for the same case.
    """

    wall: Array
    force: Array
    remarks: tuple[Remark, ...] = ()
    corrected: bool = False


class Actuator(Kind):
    label: str | None = None
    lag: Annotated[Positive | None, Added] = None

    # The input's unit, as powers of a speed and a length.
    unit_powers: ClassVar[tuple[int, int]] = (1, 0)

    @property
    def time_constant(self) -> float:
        """Zero for none. A user's class may have a `lag` of its own, which is not ours to apply."""
        return (self.lag or 0.0) if Added in type(self).model_fields["lag"].metadata else 0.0

    @abstractmethod
    def action(self, domain: Domain) -> Action: ...


class WallActuator(Actuator):
    """Moves fluid at a wall. A new kind defines `velocity`.

    Attributes:
        boundary: The wall's key under `[boundaries]`.
        label: Its name in the report.
        lag: The time constant τ with which its action a follows the input: τ a' = u − a.
    """

    boundary: str

    @abstractmethod
    def velocity(self, wall: Curve) -> Array:
        """What a unit input does at the wall.

        Args:
            wall: Its edges. `points`, `normals` (into the fluid) and `tangents` have one row for
                each node.

        Returns:
            The velocity (k, 2) at `wall.points`.
        """

    def action(self, domain: Domain) -> Action:
        """Place the actuator on the mesh. A new kind need not define this.

        Args:
            domain: The mesh with its boundary conditions.

        Returns:
            This rank's part of the wall velocity for a unit input.
        """
        wall = domain.wall(self.boundary)
        velocity = np.broadcast_to(self.velocity(wall), wall.points.shape)
        values, remarks = domain.space.on_curve(wall, velocity), []
        if 0 < np.count_nonzero(velocity.any(axis=1)) < 3:
            advice = "so its flux depends on the mesh. Widen it, or refine the mesh there."
            remarks.append(warning(f"it moves fewer than three nodes, {advice}"))
        return Action(values, np.zeros_like(values), tuple(remarks))


class ForceActuator(Actuator):
    """Pushes the fluid. A new kind defines `force`.

    Attributes:
        label: Its name in the report.
        lag: The time constant τ with which its action a follows the input: τ a' = u − a.
    """

    unit_powers = (2, -1)

    @abstractmethod
    def force(self, points: Array) -> Array:
        """What a unit input does in the fluid.

        Args:
            points: Places (k, 2) in the fluid.

        Returns:
            The force per unit area (k, 2) there.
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


def _blowing(opening: Opening, domain: Domain) -> Action:
    wall = domain.wall(opening.boundary)
    jet = opening.jet(wall)
    values = domain.space.on_curve(wall, jet.velocity)
    return Action(values, np.zeros_like(values), jet.remarks, corrected=not jet.resolved)


class Slot(Opening, WallActuator):
    """Blows into the fluid. The input is the peak velocity."""

    type = "slot"

    def velocity(self, wall: Curve) -> Array:
        return self.jet(wall).velocity

    def action(self, domain: Domain) -> Action:
        return _blowing(self, domain)


class SlotPair(Actuator):
    """Two slots with no net flux. The input is the peak velocity of the one that blows."""

    type = "slot-pair"
    blowing: Opening
    suction: Opening

    def action(self, domain: Domain) -> Action:
        out, back = _blowing(self.blowing, domain), _blowing(self.suction, domain)
        fluxes = total(domain.comm, [domain.flux_weights @ slot.wall for slot in (out, back)])
        wall = out.wall - fluxes[0] / fluxes[1] * back.wall
        left, blown = total(domain.comm, [np.abs(wall).sum(), np.abs(out.wall).sum()])
        if left < 1e-9 * blown:
            raise InputError("its two slots are in the same place, and cancel. Move one.")
        remarks = [remark.about("blowing") for remark in out.remarks]
        remarks += [remark.about("suction") for remark in back.remarks]
        return Action(wall, out.force, tuple(remarks), out.corrected or back.corrected)


class Rotation(WallActuator):
    """Turns a body. The input is the speed of its surface, anticlockwise."""

    type = "rotation"

    def velocity(self, wall: Curve) -> Array:
        if not wall.is_closed or wall.corners.any():
            flaw = "has corners" if wall.is_closed else "is not a whole closed body"
            raise InputError(
                f"'{self.boundary}' {flaw}, so it cannot turn. Name a smooth body from which no "
                "other entry takes edges; a coarse polygon needs a finer mesh."
            )
        return wall.tangents


class BodyForce(ForceActuator):
    """The force `direction` exp(−r² / 2 radius²), at distance r from `at`, times the input."""

    type = "body-force"
    at: Point
    radius: Positive
    direction: Point = (0.0, 1.0)

    @field_validator("direction")
    @classmethod
    def _not_zero(cls, direction: Point) -> Point:
        if not any(direction):
            raise ValueError("it is zero, so there is no force. Give a vector such as [0, 1].")
        return direction

    def force(self, points: Array) -> Array:
        r = np.linalg.norm(points - self.at, axis=1)
        return np.exp(-((r / self.radius) ** 2) / 2)[:, None] * self.direction

    def action(self, domain: Domain) -> Action:
        space, centre = domain.space, np.array(self.at)
        # The force keeps its centre, since it reaches into the fluid from there.
        domain.locate(centre)
        if not is_narrow(space, centre - self.radius, centre + self.radius):
            return Action(np.zeros(space.size), space.integrate(self.force))
        reach = _FORCE_REACH * self.radius
        low, high = within_mesh(domain, centre - reach, centre + reach)
        points = grid_in(low, high)
        load = space.sum_at(points, self.force(points) * np.prod(high - low) / len(points))
        return Action(np.zeros(space.size), load, (narrow_warning("force"),), corrected=True)
