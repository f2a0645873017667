"""A uniform body force, such as the mean pressure gradient of a periodic channel."""

import ufl

from stillwake.core.settings import Point
from stillwake.flow.remarks import Remark
from stillwake.flow.space import TaylorHood
from stillwake.flow.terms.term import Expression, FlowSymbols, Term


class Force(Term):
    """The force `value` on each unit of the fluid's mass."""

    type = "force"
    value: Point

    def form(self, flow: FlowSymbols, v: Expression) -> ufl.Form:
        return ufl.inner(flow.constant(self.value), v) * flow.dx

    def remarks(self, space: TaylorHood) -> list[Remark]:
        space.coordinates.require_axial("its value", self.value)
        return []
