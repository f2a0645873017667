"""What a term is, and what it may be written in."""

from abc import abstractmethod
from dataclasses import dataclass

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
    the measure of a boundary. `Equations` adds the weight of the `calculus` to every integral.
    """

    mesh: dolfinx.mesh.Mesh
    velocity: Expression
    scalars: dict[str, tuple[Expression, Expression]]
    viscosity: Expression
    x: Expression
    dx: ufl.Measure
    stream: Array
    bounds: Array
    ds: BoundaryMeasures
    calculus: Calculus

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
        return ufl.FacetNormal(self.mesh)

    def constant(self, value: ArrayLike) -> Expression:
        """A number or a vector that stays out of the compiled code, so a sweep compiles once."""
        return dolfinx.fem.Constant(self.mesh, np.array(value, float))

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
                the `temperature_test` function, and the `mesh` for Functions of your own.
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
