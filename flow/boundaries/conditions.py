"""The kinds of boundary."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from stillwake.core.runtime.parallel import Array
from stillwake.core.settings import Added, Auto, Direction, Keyword, Kind, Number, Point, only_in_3d
from stillwake.flow.boundaries.functions import Velocity, field_of, velocity_at
from stillwake.flow.boundaries.turning import turning
from stillwake.mesh.boundaries.outline import turned_left
from stillwake.mesh.boundaries.sides import Side, unit

# In degrees. An inlet that turns by more wraps around the flow, and stands for a free stream.
_STREAM_TURN = 60.0
# In degrees: a far field that is cut unevenly at its two ends still faces along its axis.
_AXIS_TOLERANCE = 6.0


class Boundary(Kind):
    """A part of the boundary. A new kind that prescribes the velocity defines `values`.

    Attributes:
        box: Two opposite corners. The entry then takes the boundary's facets whose vertices lie in
            the box, and not the mesh's group of its name.
        forces: Whether it counts towards drag and lift.
        temperature: That which it prescribes, in a case with `[temperature]`.
        heat_flux: Or else the heat that it lets into the fluid, as a Nusselt number.
        precedence: Set by the class. Where two boundaries meet, the node takes the velocity of
            the one that ranks higher.

    Example:
        >>> class Shear(sw.Boundary):
        ...     def values(self, curve, speed):
        ...         return speed * curve.points[:, 1:] * [1, 0]
        >>> sheared = case.updated({"boundaries.Inlet": Shear()}, reynolds=20)
        >>> sw.run(sheared, until="steady").steady.drag > 0
        True
    """

    box: tuple[Point, Point] | None = None
    forces: bool = False
    temperature: Annotated[Number | None, Auto, Added] = None
    heat_flux: Annotated[Number | None, Auto, Added] = None

    precedence: ClassVar[int] = 1

    @model_validator(mode="after")
    def _one_thermal_condition(self) -> Self:
        if None not in self.thermal:
            raise ValueError("give temperature or heat_flux, not both.")
        return self

    @property
    def thermal(self) -> tuple[float | None, float | None]:
        """Its temperature and heat flux. A user's class may have keys of its own by those names."""
        fields = type(self).model_fields
        return (
            self.temperature if Added in fields["temperature"].metadata else None,
            self.heat_flux if Added in fields["heat_flux"].metadata else None,
        )

    def values(self, curve: Side, speed: float) -> Array | None:
        """The velocity that the boundary prescribes.

        Args:
            curve: Its edges or faces. `points`, `normals` (into the fluid) and in 2D `tangents`
                have one row for each node.
            speed: The case's `flow.speed`.

        Returns:
            The velocity at each of `curve.points`, or None for an outflow.
        """
        return None


class Inflow(Boundary):
    type = "inflow"
    profile: Annotated[Literal["uniform", "parabolic"], Keyword] = "uniform"
    speed: Number | None = None
    velocity: Velocity = None
    direction: Annotated[Literal["normal"] | None, Keyword, Added] = None

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        for key in ("speed", "direction"):
            if getattr(self, key) is not None and self.velocity is not None:
                raise ValueError(f"give {key} (along the normal) or velocity (a vector), not both.")
        if field_of(self) and self.profile != "uniform":
            raise ValueError('a function gives the whole profile. Drop profile = "parabolic".')
        return self

    @property
    def has_direction(self) -> bool:
        return self.velocity is not None or self.direction is not None

    def may_be_stream(self, curve: Side) -> bool:
        """Whether it has no direction, and wraps around the flow as a far field does."""
        if self.has_direction or self.profile != "uniform":
            return False
        wraps = max(piece.turn for piece in curve.pieces()) > _STREAM_TURN
        return wraps and curve.drawn.flux(curve.points - curve.points.mean(axis=0)) < 0

    def stream(self, curve: Side) -> Array | None:
        """The axis of the free stream, if it `may_be_stream` and faces along one."""
        facing = curve.flux_weights.sum(axis=0)
        if not (self.may_be_stream(curve) and np.linalg.norm(facing) > 0.1 * curve.measure):
            return None
        aligned = np.abs(unit(facing)) > np.cos(np.radians(_AXIS_TOLERANCE))
        return np.sign(facing) * aligned if aligned.any() else None

    def values(self, curve: Side, speed: float) -> Array:
        """At the profile's peak. Its shape depends on the boundaries beside it."""
        size = speed if self.speed is None else self.speed
        peak = curve.normals * size
        if self.velocity is not None:
            peak[:] = velocity_at(self.velocity, curve.points)
        elif (axis := self.stream(curve)) is not None:
            peak[:] = size * axis
        return peak


