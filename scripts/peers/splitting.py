"""DFG 2D-2 by incremental pressure correction, as FEniCSx users usually write it.

P2-P1, with Crank-Nicolson and an Adams-Bashforth wind, so the tentative velocity's matrix is
assembled at every step. BiCGStab with Jacobi solves it from an extrapolated guess: ILU is no
faster, and LU takes three times as long. The two constant matrices are factored once, by PETSc's
own LU with minimum degree, which beats nested dissection, MUMPS and, for the mass matrix, CG.

`LEVEL`, `DT` and `END` are about the cheapest run that lands in the published ranges and stays
there. The largest lift settles at 1.006, and rises with dt. The error in time offsets that of
the mesh: extrapolated to dt = 0, both are too low on this level.
"""

import math
import time
from contextlib import closing
from dataclasses import dataclass
from tempfile import TemporaryDirectory

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import exterior_facet_indices
from ufl import div, grad, inner

from stillwake import Study, load_case
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.petsc import PETSc
from stillwake.flow.space import QUADRATURE_DEGREE
from stillwake.flow.stepper import Simulation
from stillwake.simulation.history import cycle_starts, peak

LEVEL, DT, END = 2, 0.004, 5.0
KICK = 0.3
_DIAMETER = 0.1
_KRYLOV_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Shedding:
    """`seconds` covers matrices, factorisations and steps, but not the start or the compiler.

    The other figures are those of the last whole cycle of the lift, and NaN without one.
    """

    seconds: float
    steps: int
    max_drag: float
    max_lift: float
    strouhal: float

    @classmethod
    def from_forces(cls, seconds: float, dt: float, forces: Array) -> "Shedding":
        """`forces` has a row of drag and lift coefficients for each step."""
        t: Array = np.arange(len(forces), dtype=np.float64) * dt
        bounds = cycle_starts(t, forces[:, 1])[-2:]
        if len(bounds) < 2:
            return cls(seconds, len(t), math.nan, math.nan, math.nan)
        drag, lift = forces[(bounds[0] <= t) & (t <= bounds[1])].T
        return cls(seconds, len(t), peak(drag), peak(lift), float(_DIAMETER / np.ptp(bounds)))

    @property
    def in_published_ranges(self) -> bool:
        """Schäfer and Turek's. FeatFlow's converged lift, 0.986, is just below its range."""
        forces = 3.22 <= self.max_drag <= 3.24 and 0.99 <= self.max_lift <= 1.01
        return forces and 0.295 <= self.strouhal <= 0.305


def simulate(level: int, dt: float, end: float) -> Shedding:
    """Starts where Stillwake does: on its mesh, from its steady state plus its kick."""
    with TemporaryDirectory() as folder:
        study = Study(load_case("dfg", {"mesh.level": level}), folder)
        with closing(study.simulation(disturbance=KICK)) as start:
            scheme = _PressureCorrection(start, dt)
    started = time.perf_counter()
    scheme.prepare()
    forces = np.array([scheme.step() for _ in range(math.ceil(end / dt - 1e-6))])
    return Shedding.from_forces(time.perf_counter() - started, dt, forces)


