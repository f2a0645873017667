"""The kinds of actuator. Each says what one unit of its input does to the flow."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from stillwake.core.errors import InputError
from stillwake.core.parallel import Array, total
from stillwake.core.settings import Kind, Number, Point, Positive, Settings
from stillwake.flow.domain import Domain
from stillwake.mesh.outline import Curve


class Action(NamedTuple):
    """Velocities on the walls and forces on the fluid, as this rank's part of whole fields."""

    wall: Array
    force: Array


class Actuator(Kind):
    label: str | None = None

    @abstractmethod
    def action(self, domain: Domain) -> Action: ...


class WallActuator(Actuator):
    """Moves fluid at a wall. A new kind defines `velocity`."""

    boundary: str

    @abstractmethod
    def velocity(self, wall: Curve) -> Array:
        """The velocity (k, 2) at `wall.points` for a unit input."""

    def action(self, domain: Domain) -> Action:
        wall = domain.wall(self.boundary)
        values = domain.space.on_curve(wall, self.velocity(wall))
        return Action(values, np.zeros_like(values))


class ForceActuator(Actuator):
    """Pushes the fluid. A new kind defines `force`."""

    @abstractmethod
    def force(self, points: Array) -> Array:
        """The force per unit area (k, 2) at the points (k, 2) for a unit input."""

    def action(self, domain: Domain) -> Action:
        values = domain.space.integrate(self.force)
        return Action(np.zeros_like(values), values)


class Opening(Settings):
    """A stretch of wall, through which fluid passes along the normal with a parabolic profile."""

    boundary: str
    angles: tuple[Number, Number] | None = None
    between: tuple[Point, Point] | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.angles is None) == (self.between is None):
            raise ValueError("give angles = [from, to] on a body, or between = two wall points.")
        if self.angles is not None and not 0 < abs(self.angles[1] - self.angles[0]) <= 360:
            raise ValueError("the two angles must differ, by at most 360.")
        return self

    def velocity(self, wall: Curve) -> Array:
        if self.angles is None:
            s = self._between(wall)
        elif len(wall.pieces()) > 1:
            raise InputError(
                f"'{self.boundary}' has several separate parts, so angles on it are ambiguous. "
                "Give each body its own boundary, or use between."
            )
        else:
            first, last = sorted(self.angles)
            s = (wall.angles() - first) % 360 / (last - first)
        profile = 4 * s * (1 - s)
        return np.where(profile > 1e-9, profile, 0.0)[:, None] * wall.normals

    def _between(self, wall: Curve) -> Array:
        """Each node's place along the wall, with 0 and 1 at the two points."""
        ends = np.array(self.between)
        piece = min(wall.pieces(), key=lambda c: np.linalg.norm(c.nearest(ends[0])[0] - ends[0]))
        marks = []
        for end in ends:
            point, _, edge = piece.nearest(end)
            if np.linalg.norm(point - end) > edge:
                raise InputError(
                    f"the point {end.tolist()} is not on '{self.boundary}', or not on the same "
                    f"part as the other end. The nearest point is {point.round(6).tolist()}."
                )
            node = np.argmin(np.linalg.norm(piece.points - point, axis=1))
            marks.append(piece.arc[node] - (point - piece.points[node]) @ piece.tangents[node])
        along, span = piece.arc - min(marks), abs(marks[1] - marks[0])
        if piece.is_closed:
            perimeter = piece.arc.max()
            if span > perimeter / 2:
                along, span = along - span, perimeter - span
            along %= perimeter
        s = np.zeros(len(wall.nodes))
        s[np.searchsorted(wall.nodes, piece.nodes)] = along / span if span else 0.0
        return s


class Slot(Opening, WallActuator):
    """Blows into the fluid. The input is the peak velocity."""

    type = "slot"


class SlotPair(Actuator):
    """Two slots with no net flux. The input is the peak velocity of the one that blows."""

    type = "slot-pair"
    blowing: Opening
    suction: Opening

    def action(self, domain: Domain) -> Action:
        out, back = (Slot(**dict(s)).action(domain).wall for s in (self.blowing, self.suction))
        fluxes = total(domain.comm, [domain.flux_weights @ out, domain.flux_weights @ back])
        if not fluxes.all():
            raise InputError("one of the slots holds no node of the mesh. Widen it, or refine.")
        return Action(out - fluxes[0] / fluxes[1] * back, np.zeros_like(out))


class Rotation(WallActuator):
    """Turns a body. The input is the speed of its surface, anticlockwise."""

    type = "rotation"

    def velocity(self, wall: Curve) -> Array:
        if not wall.is_closed or wall.corners.any():
            raise InputError(f"'{self.boundary}' is not a smooth closed body, so it cannot turn.")
        return wall.tangents


class BodyForce(ForceActuator):
    """The force `direction` exp(−r² / 2 radius²), at distance r from `at`, times the input."""

    type = "body-force"
    at: Point
    radius: Positive
    direction: Point = (0.0, 1.0)

    def force(self, points: Array) -> Array:
        r = np.linalg.norm(points - self.at, axis=1)
        return np.exp(-((r / self.radius) ** 2) / 2)[:, None] * self.direction

    def action(self, domain: Domain) -> Action:
        domain.space.probe(np.array(self.at))
        return super().action(domain)