class FarField(Boundary):
    """An inflow on the edges where `velocity` enters the fluid, and an outflow on the others."""

    type = "far-field"
    velocity: Point | None = None

    @model_validator(mode="after")
    def _moving(self) -> Self:
        if self.velocity is not None and not any(self.velocity):
            raise ValueError('its velocity is zero. For fluid at rest, use type = "outflow".')
        return self

    def entered(self, curve: Side, speed: float) -> Side:
        # The margin keeps a side along the stream whole, even from a single-precision file.
        return curve[curve.chord_normals @ unit(self._stream(curve, speed)) > 1e-4]

    def values(self, curve: Side, speed: float) -> Array:
        return np.zeros_like(curve.points) + self._stream(curve, speed)

    def _stream(self, curve: Side, speed: float) -> Array:
        return np.array(self.velocity or speed * np.eye(curve.dimension)[0])


class Wall(Boundary):
    type = "wall"
    precedence = 3

    @model_validator(mode="before")
    @classmethod
    def _at_rest(cls, given: object) -> object:
        if isinstance(given, dict) and "velocity" in given.keys() - cls.model_fields.keys():
            raise ValueError('a wall with a velocity has type = "moving-wall".')
        return given

    def values(self, curve: Side, speed: float) -> Array:
        return np.zeros_like(curve.points)


class MovingWall(Boundary):
    type = "moving-wall"
    precedence = 2
    velocity: Velocity = None
    rotation: Number | None = None
    axis: Annotated[Direction | None, Added] = None

    @model_validator(mode="after")
    def _one_motion(self) -> Self:
        if (self.velocity is None) == (self.rotation is None):
            raise ValueError("give velocity = [x, y], or rotation = an angular velocity.")
        if self.axis and self.rotation is None:
            raise ValueError("an axis goes with a rotation. Drop it.")
        return self

    def _misfit(self, dimension: int) -> tuple[str, str] | None:
        return only_in_3d(self, dimension, "axis")

    def values(self, curve: Side, speed: float) -> Array:
        if self.rotation is None:
            assert self.velocity is not None
            return velocity_at(self.velocity, curve.points)
        if curve.dimension == 3:
            return self.rotation * turning(curve, self.axis)
        # The centre of the circle through the nodes, by least squares.
        terms = np.column_stack([2 * curve.points, np.ones(len(curve.points))])
        centre = np.linalg.lstsq(terms, np.sum(curve.points**2, axis=1))[0][:2]
        return self.rotation * turned_left(curve.points - centre)


class Slip(Boundary):
    type = "slip"


class Axis(Slip):
    """Of a body of revolution. A flow that does not depend on the angle slips along it."""

    type = "axis"

    @model_validator(mode="after")
    def _no_wall(self) -> Self:
        if self.forces or self.thermal != (None, None):
            raise ValueError(
                "the axis lies in the fluid, and has no area. Drop its forces, temperature or "
                "heat_flux."
            )
        return self


class Periodic(Boundary):
    """The flow on it is that on its `partner`; by default, on the periodic side that faces it."""

    type = "periodic"
    partner: str | None = None

    @model_validator(mode="after")
    def _no_wall(self) -> Self:
        if self.forces:
            raise ValueError("a periodic side lies in the fluid. Set forces on a wall.")
        return self


class Outflow(Boundary):
    type = "outflow"
