"""What a term is, and what it may be written in."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.settings import Kind
from stillwake.flow.coordinates import Calculus, Expression
from stillwake.flow.remarks import Remark
from stillwake.flow.space import TaylorHood
from stillwake.flow.terms.measures import BoundaryMeasures


@dataclass(frozen=True, eq=False)
class FlowSymbols:
    """The flow in UFL. `velocity` is the whole one, and not its perturbation.

    `scalars` has each further field with its test function. `stream` is the velocity of the
    oncoming stream, and `bounds` has the lowest and the highest corner of the mesh. `ds(name)` is
    the measure of a boundary. `TermForm` adds the weight of the `calculus` to every integral.

    In a mode with a wavenumber the velocity has a third component, and all vectors here follow it.
    `gradients` has what `grad` and its like have returned, each with its operands.
    """

    mesh: dolfinx.mesh.Mesh
    velocity: Expression
    scalars: dict[str, tuple[Expression, Expression]]
    viscosity: Expression
    dx: ufl.Measure
    stream: Array
    bounds: Array
    ds: BoundaryMeasures
    calculus: Calculus
    gradients: dict[Expression, tuple[Expression, ...]] = field(default_factory=dict)

    @property
    def x(self) -> Expression:
        return self._padded(ufl.SpatialCoordinate(self.mesh))

    @property
    def temperature(self) -> Expression:
        return self._heat[0]

    @property
    def temperature_test(self) -> Expression:
        """The test function of the temperature's equation, for a source of heat."""
        return self._heat[1]

    @property
    def normal(self) -> Expression:
        """On a boundary, the unit vector out of the fluid."""
        return self._padded(ufl.FacetNormal(self.mesh))

    def constant(self, value: ArrayLike) -> Expression:
        """A number or a vector that stays out of the compiled code, so a sweep compiles once."""
        return self._padded(dolfinx.fem.Constant(self.mesh, np.array(value, float)))

    def grad(self, f: Expression) -> Expression:
        """Of a scalar or a vector. On a section or in a mode, that of a vector is 3 × 3."""
        return self._derived(self.calculus.grad, f)

    def div(self, u: Expression) -> Expression:
        return self._derived(self.calculus.div, u)

    def convected(self, f: Expression, u: Expression) -> Expression:
        """(u·∇) f."""
        return self._derived(self.calculus.convected, f, u)

    def _derived(self, operator: Callable[..., Expression], *operands: Expression) -> Expression:
        if self.calculus.coordinates.is_plain:
            return operator(*operands)
        if operands[0].ufl_shape not in ((), self.velocity.ufl_shape):
            raise InputError(
                "on a section or with a wavenumber, only a scalar or a vector like flow.velocity "
                "has a derivative. Integrate by parts, as in ufl.inner(stress, flow.grad(v))."
            )
        # UFL keeps a variable whole, so that it can be told from the derivatives of UFL's own.
        marked = ufl.variable(operator(*operands))
        self.gradients[marked] = operands
        return marked

    def _padded(self, value: Expression) -> Expression:
        lacks_third = value.ufl_shape == (2,) and self.calculus.coordinates.wavenumber
        return ufl.as_vector([*value, 0]) if lacks_third else value

    @property
    def _heat(self) -> tuple[Expression, Expression]:
        if "temperature" not in self.scalars:
            raise InputError("it uses the temperature, and the case has none. Add [temperature].")
        return self.scalars["temperature"]


class Term(Kind):
    """A part of F in M w' = F(w) + G p, linear or not. A new kind defines `form`.

    Its fields are its keys in a case, and can be swept.

    Example:
        >>> import ufl
        >>> class Friction(sw.Term):
        ...     rate: float
        ...     def form(self, flow, v):
        ...         return -flow.constant(self.rate) * ufl.inner(flow.velocity, v) * flow.dx
        >>> case.updated(terms=[Friction(rate=0.1)]).terms[0].rate
        0.1
    """

    @abstractmethod
    def form(self, flow: FlowSymbols, v: Expression) -> ufl.Form:
        """Write the term in UFL.

        Args:
            flow: Has the whole `velocity` and `temperature`, the `viscosity`, the place `x`, the
                `normal` out of the fluid, the measures `dx` and `ds(name)`, `constant(value)`,
                the `temperature_test` function, and the `mesh` for Functions of your own. Its
                `grad`, `div` and `convected` also hold on a section and with a wavenumber.
            v: The velocity's test function.

        Returns:
            What the term adds to the right side: for a force f, `inner(f, v) * flow.dx`.
        """

    def remarks(self, space: TaylorHood) -> list[Remark]:
        """Say what a built-in term comes to on this mesh, or refuse one without an effect.

        Args:
            space: The unknowns on the mesh.

        Returns:
            What a run prints about it; by default nothing.
        """
        return []
