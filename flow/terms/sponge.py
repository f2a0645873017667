"""A zone that absorbs vortices before they reach a boundary."""

from typing import Annotated

import numpy as np
import ufl
from pydantic import BeforeValidator

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.settings import Auto, NonNegative, Point, Positive, spelling
from stillwake.flow.regions import BoxMass
from stillwake.flow.remarks import Remark, fact
from stillwake.flow.space import TaylorHood
from stillwake.flow.terms.term import Expression, FlowSymbols, Term

# Of the mesh's extent: more than the rounding of a file in single precision.
_SLACK = 1e-6

_NoneIsZero = BeforeValidator(lambda value: 0.0 if spelling(value) == "none" else value)


class Sponge(Term):
    """The force −σ(x) (w − `velocity`). In the box, σ rises smoothly to `rate` over the `ramp`."""

    type = "sponge"
    box: tuple[Point, Point]
    rate: Positive
    velocity: Annotated[Point | None, Auto] = None
    ramp: Annotated[NonNegative | None, Auto, _NoneIsZero] = None

    def form(self, flow: FlowSymbols, v: Expression) -> ufl.Form:
        starts, ramp = self._ramps(flow.bounds)
        sigma = flow.constant(self.rate)
        for axis, (low, high) in enumerate(starts.T):
            for depth in (flow.x[axis] - flow.constant(low), flow.constant(high) - flow.x[axis]):
                s = ufl.min_value(ufl.max_value(depth / flow.constant(ramp), 0.0), 1.0)
                sigma *= s * s * (3 - 2 * s)
        target = flow.constant(self.velocity or flow.stream)
        return -sigma * ufl.inner(flow.velocity - target, v) * flow.dx

    def remarks(self, space: TaylorHood) -> list[Remark]:
        if self.velocity:
            space.coordinates.require_axial("its velocity", self.velocity)
        if not (volume := BoxMass(space, self.box).volume):
            raise InputError("its box holds no fluid, or is much thinner than the cells. Widen it.")
        share = volume / total(space.comm, space.quadrature[1].sum())
        return [fact(f"sponge over {share:.0%} of the fluid")]

    def _ramps(self, bounds: Array) -> tuple[Array, float]:
        """The corners at which σ starts to rise, and the distance over which it does.

        A side of the box that is not inside the mesh moves outwards, so that σ is whole there.
        """
        corners = np.sort(self.box, axis=0)
        outwards = np.array([[-1.0], [1.0]])
        extent = np.ptp(bounds, axis=0)
        is_inside = outwards * (bounds - corners) > _SLACK * extent
        widths = np.ptp(corners.clip(*bounds), axis=0)[is_inside.any(axis=0)]
        usual = widths.min() / 2 if len(widths) else 0.0
        ramp = max(usual if self.ramp is None else self.ramp, 1e-12 * extent.min())
        return np.where(is_inside, corners, bounds + outwards * (ramp + extent)), ramp
