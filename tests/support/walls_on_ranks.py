"""One case for each kind of wall and file. As a script, it stores their figures."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parent))
import plates
from mesh_plain_writers import write_curved_su2
from plates import BODY, CHANNEL, STREAM
from small_flows import disc, duct, forces, linearized, said
from solid_flows import solid

import stillwake as sw
from stillwake.case.validation import validated


def findings(folder):
    stream = {"Rim": {"type": "far-field", "velocity": (0.6, 0.8)}}
    slanted = {"type": "far-field", "velocity": (1, 0, 0.5)}
    su2 = write_curved_su2(folder / f"duct{MPI.COMM_WORLD.rank}.su2", order=2)
    cases = {
        "oblique stream": disc(folder, stream),
        "wall at inlet": duct(folder, boundaries={"Floor": BODY, "Lid": BODY}),
        "half body": plates.half(folder),
        "meshed solid": plates.benchmark_case(folder, plates.benchmark()),
        "su2": validated(
            sw.Case,
            {"mesh": {"file": su2}, "reynolds": 10, "boundaries": CHANNEL | {"Sides": BODY}},
            {},
        ),
        "sheet": solid(
            folder,
            plates.tunnel(plates.SHEET, fine=0.5),
            {"Body": BODY} | dict.fromkeys(STREAM, slanted),
        ),
    }
    found = {name: forces(case) for name, case in cases.items()}
    devices = {
        "actuators": [{"type": "slot", "boundary": "Plate", "between": [(1e-6, 0), (1e-6, 0.4)]}],
        "sensors": [
            {"type": "pressure", "at": (-1e-6, 0.1)},
            {"type": "wall-shear", "boundary": "Plate", "at": (1e-6, -0.2)},
            {"type": "drag"},
        ],
    }
    plate = solid(folder, plates.plate(), STREAM | {"Plate": BODY}, **devices)
    found["plate"] = forces(plate)
    found["plate's response"] = sw.frequency_response(linearized(plate).system, 0.7)
    found["said"] = said(cases["half body"], "fact") + said(cases["half body"])
    return found


if __name__ == "__main__":
    found = findings(Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        np.savez(Path(sys.argv[1]) / "found.npz", **found)
