"""Flows whose inflow changes. As a script, it stores the figures of some of them."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))
from mpi4py import MPI

import numpy as np
from commands import POST
from small_flows import BODY, duct, linearized
from stopped_runs import SIMULATE, reports
from terms_on_ranks import Cubic, RoughLid
from twins_on_ranks import DEVICES, Damper, at_rest, figures

import stillwake as sw
from stillwake.flow.inflow.changing import ChangingInflow
from stillwake.flow.inflow.table import SpeedTable
from stillwake.flow.stepper import follow

RAMP = [(0.1, 1.0), (0.5, 1.8), (0.7, 1.6)]
GUSTY = {"simulation": {"switch_on": 2, "end": 12, "inflow": [[1, 1], [5, 1.4], [7, 1.2]]}}
"""For the post. Its inflow changes from t = 3 to 9."""


def following(linear, pairs, dt):
    flow = at_rest(linear, dt)
    follow(flow, ChangingInflow(linear, SpeedTable(pairs)))
    return flow


def busy_duct(folder, **keys):
    """No similarity gives its base flows: a moving wall, nonlinear terms, buoyancy, and a lag."""
    sides = {
        "Left": {"type": "inflow", "profile": "parabolic", "temperature": 0},
        "Floor": BODY | {"type": "moving-wall", "velocity": (0.3, 0), "temperature": 1},
        "Lid": {"type": "slip", "forces": True},
    }
    slot, force = DEVICES["actuators"]
    settings = {
        "boundaries": sides,
        "actuators": [slot | {"lag": 0.05}, force],
        "sensors": [*DEVICES["sensors"][:3], {"type": "temperature", "at": (2, 0.3)}],
        "terms": [Cubic(), RoughLid()],
        "temperature": {"prandtl": 1, "richardson": 0.5},
    }
    return duct(folder, **settings | keys)


def stopped_in_the_ramp(folder):
    case = sw.load_case(POST, GUSTY)
    with reports("simulate: t = [56]"):
        sw.run(case, folder, **SIMULATE)
    with reports() as seen:
        result = sw.run(case, folder, **SIMULATE)
    assert 5 <= float(seen[0].split()[3].strip(",")) < 7, seen[0]
    return result


def all_figures(folder):
    flow = following(linearized(duct(folder, **DEVICES)), RAMP, 0.02)
    for _ in range(30):
        flow.step(Damper())
    series = stopped_in_the_ramp(folder / "post").timeseries()
    return np.hstack([*figures(flow), *(values[::20] for values in series.values())]).tolist()


if __name__ == "__main__":
    found = all_figures(folder := Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        (folder / "found.json").write_text(json.dumps(found))
