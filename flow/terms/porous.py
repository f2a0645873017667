"""A porous region, by the law of Darcy and Forchheimer."""

from typing import Annotated, Self

import numpy as np
import ufl
from pydantic import model_validator

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import total
from stillwake.core.settings import Auto, NonNegative, Point, Positive
from stillwake.flow.remarks import Remark, fact
from stillwake.flow.space import TaylorHood
from stillwake.flow.terms.term import Expression, FlowSymbols, Term

# Of the stream's speed. It gives |v| a derivative where the fluid rests.
_SMOOTHING = 1e-6


class Porous(Term):
    """The force −(ν/K + c |v|/√K) v, with the `permeability` K and the `forchheimer` number c.

    It acts in a `box`, or within a `radius` of the point `at`.
    """

    type = "porous"
    permeability: Positive
    forchheimer: NonNegative = 0.0
    box: Annotated[tuple[Point, Point] | None, Auto] = None
    at: Annotated[Point | None, Auto] = None
    radius: Annotated[Positive | None, Auto] = None

    @model_validator(mode="after")
    def _has_one_region(self) -> Self:
        if (self.at is None) != (self.radius is None) or (self.at is None) == (self.box is None):
            raise ValueError("give either a 'box', or both 'at' and 'radius'.")
        return self

    def form(self, flow: FlowSymbols, v: Expression) -> ufl.Form:
        u = flow.velocity
        rate = flow.viscosity / flow.constant(self.permeability)
        if self.forchheimer:
            least = flow.constant(_SMOOTHING * np.linalg.norm(flow.stream))
            speed = ufl.sqrt(ufl.inner(u, u) + least**2)
            rate += flow.constant(self.forchheimer / self.permeability**0.5) * speed
        for depth in self._depths(flow.x, flow.constant):
            rate *= ufl.conditional(ufl.gt(depth, 0.0), 1.0, 0.0)
        return -rate * ufl.inner(u, v) * flow.dx

    def remarks(self, space: TaylorHood) -> list[Remark]:
        shapes, weights = space.quadrature
        x = np.einsum("qa,cax->xqc", shapes[0], space.cell_points)
        inside = np.min(self._depths(x, float), axis=0) > 0
        volume, whole = total(space.comm, [weights[inside].sum(), weights.sum()])
        if not volume:
            raise InputError("it holds no fluid, or is much thinner than the cells. Widen it.")
        return [fact(f"porous over {100 * volume / whole:.3g}% of the fluid")]

    def _depths(self, x: Expression, number: Expression) -> list[Expression]:
        """All are positive in the region. x is UFL's place, or has an array for each axis."""
        if self.at is not None:
            squares = [(x[axis] - number(centre)) ** 2 for axis, centre in enumerate(self.at)]
            return [number(self.radius) ** 2 - sum(squares)]
        return [
            depth
            for axis, (low, high) in enumerate(np.sort(np.array(self.box), axis=0).T)
            for depth in (x[axis] - number(low), number(high) - x[axis])
        ]
