"""Checks of what the Functions mean, by DOLFINx's own integrals. As a script, it makes them."""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

sys.path.insert(0, str(Path(__file__).parent))
from script_inputs import DUCT, given, rectangle

import stillwake as sw

DEVICES = {
    "actuators": [
        {"type": "slot", "boundary": "Walls", "between": [[0.3, 0], [1, 0]]},
        {"type": "body-force", "at": [1, 0.5], "radius": 0.3},
    ],
    "sensors": [{"type": "velocity-y", "at": [1.4, 0.4]}, {"type": "pressure", "at": [0.9, 0.6]}],
}


def integral(integrand):
    form = dolfinx.fem.form(integrand * ufl.dx(degree=4))
    return MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(form))


def integrals(functions, w):
    return np.array([integral(ufl.inner(f, w)) for f in functions])


def parts(function):
    real, imaginary = (dolfinx.fem.Function(function.function_space) for _ in range(2))
    real.x.array[:], imaginary.x.array[:] = function.x.array.real, function.x.array.imag
    return real, imaginary


def near(found, right):
    return np.abs(found - right).max() <= 1e-9 * np.abs(right).max()


def check_gain_and_sensors(study, V, inputs):
    """Against the linear model's state in a flow that the actuators have stirred."""
    found, flow, system = study.functions(V), study.simulation(dt=0.05), study.system
    assert found.is_exact
    actions = [np.zeros(system.inputs)] * 2
    for _ in range(4):
        flow.step(inputs)
        history = found.lags * (2 * actions[-1] - actions[-2] / 2) / flow.dt
        actions.append((inputs + history) / (1 + 1.5 * found.lags / flow.dt))
    a, w = actions[-1], flow.function(V, perturbation=True)
    u = -integrals(found.gain, w) - found.gain_on_actions @ a
    assert near(u, flow.comm.allreduce(-study.gain @ flow.own_state))
    rates = (inputs - a) / np.where(found.lags, found.lags, np.inf)
    y = integrals(found.sensors, w) + found.sensors_on_actions @ a + found.sensors_on_rates @ rates
    assert near(y, flow.comm.allreduce(system.C @ flow.own_state) + system.D @ inputs)
    assert near(flow.function(V).x.array, found.base_flow.x.array + w.x.array)

    leading = study.spectrum.leading
    (p, q), (r, s) = parts(found.modes[leading]), parts(found.adjoints[leading])
    assert near(integral(ufl.inner(p, r) + ufl.inner(q, s)), 1)
    assert abs(integral(ufl.inner(q, r) - ufl.inner(p, s))) < 1e-9
    return found, w, a


def check_duct(folder):
    """The case's mesh is made on one rank, and the caller's on all, with ghosts."""
    case = sw.load_case(DUCT | DEVICES, mesh=given(rectangle(MPI.COMM_SELF)))
    mesh = rectangle(ghost_mode=dolfinx.mesh.GhostMode.shared_facet)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    study = sw.Study(case, folder)
    found, w, actions = check_gain_and_sensors(study, V, np.array([0.3, -0.7]))
    assert found.on_wall.tolist() == [True, False] and found.lags[0] > 0 == found.lags[1]

    x, y, _ = V.tabulate_dof_coordinates().T
    assert near(found.base_flow.x.array, np.outer(4 * y * (1 - y), [1, 0]).ravel())
    on_walls = np.repeat((y < 1e-9) | (y > 1 - 1e-9) | (x < 1e-9), 2)
    wall = actions[0] * found.actuators[0].x.array
    assert np.abs(w.x.array - wall)[on_walls].max() < 1e-12
    assert MPI.COMM_WORLD.allreduce(wall.max(), MPI.MAX) > 0.1
    along = found.pressure.function_space.tabulate_dof_coordinates()[:, 0]
    assert near(found.pressure.x.array, 0.8 * (2 - along))

    place = ufl.SpatialCoordinate(mesh) - ufl.as_vector([1, 0.5])
    right = integral(ufl.exp(-ufl.inner(place, place) / 0.18) * w[1])
    assert abs(integral(ufl.inner(found.actuators[1], w)) / right - 1) < 2e-3
    return study


def check_periodic_duct(folder):
    """A force drives it through a porous layer."""
    sides = {"Inlet": {"type": "periodic", "partner": "Outlet"}, "Walls": {"type": "wall"}}
    layer = {"type": "porous", "box": [[0, 0], [2, 0.25]], "permeability": 0.1, "forchheimer": 1}
    terms = [{"type": "force", "value": [1, 0]}, layer]
    devices = {key: entries[1:] for key, entries in DEVICES.items()}
    mesh = rectangle()
    case = sw.load_case(DUCT | devices | {"boundaries": sides}, terms=terms, mesh=given(mesh))
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    check_gain_and_sensors(sw.Study(case, folder), V, np.ones(1))


if __name__ == "__main__":
    {"duct": check_duct, "periodic": check_periodic_duct}[sys.argv[2]](Path(sys.argv[1]))
    print("checked")
