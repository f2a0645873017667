"""The equations in weak form,  M w' = F(w) + G p,  Gᵀw = 0:  Navier-Stokes, and a case's terms.

The base flow, the linear system, the forces and the time steps all come from this one F. For a
mode with a wavenumber, only M, G and the Jacobian at a base flow have a meaning.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

from mpi4py import MPI  # noqa: F401

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp
import ufl
from ufl import inner
from ufl.algorithms import expand_derivatives

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, together, total
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import from_rows, multiply, own_rows
from stillwake.flow.boundaries.conditions import Axis, Boundary, Inflow, MovingWall, Wall
from stillwake.flow.compiler import compile_forms
from stillwake.flow.convection import Convection
from stillwake.flow.coordinates import Calculus
from stillwake.flow.heat.transport import Heat
from stillwake.flow.space import QUADRATURE_DEGREE, TaylorHood
from stillwake.flow.terms.forms import TermForm
from stillwake.flow.terms.measures import BoundaryMeasures
from stillwake.flow.terms.term import Expression, FlowSymbols, Term
from stillwake.mesh.boundaries.sides import Side


class Equations:
    """M, G, F, F's Jacobian and its remainder on all unknowns, before any boundary condition.

    `stream` and `bounds` are those of `FlowSymbols`. `terms` has the form of each term, and
    `pushed_bodies` names the boundaries with `forces = true` on which one of them acts.
    """

    def __init__(
        self,
        space: TaylorHood,
        terms: Sequence[Term],
        stream: Array,
        bounds: Array,
        sides: Mapping[str, Side],
        conditions: Mapping[str, Boundary],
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
        dx = ufl.dx(space.mesh, degree=QUADRATURE_DEGREE)
        ds = BoundaryMeasures(space, sides)
        calculus = self._calculus = Calculus(space.coordinates, self._w)
        flow = FlowSymbols(space.mesh, u, scalars, nu, dx, stream, bounds, ds, calculus)
        grad, weighted = calculus.grad, calculus.weighted

        self.terms = self._written(terms, flow, v, conditions)
        bodies = [name for name, condition in conditions.items() if condition.forces]
        tractions = [each for term in self.terms for each in term.tractions(bodies).items()]
        self.pushed_bodies = sorted({name for name, _ in tractions})
        self._tractions = [integral for _, integrals in tractions for integral in integrals]
        self._nonlinear = [term.form for term in self.terms if not term.is_linear]
        plain = -(nu * inner(grad(u), grad(v)) + inner(calculus.convected(u, u), v)) * dx
        if heat is not None:
            plain += heat.form(flow, v)
        F = self._form = sum((term.form for term in self.terms), weighted(plain))
        M, G = weighted(inner(trial, test) * dx), weighted(p * calculus.div(v) * dx)
        mass, gradient, self._F, self._jacobian = compile_forms(
            space.comm, M, G, F, ufl.derivative(F, self._w)
        )
        self.M = self._assemble(mass, drop_zeros=True)
        self.G = self._assemble(gradient)
        if self.terms:
            self._require_finite()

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
        """Gives N(w) and M w for a time step. A faster kernel does the convection."""
        if self._space.layout.width != self._space.dimension + bool(self._heat):
            return lambda w: (self.remainder(about, viscosity, w), multiply(self.M, w))
        return self._with_terms(Convection(self._space), about, viscosity)

    def stiffness(self, about: Array, viscosity: float, changes: Iterable[Array]) -> float:
        """The fastest rate in the remainder of the nonlinear terms, for these perturbations.

        It compares the sums of the rows of its Jacobian with those of M, so it is exact for a
        uniform drag. Without a nonlinear term it is 0.
        """
        if not self._nonlinear:
            return 0.0

        def slopes(w: Array) -> sp.csr_array:
            self._evaluate_at(w, viscosity)
            return self._rows(self._nonlinear_forms[1])

        masses = abs(own_rows(self.M)).sum(axis=1)
        implicit = slopes(about)
        rates = np.array([abs(slopes(about + w) - implicit).sum(axis=1) / masses for w in changes])
        # A term need not be defined for a perturbation that the flow never has.
        return float(max(self._space.comm.allgather(rates[np.isfinite(rates)].max(initial=0.0))))

    def push_of_bodies(self, w: Array, viscosity: float) -> Array:
        """This rank's share of the force on the fluid by the terms on the `pushed_bodies`."""
        self._evaluate_at(w, viscosity)
        return self._space.velocities(self._assemble_vector(self._traction_form)).sum(axis=0)

    def _with_terms(
        self, plain: Callable[[Array], tuple[Array, Array]], about: Array, viscosity: float
    ) -> Callable[[Array], tuple[Array, Array]]:
        """Adds T(U) + T'(U) w − T(U + w) for the nonlinear terms T. A step assembles the last."""
        if not self._nonlinear:
            return plain
        T, derivative = self._nonlinear_forms
        self._evaluate_at(about, viscosity)
        at_base = self._assemble_vector(T)
        slope = self._assemble(derivative, drop_zeros=True)

        def explicit(w: Array) -> tuple[Array, Array]:
            N, Mw = plain(w)
            self._evaluate_at(about + w, viscosity)
            return N + (at_base - self._assemble_vector(T) + multiply(slope, w)), Mw

        return explicit

    @cached_property
    def _nonlinear_forms(self) -> list[dolfinx.fem.Form]:
        T = sum(self._nonlinear[1:], self._nonlinear[0])
        return compile_forms(self._space.comm, T, ufl.derivative(T, self._w))

    @cached_property
    def _traction_form(self) -> dolfinx.fem.Form:
        return compile_forms(self._space.comm, ufl.Form(self._tractions))[0]

    def _written(
        self,
        terms: Sequence[Term],
        flow: FlowSymbols,
        v: Expression,
        conditions: Mapping[str, Boundary],
    ) -> list[TermForm]:
        fixed = [
            n for n, kind in conditions.items() if isinstance(kind, Inflow | Wall | MovingWall)
        ]
        axes = [name for name, kind in conditions.items() if isinstance(kind, Axis)]
        forms = []
        for number, term in enumerate(terms, 1):
            # The tags take all ranks, of which a term's own error may stop some.
            _ = flow.ds.tags
            try:
                with together(self._space.comm):
                    forms.append(TermForm(term, flow, self._w, v))
            except InputError as error:
                raise InputError(f"terms.{number}: {error}") from error.__cause__
            if on_axis := forms[-1].boundaries.intersection(axes):
                raise InputError(
                    f"terms.{number}: it acts on the axis {min(on_axis)}, which has no area. "
                    "Integrate over flow.dx."
                )
            if names := forms[-1].tractions(fixed):
                raise InputError(
                    f"terms.{number}: it acts on {', '.join(names)}, where the velocity is "
                    'prescribed, so it would have no effect. Make that a "slip" or an "outflow".'
                )
        return forms

    def _require_finite(self) -> None:
        """Newton's method starts from the Jacobian of the fluid at rest."""
        comm = self._space.comm

        def is_finite(F: dolfinx.fem.Form, jacobian: dolfinx.fem.Form) -> bool:
            size = np.abs(self._assemble_vector(F)).sum() + np.abs(self._rows(jacobian).data).sum()
            return bool(np.isfinite(total(comm, size)))

        if is_finite(self._F, self._jacobian):
            return
        for number, term in enumerate(self.terms, 1):
            if not is_finite(*compile_forms(comm, term.form, ufl.derivative(term.form, self._w))):
                raise InputError(
                    f"terms.{number}: it or its derivative is not finite where the fluid rests. "
                    "Write a speed as ufl.sqrt(ufl.inner(u, u) + 1e-12), and keep divisors and "
                    "the arguments of roots and logarithms away from 0."
                )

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
        if self._calculus.base_flow is not None:
            _assign(self._calculus.base_flow, w)

    def _assemble_vector(self, form: dolfinx.fem.Form) -> Array:
        vector = dolfinx.fem.assemble_vector(form)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector.array[: self._space.size].copy()

    def _rows(self, form: dolfinx.fem.Form) -> sp.csr_array:
        blocked = dolfinx.fem.petsc.assemble_matrix(form)
        blocked.assemble()
        rows = own_rows(blocked)
        blocked.destroy()
        return rows

    def _assemble(self, form: dolfinx.fem.Form, drop_zeros: bool = False) -> PETSc.Mat:
        """The matrix without DOLFINx's blocks, which boundary conditions break up."""
        rows = self._rows(form)
        trial = form.function_spaces[1].dofmap
        columns = trial.index_map.size_local * trial.index_map_bs
        if drop_zeros:
            rows.eliminate_zeros()
        return from_rows(self._space.comm, rows, columns)


def _assign(function: dolfinx.fem.Function, values: Array) -> None:
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