class _PressureCorrection:
    def __init__(self, start: Simulation, dt: float) -> None:
        space, steady = start.linear.domain.space, start.linear.steady
        V, Q = space.V, space.Q
        self._u, self._old, self._older, self._tentative = (fem.Function(V) for _ in range(4))
        self._p, self._increment, wall = fem.Function(Q), fem.Function(Q), fem.Function(V)
        for field in (self._u, self._old, self._tentative, wall):
            field.x.array[:] = steady.velocity + start.deviation
        self._p.x.array[:] = steady.pressure

        mesh = space.mesh
        mesh.topology.create_connectivity(1, 2)
        edges = exterior_facet_indices(mesh.topology)
        nodes = fem.locate_dofs_topological(V, 1, edges)
        x, y = V.tabulate_dof_coordinates()[nodes, :2].T
        length = x.max()
        sides = np.isclose(y, y.min()) | np.isclose(y, y.max())
        outlet = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0], length))
        self._walls = [fem.dirichletbc(wall, nodes[sides | ~np.isclose(x, length)])]
        self._outlet = [fem.dirichletbc(0.0, outlet, Q)]
        self._body = nodes[~(sides | np.isclose(x, 0.0) | np.isclose(x, length))]
        self._compile(fem.Constant(mesh, dt), fem.Constant(mesh, steady.viscosity))

    def _compile(self, dt: fem.Constant, nu: fem.Constant) -> None:
        V, Q = self._u.function_space, self._p.function_space
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        phi, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
        dx = ufl.dx(degree=QUADRATURE_DEGREE)

        def momentum(new: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
            middle, wind = (new + self._old) / 2, 1.5 * self._old - 0.5 * self._older
            inertia = inner((new - self._old) / dt + grad(middle) * wind, v)
            return inertia + nu * inner(grad(middle), grad(v)) - self._p * div(v)

        self._prediction = fem.form(list(ufl.system(momentum(u) * dx)))
        source = -div(self._tentative) / dt * q * dx
        self._poisson = fem.form([inner(grad(phi), grad(q)) * dx, source])
        corrected = inner(self._tentative - dt * grad(self._increment), v) * dx
        self._correction = fem.form([inner(u, v) * dx, corrected])
        # Forces come from the momentum residual, which only the cells on the body have to give.
        cells = np.flatnonzero(np.isin(V.dofmap.list, self._body).any(axis=1)).astype(np.int32)
        near = ufl.Measure("dx", V.mesh, subdomain_data=[(1, cells)])(1, degree=QUADRATURE_DEGREE)
        self._reaction = fem.form(momentum(self._u) * near)

    def prepare(self) -> None:
        self._matrix = _assembled(self._prediction[0], self._walls)
        self._predictor = PETSc.KSP().create(self._matrix.comm)
        self._predictor.setOperators(self._matrix)
        self._predictor.setType("bcgs")
        self._predictor.getPC().setType("jacobi")
        self._predictor.setTolerances(rtol=_KRYLOV_TOLERANCE)
        self._predictor.setInitialGuessNonzero(True)
        self._laplacian = _factored(_assembled(self._poisson[0], self._outlet))
        self._mass = _factored(_assembled(self._correction[0], self._walls))

    def step(self) -> Array:
        """Advance by dt. Returns the drag and lift coefficients in the middle of the step."""
        self._older.x.array[:] = self._old.x.array
        self._old.x.array[:] = self._u.x.array
        self._tentative.x.array[:] = 2 * self._old.x.array - self._older.x.array
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._prediction[0], bcs=self._walls)
        self._matrix.assemble()
        _solve(self._predictor, self._prediction, self._walls, self._tentative)
        _solve(self._laplacian, self._poisson, self._outlet, self._increment)
        self._p.x.array[:] += self._increment.x.array
        _solve(self._mass, self._correction, self._walls, self._u)
        reaction = fem.assemble_vector(self._reaction).array.reshape(-1, 2)
        return -2 / _DIAMETER * reaction[self._body].sum(axis=0)


def _assembled(form: fem.Form, conditions: list[fem.DirichletBC]) -> PETSc.Mat:
    matrix = petsc.assemble_matrix(form, bcs=conditions)
    matrix.assemble()
    return matrix


def _factored(matrix: PETSc.Mat) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorOrdering("qmd")
    return solver


def _solve(
    solver: PETSc.KSP, forms: list[fem.Form], conditions: list[fem.DirichletBC], into: fem.Function
) -> None:
    rhs = fem.assemble_vector(forms[1])
    fem.apply_lifting(rhs.array, [forms[0]], [conditions])
    conditions[0].set(rhs.array)
    solver.solve(rhs.petsc_vec, into.x.petsc_vec)
    if solver.getConvergedReason() < 0:
        raise ComputationError("The splitting scheme blew up. Take a smaller time step.")
