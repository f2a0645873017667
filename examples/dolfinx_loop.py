"""Stills a wake in a time stepper of your own. Usage: [mpiexec -n 2] python dolfinx_loop.py."""

from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from ufl import div, grad, inner

import stillwake as sw

comm, reynolds, dt, switch_on, end = MPI.COMM_WORLD, 90, 0.15, 15, 60
gmsh.initialize(["", "-v", "0"])
gmsh.open(str(Path(__file__).with_name("post.geo")))
gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
Q = fem.functionspace(data.mesh, ("Lagrange", 1))

# The design. From here on, only its Functions are used.
stream = {"type": "inflow", "velocity": [1, 0]}
case = {
    "reynolds": reynolds,
    "boundaries": {"Stream": stream, "Post": {"type": "wall"}, "Outlet": {"type": "outflow"}},
    "actuators": [{"type": "slot", "boundary": "Post", "angles": [a, a + 60]} for a in (45, 255)],
    "sensors": [{"type": "velocity-y", "at": [2, 0]}],
}
found = sw.Study(sw.load_case(case, mesh=sw.from_dolfinx(data)), "runs/loop").functions(V)
base, slots = found.base_flow, np.array([slot.x.array for slot in found.actuators])

# Navier-Stokes by BDF2, with an extrapolated convecting velocity.
new, now, before, on_walls, pressure = (fem.Function(space) for space in (V, V, V, V, Q))
W, dx = ufl.MixedFunctionSpace(V, Q), ufl.dx(degree=5)
(u, p), (v, q), ahead = ufl.TrialFunctions(W), ufl.TestFunctions(W), 2 * now - before
a = inner(1.5 / dt * u + grad(u) * ahead, v) + inner(grad(u), grad(v)) / reynolds
L = [inner(2 * now - 0.5 * before, v) / dt * dx, ufl.ZeroBaseForm((q,))]
walls = fem.locate_dofs_topological(V, 1, data.facet_tags.indices[data.facet_tags.values < 3])
problem = LinearProblem(
    ufl.extract_blocks((a - p * div(v) - q * div(u)) * dx), L, u=[new, pressure],
    bcs=[fem.dirichletbc(on_walls, walls)], petsc_options_prefix="step_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
)  # fmt: skip
feedback = [fem.form(-inner(k, ahead - base) * dx) for k in found.gain]
energy = fem.form(inner(now - base, now - base) / 2 * dx)

now.x.array[:] = before.x.array[:] = base.x.array + 0.1 * found.modes[0].x.array.real
for step in range(round(end / dt) + 1):
    if step % 50 == 0:
        total = comm.allreduce(fem.assemble_scalar(energy))
        if comm.rank == 0:
            print(f"t = {step * dt:4.1f}  energy = {total:.6e}")
    inputs = np.array([comm.allreduce(fem.assemble_scalar(form)) for form in feedback])
    on_walls.x.array[:] = base.x.array + (step * dt >= switch_on) * inputs.clip(-0.5, 0.5) @ slots
    problem.solve()
    before.x.array[:] = now.x.array
    now.x.array[:] = new.x.array
