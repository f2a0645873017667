"""Run by test_methods.py, on one rank and on several: stores each method's results."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parent))
from dense_reference import random_matrices
from textbook_systems import TEXTBOOK, plant

import stillwake as sw
from stillwake.control.riccati.cost import unit_cost
from stillwake.control.riccati.kept import KeptSpace
from stillwake.control.riccati.solver import minimise
from stillwake.core.runtime.progress import silent

found = {}
for name in ("one integrator", "four integrators", "quadrotor", "slow filter"):
    system = sw.load_system(TEXTBOOK[name])
    regulator = sw.stabilize(system)
    found[f"{name}: gain"] = system.velocity.gather(regulator.riccati.K.T)
    found[f"{name}: decay"] = regulator.closed_loop.eigenvalues[0].real
    found[f"{name}: model"] = sw.reduce_system(system).model.response([0.02, 0.5])

system = sw.load_system(random_matrices(1, n=24, shift=0.9))
for method in ("dense", "ebara", "ebara-plain"):
    solution = sw.solve_riccati(system, method=method, cross_weight=0.1 * np.ones((3, 2)))
    assert solution.method == method
    found[method] = system.velocity.gather(solution.K.T)

system, kept = sw.load_system(random_matrices(2, n=140, constraints=20, shift=1.1)), KeptSpace()
for R, tolerance in ((1.0, 1e-11), (0.01, 1e-9)):
    solution = minimise(unit_cost(system, R, 1.0), "ebara", tolerance, 3000, silent, kept)
assert len(solution.history) == 3
found["kept space"] = system.velocity.gather(solution.K.T)

try:
    sw.stabilize(sw.load_system(plant(np.eye(3, k=1), [[0], [1], [0]], np.eye(3))))
except sw.ComputationError as error:
    found["unreachable"] = float("do not reach" in str(error))

if MPI.COMM_WORLD.rank == 0:
    np.savez(sys.argv[1], **found)
