"""A function of the state, and forcing. Under mpiexec, their results are stored."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import stillwake as sw

POST = Path(__file__).parents[1] / "data" / "release-162e6da" / "post.toml"
CASE = sw.load_case(POST, {"control.capture": "off", "actuators.1.lag": 0.3})
SIMULATE = {"until": "simulate", "skip": "reduce"}


def whole_gain(study):
    return MPI.COMM_WORLD.bcast(study.system.velocity.gather(study.gain.T).T)


def results(folder):
    K = whole_gain(sw.Study(CASE, folder / "gain"))
    timing = {"simulation.switch_on": 0, "simulation.end": 4, "simulation.disturbance": 1e-3}
    case = CASE.updated(timing | {"control.sample_time": 0.16, "control.delay": 0.08})
    run = sw.run(case, folder / "own", controller=lambda t, y, v: -K @ v, **SIMULATE)
    forced = CASE.updated(forcing={"amplitude": [0.1, -0.1], "strouhal": 0.21})
    figures = sw.run(forced, folder / "gain", **SIMULATE).simulation
    assert figures.response == "locked on"
    return [*run.timeseries()["u1"], figures.mean_drag_controlled, figures.end]


if __name__ == "__main__":
    found = results(Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        np.save(Path(sys.argv[1]) / "found.npy", found)
