"""The kinds of boundary."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from stillwake.core.errors import InputError
from stillwake.core.parallel import Array
from stillwake.core.settings import Keyword, Kind, Number, Point
from stillwake.mesh.outline import Curve, turned_left


class Boundary(Kind):
    """A part of the boundary. A new kind that prescribes the velocity defines `values`."""

    box: tuple[Point, Point] | None = None
    forces: bool = False

    # Where two boundaries meet, the node takes the velocity of the one that ranks higher.
    precedence: ClassVar[int] = 1

    def values(self, curve: Curve, speed: float) -> Array | None:
        """The velocity at the curve's nodes, or None if it is not prescribed."""
        return None


class Inflow(Boundary):
    type = "inflow"
    profile: Annotated[Literal["uniform", "parabolic"], Keyword] = "uniform"
    speed: Number | None = None
    velocity: Point | None = None

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.speed is not None and self.velocity is not None:
            raise ValueError("give speed (along the normal) or velocity (a vector), not both.")
        return self

    def values(self, curve: Curve, speed: float) -> Array:
        peak = curve.normals * (speed if self.speed is None else self.speed)
        if self.velocity is not None:
            peak[:] = self.velocity
        if self.profile == "parabolic":
            for piece in curve.pieces():
                if piece.is_closed:
                    raise InputError("A parabolic inflow needs two ends, but its curve is closed.")
                s = piece.arc[:, None] / piece.arc.max()
                peak[np.searchsorted(curve.nodes, piece.nodes)] *= 4 * s * (1 - s)
        return peak


class Wall(Boundary):
    type = "wall"
    precedence = 3

    def values(self, curve: Curve, speed: float) -> Array:
        return np.zeros_like(curve.points)


class MovingWall(Boundary):
    type = "moving-wall"
    precedence = 2
    velocity: Point | None = None
    rotation: Number | None = None

    @model_validator(mode="after")
    def _one_motion(self) -> Self:
        if (self.velocity is None) == (self.rotation is None):
            raise ValueError("give velocity = [x, y], or rotation = an angular velocity.")
        return self

    def values(self, curve: Curve, speed: float) -> Array:
        if self.rotation is None:
            return np.zeros_like(curve.points) + np.array(self.velocity)
        # The centre of the circle through the nodes, by least squares.
        terms = np.column_stack([2 * curve.points, np.ones(len(curve.points))])
        centre = np.linalg.lstsq(terms, np.sum(curve.points**2, axis=1))[0][:2]
        return self.rotation * turned_left(curve.points - centre)


class Slip(Boundary):
    type = "slip"


class Outflow(Boundary):
    type = "outflow"
