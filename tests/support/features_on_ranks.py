"""Run by test_ranks.py under mpiexec: stores what each feature gives, in file numbering."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parent))
from dense_reference import random_matrices
from small_flows import annulus, linearized

import stillwake as sw
from stillwake.core.files.formats.mat_writer import write_system
from stillwake.core.files.matrices import read_matrices

folder, found = Path(sys.argv[1]), {}

tiny = sw.load_system(random_matrices(0, n=2, constraints=1))
found["fewer_rows_than_ranks"] = tiny.velocity.gather(sw.stabilize(tiny).riccati.K.T)

system = sw.load_system(random_matrices(1, n=150, shift=0.9))
found["ebara"] = system.velocity.gather(
    sw.solve_riccati(system, method="ebara", tolerance=1e-11).K.T
)
for form in ("galerkin", "arnoldi"):
    model = sw.reduce_system(system, steps=4, form=form).model
    found[form] = model.response([0.1, 1.0])
found["step_response"] = sw.step_response(system, model, 1.0, 20).full
write_system(folder / "large.mat", system, largest_bytes=0)
found["hdf5"] = read_matrices(folder / "large.mat").A.toarray()

actuators = [
    {"type": "rotation", "boundary": "Inner"},
    {"type": "body-force", "at": (0, 1.5), "radius": 0.2, "lag": 0.05},
]
sensors = [
    {"type": "pressure", "at": (1.5, 0)},
    {"type": "lift", "boundary": "Inner"},
    {"type": "wall-shear", "boundary": "Outer", "at": (2, 0)},
    {"type": "velocity-x", "at": (0, -1.5), "radius": 0.3},
]
linear = linearized(annulus(folder, actuators=actuators, sensors=sensors))
found["enclosed"] = sw.frequency_response(linear.system, 1.0)
flow = sw.Simulation(linear, 0.02, np.zeros(linear.domain.space.size))
found["own_loop"] = [flow.step([0.5, -flow.y[3] + 1]) for _ in range(10)]
found["lagging_state"] = flow.v

pair = {
    "blowing": {"boundary": "Body", "angles": (60, 80)},
    "suction": {"boundary": "Body", "angles": (-80, -60)},
}
case = sw.load_case(
    "cylinder",
    {"mesh.level": 0, "control.order": 12, "control.noise": 1e-3, "control.sample_time": 0.1},
    actuators=[{"type": "slot-pair", **pair}],
    simulation={"switch_on": 1, "end": 5},
).updated({"control.feedback": "output"})
result = sw.run(case, folder / "output", until="simulate", skip="reduce")
found["noisy_output_feedback"] = result.timeseries()["u1"]
found["margin"] = result.controller.disk_margin
result = sw.run(
    case, folder / "output", until="simulate", skip="reduce", controller=lambda t, y: y[0]
)
found["function"] = result.timeseries()["energy"]

if MPI.COMM_WORLD.rank == 0:
    np.savez(folder / "found.npz", **found)
