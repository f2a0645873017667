"""Run as `rig_on_ranks.py FOLDER`: `verify` and `export` with kinds of one's own that have no type.

Rank 0 writes what it saw to FOLDER/seen.json.
"""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parent))
from commands import DUCT

import stillwake as sw
from stillwake.rig import verification

LAG = sw.Controller([[-2.0]], [[1.0]], [[0.1]], [[0.0]])


class Comb(sw.FieldSensor):
    x: float

    def weight(self, points):
        return np.exp(-(((points[:, :1] - self.x) / 0.3) ** 2)) * [1, 1]


class Slot(sw.ForceActuator):
    """It has the name of a built-in kind."""

    def force(self, points):
        return np.exp(-((points[:, :1] - 1) ** 2)) * points[:, 1:] * [0, 1]


class Sticky(sw.Boundary):
    def values(self, curve, speed):
        return np.zeros_like(curve.points)


def keep_trials(patch, chosen):
    """`verify` does only this slice of its trials, and draws no report."""
    plan = verification._plan
    patch.setattr(verification, "_plan", lambda *asked: plan(*asked)[chosen])
    patch.setattr(verification, "report", lambda *_: None)


def seen_in(folder):
    case = sw.load_case(DUCT, {"control.limit": 0.3}, actuators=[Slot()], sensors=[Comb(x=1.5)])
    walls = {name: Sticky() for name, entry in case.boundaries.items() if entry.type == "wall"}
    case = case.updated(boundaries=case.boundaries | walls)
    code = folder / "export" / "controller.c"
    sw.run(case, folder, controller=LAG, until="controller")
    sw.export(folder, sample_time=0.05)
    with pytest.MonkeyPatch.context() as patch:
        keep_trials(patch, slice(1))
        (row,) = sw.verify(folder).verification.rows
    seen = {"outcome": row.outcome, "input_energy": row.input_energy}
    sw.run(case.updated({"control.seed": 1}), folder, controller=LAG, until="controller")
    MPI.COMM_WORLD.barrier()
    seen["header"] = code.with_suffix(".h").read_text()
    seen["described"] = json.loads(code.with_suffix(".json").read_text())
    MPI.COMM_WORLD.barrier()
    sw.run(case.updated({"control.limit": 0.2}), folder, controller=LAG, until="controller")
    return seen | {"stale": code.exists()}


if __name__ == "__main__":
    seen = seen_in(folder := Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        (folder / "seen.json").write_text(json.dumps(seen))
