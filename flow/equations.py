"""The equations in weak form,  M w' = F(w) + G p,  Gᵀw = 0:  Navier-Stokes, and a case's terms.

The base flow, the linear system, the forces and the time steps all come from this one F.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

from mpi4py import MPI  # noqa: F401

import dolfinx
import dolfinx.fem.petsc
import ufl
from ufl import div, grad, inner
from ufl.algorithms import expand_derivatives

from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import from_rows, multiply, own_rows
from stillwake.flow.compiler import compile_forms
from stillwake.flow.convection import Convection
from stillwake.flow.heat.transport import Heat
from stillwake.flow.space import QUADRATURE_DEGREE, TaylorHood
from stillwake.flow.terms.term import Expression, FlowSymbols, Term


class Equations:
    """M, G, F, F's Jacobian and its remainder on all unknowns, before any boundary condition.

    `stream` and `bounds` are those of `FlowSymbols`.
    """

    def __init__(
        self,
        space: TaylorHood,
        terms: Sequence[Term],
        stream: Array,
        bounds: Array,
        heat: Heat | None = None,
    ) -> None:
        self._space = space
        self._heat = heat
        self._w, self._change = (dolfinx.fem.Function(space.V) for _ in range(2))
        nu = self._viscosity = dolfinx.fem.Constant(space.mesh, 1.0)
        trial, test = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        if space.layout.scalars:
            test = ufl.elem_mult(dolfinx.fem.Constant(space.mesh, space.layout.weights), test)
        p = ufl.TrialFunction(space.Q)
        u, v = self._velocity(self._w), self._velocity(ufl.TestFunction(space.V))
        scalars = {name: (self._w[i], test[i]) for name, i in space.layout.scalar_places.items()}
        x, dx = ufl.SpatialCoordinate(space.mesh), ufl.dx(degree=QUADRATURE_DEGREE)
        flow = FlowSymbols(space.mesh, u, scalars, nu, x, dx, stream, bounds)

        added = [term.form(flow, v) for term in terms]
        plain = -(nu * inner(grad(u), grad(v)) + inner(grad(u) * u, v)) * dx
        if heat is not None:
            plain += heat.form(flow, v)
        F = self._form = sum(added, plain)
        mass, gradient, self._F, self._jacobian = compile_forms(
            space.comm, inner(trial, test) * dx, p * div(v) * dx, F, ufl.derivative(F, self._w)
        )
        self.M = self._assemble(mass, drop_zeros=True)
        self.G = self._assemble(gradient)
        self._only_convects = space.layout.width == space.dimension + bool(heat) and not any(
            self._w in expand_derivatives(ufl.derivative(form, self._w)).coefficients()
            for form in added
        )

    def residual(self, w: Array, viscosity: float) -> Array:
        self._evaluate_at(w, viscosity)
        F = self._assemble_vector(self._F)
        return F if self._heat is None else F + self._heat.load(viscosity)

    def jacobian(self, w: Array, viscosity: float) -> PETSc.Mat:
        self._evaluate_at(w, viscosity)
        return self._assemble(self._jacobian)

    def remainder(self, about: Array, viscosity: float, w: Array) -> Array:
        """N(w) of F(U + w) = F(U) + A w − N(w), where A is the Jacobian at the flow U."""
        self._evaluate_at(about, viscosity)
        _assign(self._change, w)
        return self._assemble_vector(self._remainder)

    def explicit_terms(
        self, about: Array, viscosity: float
    ) -> Callable[[Array], tuple[Array, Array]]:
        """Gives N(w) and M w for a time step. If N is just convection, a faster kernel does."""
        if self._only_convects:
            return Convection(self._space)
        return lambda w: (self.remainder(about, viscosity, w), multiply(self.M, w))

    @cached_property
    def _remainder(self) -> dolfinx.fem.Form:
        F, U, w = self._form, self._w, self._change
        N = F + expand_derivatives(ufl.derivative(F, U, w)) - ufl.replace(F, {U: U + w})
        return compile_forms(self._space.comm, N)[0]

    def _velocity(self, field: Expression) -> Expression:
        layout = self._space.layout
        return ufl.as_vector([*field][layout.velocity]) if layout.scalars else field

    def _evaluate_at(self, w: Array, viscosity: float) -> None:
        self._viscosity.value = viscosity
        _assign(self._w, w)

    def _assemble_vector(self, form: dolfinx.fem.Form) -> Array:
        vector = dolfinx.fem.assemble_vector(form)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector.array[: self._space.size].copy()

    def _assemble(self, form: dolfinx.fem.Form, drop_zeros: bool = False) -> PETSc.Mat:
        """The matrix without DOLFINx's blocks, which boundary conditions break up."""
        blocked = dolfinx.fem.petsc.assemble_matrix(form)
        blocked.assemble()
        rows = own_rows(blocked)
        columns = blocked.local_size[1]
        blocked.destroy()
        if drop_zeros:
            rows.eliminate_zeros()
        return from_rows(self._space.comm, rows, columns)


def _assign(function: dolfinx.fem.Function, values: Array) -> None:
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
