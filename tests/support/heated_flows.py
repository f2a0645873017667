"""Flows that carry a temperature. As a script, it stores the figures of some of them."""

import json
import sys
from contextlib import closing
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))
from mpi4py import MPI

import numpy as np
from small_flows import WALL, _case, linearized, meshed

from stillwake.flow.heat.nusselt import nusselt_numbers
from stillwake.flow.stepper import Simulation

_BOX = """
Point(1) = {0, 0, 0}; Point(2) = {WIDTH, 0, 0}; Point(3) = {WIDTH, 1, 0}; Point(4) = {0, 1, 0};
Rotate {{0, 0, 1}, {0, 0, 0}, ANGLE} { Point{2:4}; }
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
Transfinite Curve{1:4} = NODES Using Bump BUMP; Transfinite Surface{1};
"""
_PLANE = """
Physical Surface(9) = {1}; Physical Curve("Floor") = {1}; Physical Curve("Right") = {2};
Physical Curve("Lid") = {3}; Physical Curve("Left") = {4};
"""
_SOLID = """
e[] = Extrude {0, 0, 0.5} { Surface{1}; Layers{2}; };
Physical Volume(9) = {e[1]}; Physical Surface("Floor") = {e[2]}; Physical Surface("Right") = {e[3]};
Physical Surface("Lid") = {e[4]}; Physical Surface("Left") = {e[5]};
Physical Surface("Faces") = {1, e[0]};
"""
HOT, COLD = WALL | {"temperature": 0.5}, WALL | {"temperature": -0.5}
FROM_THE_SIDE, FROM_BELOW = {"Left": HOT, "Right": COLD}, {"Floor": HOT, "Lid": COLD}
PERIODIC = {"Left": {"type": "periodic"}, "Right": {"type": "periodic"}}


def box(folder, sides, rayleigh, cells=6, width=1.0, bump=1.0, angle=0.0, solid=False, **keys):
    """1 high, with insulated walls where `sides` says nothing. The faces of a `solid` one slip."""
    geometry = _BOX + (_SOLID if solid else _PLANE)
    for word, value in {"WIDTH": width, "NODES": cells + 1, "BUMP": bump, "ANGLE": angle}.items():
        geometry = geometry.replace(word, str(value))
    walls = dict.fromkeys(["Floor", "Right", "Lid", "Left"], WALL)
    walls |= {"Faces": {"type": "slip"}} if solid else {}
    keys = {"temperature": {"prandtl": 0.71, "rayleigh": rayleigh}, "reynolds": None} | keys
    return _case(folder, geometry, boundaries=walls | sides, **keys)


def nusselt(case):
    flow = meshed(case)
    return nusselt_numbers(flow.domain, flow.steady_state(case).velocity, case.viscosity)


def instrumented(folder, length=1.0, speed=1.0):
    """A periodic layer on a slope, with each kind of heater and sensor, in any units."""

    def at(*point):
        return [length * x for x in point]

    case = box(folder, FROM_BELOW | PERIODIC, 1000, cells=5)
    heaters = [
        {"type": "heater", "boundary": "Floor", "at": at(0.1, 0), "radius": 0.3 * length},
        {"type": "heater", "at": at(0.5, 0.5), "radius": 0.2 * length},
    ]
    sensors = [
        {"type": "temperature", "at": at(0.33, 0.47)},
        {"type": "temperature", "box": [at(0.2, 0.2), at(0.8, 0.8)]},
        {"type": "heat-flux", "boundary": "Lid"},
        {"type": "heat-flux", "boundary": "Lid", "at": at(0.3, 1)},
    ]
    units = {"mesh.scale": length, "flow": {"length": length, "speed": speed}}
    slope = {"temperature.gravity": [0.5, -1]}
    return case.updated(units | slope, actuators=heaters, sensors=sensors)


def figures(folder, length=1.0, speed=1.0):
    """None of them has a unit."""
    linear = linearized(instrumented(folder, length, speed))
    domain, base = linear.domain, linear.steady
    with closing(Simulation(linear, 0.2 * length / speed, np.zeros(domain.space.size))) as flow:
        for _ in range(20):
            flow.step([1.0, -0.5])
        numbers = nusselt_numbers(domain, base.velocity + flow.deviation, base.viscosity)
        return [*flow.steady_y[2:], *flow.y, flow.energy / (length * speed) ** 2, *numbers.values()]


if __name__ == "__main__":
    found = figures(Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1], "figures.json").write_text(json.dumps(found))
