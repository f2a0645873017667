"""A scaled far-field case whose devices do not fit the mesh. As a script, it stores its figures."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parent))
from small_flows import disc, linearized, said

import stillwake as sw


def findings(folder):
    actuators = [
        {"type": "slot", "boundary": "Body", "angles": (88, 92)},
        {"type": "body-force", "at": (2, 0.3), "radius": 0.02},
    ]
    sensors = [
        {"type": "velocity-y", "at": (3, 0.2), "radius": 0.05},
        {"type": "velocity-x", "box": ((0, -9), (0, -1.2))},
        {"type": "wall-shear", "boundary": "Body", "at": (0.7, 0.7)},
    ]
    far = {"Rim": {"type": "far-field", "velocity": (0.8, 0.6)}}
    case = disc(folder, far, actuators=actuators, sensors=sensors)
    case = case.updated({"mesh.scale": 2, "flow.viscosity": 0.1})
    return {
        "said": "\n".join(said(case, level) for level in ("fact", "note", "warning")),
        "response": sw.frequency_response(linearized(case).system, 0.5),
    }


if __name__ == "__main__":
    found = findings(Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        np.savez(Path(sys.argv[1]) / "found.npz", **found)
