"""The `[placement]` table: what `stillwake place` may choose, and where."""

from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from stillwake.core.runtime.parallel import Array
from stillwake.core.settings import Auto, Keyword, Point, Positive, Settings, Size, as_tuple
from stillwake.flow.devices.actuators import Actuator
from stillwake.flow.devices.sensors import Sensor

type Aim = Literal["balanced", "cost", "margin"]

_MOST_DEVICES = 16
Devices = Annotated[Annotated[Size, Field(le=_MOST_DEVICES)] | None, Auto]


class Region(Settings):
    """A box, a disc or a wall, for one family of devices or for both."""

    devices: Annotated[Literal["actuators", "sensors", "both"], Keyword] = "both"
    box: tuple[Point, Point] | None = None
    at: Point | None = None
    radius: Positive | None = None
    boundary: str | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        shapes = [self.box, self.at, self.boundary]
        if shapes.count(None) != 2 or (self.at is None) != (self.radius is None):
            raise ValueError("give a box, or at and radius for a disc, or a boundary.")
        return self

    def covers(self, points: Array) -> np.ndarray:
        """For a box or a disc."""
        if self.box is None:
            return np.linalg.norm(points - np.array(self.at), axis=1) <= (self.radius or 0.0)
        low, high = self.bounds
        slack = 1e-9 * np.abs(self.box).max()
        return ((points >= low - slack) & (points <= high + slack)).all(axis=1)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The corners of a box, or of the one around a disc."""
        if self.box is None:
            return np.array(self.at) - (self.radius or 0), np.array(self.at) + (self.radius or 0)
        return np.min(self.box, axis=0), np.max(self.box, axis=0)


class PlacementSettings(Settings):
    aim: Annotated[Aim, Keyword] = "balanced"
    actuators: Devices = None
    sensors: Devices = None
    slot_width: Annotated[Positive | None, Auto] = None
    sensor_type: Annotated[
        Literal["velocity-x", "velocity-y", "velocity-z", "pressure", "wall-shear"] | None,
        Auto,
        Keyword,
    ] = None
    allow: Annotated[tuple[Region, ...], BeforeValidator(as_tuple)] = ()
    forbid: Annotated[tuple[Region, ...], BeforeValidator(as_tuple)] = ()

    def _third_velocity(self) -> str | None:
        return "sensor_type" if self.sensor_type == "velocity-z" else None

    def permits(self, family: str, points: Array, wall: str | None) -> bool:
        """Whether a device may cover these points, on the wall of this name or in the fluid."""

        def covered(regions: tuple[Region, ...]) -> list[np.ndarray]:
            return [
                region.covers(points)
                if region.boundary is None
                else np.full(len(points), region.boundary.casefold() == (wall or "").casefold())
                for region in regions
                if region.devices in (family, "both")
            ]

        allowed = covered(self.allow)
        inside = not allowed or np.any(allowed, axis=0).all()
        return bool(inside) and not np.any(covered(self.forbid))


class Request(NamedTuple):
    """The devices that are given, the outputs that the cost weighs, and the body's size D."""

    rules: PlacementSettings
    actuators: tuple[Actuator, ...]
    sensors: tuple[Sensor, ...]
    weighed: tuple[Sensor, ...]
    size: float
