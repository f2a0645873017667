"""The weak form of the Navier-Stokes equations,  M w' = F(w) + G p,  Gᵀw = 0."""

from mpi4py import MPI  # noqa: F401

import dolfinx
import dolfinx.fem.petsc
import ufl
from ufl import div, grad, inner

from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import from_rows, own_rows
from stillwake.flow.compiler import compile_forms
from stillwake.flow.space import QUADRATURE_DEGREE, TaylorHood


class NavierStokes:
    """M, G, F and F's Jacobian on all unknowns, before any boundary condition."""

    def __init__(self, space: TaylorHood) -> None:
        self._space = space
        w = self._w = dolfinx.fem.Function(space.V)
        nu = self._viscosity = dolfinx.fem.Constant(space.mesh, 1.0)
        u = ufl.TrialFunction(space.V)
        v = ufl.TestFunction(space.V)
        p = ufl.TrialFunction(space.Q)
        dx = ufl.dx(degree=QUADRATURE_DEGREE)

        F = -(nu * inner(grad(w), grad(v)) + inner(grad(w) * w, v)) * dx
        mass, gradient, self._F, self._jacobian = compile_forms(
            space.comm, inner(u, v) * dx, p * div(v) * dx, F, ufl.derivative(F, w, u)
        )
        self.M = self._assemble(mass, drop_zeros=True)
        self.G = self._assemble(gradient)

    def residual(self, w: Array, viscosity: float) -> Array:
        self._evaluate_at(w, viscosity)
        F = dolfinx.fem.assemble_vector(self._F)
        F.scatter_reverse(dolfinx.la.InsertMode.add)
        return F.array[: len(w)].copy()

    def jacobian(self, w: Array, viscosity: float) -> PETSc.Mat:
        self._evaluate_at(w, viscosity)
        return self._assemble(self._jacobian)

    def _evaluate_at(self, w: Array, viscosity: float) -> None:
        self._viscosity.value = viscosity
        self._w.x.array[: len(w)] = w
        self._w.x.scatter_forward()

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
