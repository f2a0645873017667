"""Devices on sections. As a script, it stores what they do and read in a few flows."""

import json
import sys
from contextlib import closing
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parent))
import numpy as np
from sections import AXIS, CREEPING
from small_flows import BODY, WALL, _case, duct, linearized

import stillwake as sw
from stillwake.flow.forces import body_forces

_SHELL = """
Point(1) = {0, 0, 0}; Point(2) = {0.5, 0, 0, 0.08}; Point(3) = {0, 0.5, 0, 0.08};
Point(4) = {-0.5, 0, 0, 0.08}; Point(5) = {1.5, 0, 0, 0.3}; Point(6) = {0, 1.5, 0, 0.3};
Point(7) = {-1.5, 0, 0, 0.3};
Rotate {{0, 0, 1}, {0, 0, 0}, ANGLE} { Point{2:7}; }
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 7};
Circle(4) = {7, 1, 6}; Circle(5) = {6, 1, 5}; Line(6) = {5, 2};
Curve Loop(1) = {1:6}; Plane Surface(1) = {1}; Physical Surface(9) = {1};
Physical Curve("Ball") = {1, 2}; Physical Curve("Shell") = {4, 5}; Physical Curve("Axis") = {3, 6};
"""


class Shift(sw.WallActuator):
    """Moves the wall as a whole."""

    by: tuple[float, ...]

    def velocity(self, wall):
        return self.by


def turned(angle, x, y):
    return [x * np.cos(angle) - y * np.sin(angle), x * np.sin(angle) + y * np.cos(angle)]


def shell(folder, m, angle=0.0, **keys):
    """A ball of diameter 1 in a sphere of diameter 3, which creeps past it along the axis."""
    stream = {"type": "inflow", "velocity": turned(angle, 1, 0)}
    keys |= {"boundaries": {"Ball": BODY, "Shell": stream, "Axis": AXIS}, "reynolds": CREEPING}
    flow = {"axisymmetric": True, "wavenumber": m}
    return _case(folder, _SHELL.replace("ANGLE", str(angle)), flow=flow, **keys)


def can(folder, m, **keys):
    """A closed cylinder of radius 1 and length 3, whose mantle creeps."""
    sides = {"Floor": AXIS, "Lid": {"type": "moving-wall", "velocity": [1, 0]}}
    sides |= {"Left": WALL, "Right": WALL} | keys.pop("boundaries", {})
    flow = {"axisymmetric": True, "wavenumber": m}
    return duct(folder, boundaries=sides, flow=flow, reynolds=CREEPING, **keys)


def instrumented(folder, axisymmetric, wavenumber):
    """Poiseuille flow in a pipe of radius 1 or a channel of width 1, with a slot in its lid."""
    keys = {
        "flow": {"axisymmetric": axisymmetric, "wavenumber": wavenumber},
        "boundaries": {"Floor": AXIS} if axisymmetric else {},
        "actuators": [{"type": "slot", "boundary": "Lid", "between": [[1, 1], [2, 1]]}],
        "disturbances": [
            {"type": "body-force", "at": [0.6, 0.5], "radius": 0.3, "direction": [0, 1, -1]}
        ],
        "sensors": [
            {"type": "velocity-z", "at": [1, 0.5 * (not axisymmetric)]},
            {"type": "velocity-x", "at": [2.2, 0.6], "radius": 0.25},
            {"type": "lift", "boundary": "Lid"},
        ],
        "control": {"feedback": "output", "input_weight": 0.01, "sensor_weight": 1e-3},
    }
    return duct(folder, reynolds=20, **keys)


def response(case, omega=0.0):
    with closing(linearized(case)) as linear:
        return sw.frequency_response(linear.system, omega)[0]


def moved_ball(folder, m, angle=0.0):
    """What sensors read when the ball moves along the axis for m = 0, or across it for m = 1.

    They are the force, the pressure ahead of it, the shear beside it, and the velocities there.
    """
    shear = {"type": "wall-shear", "boundary": "Ball", "at": turned(angle, 0, 0.5)}
    if m == 0:
        by, ahead = turned(angle, 1, 0), turned(angle, 0.7, 0)
        sensors = [{"type": "drag"}, {"type": "pressure", "at": ahead}, shear]
        sensors += [{"type": "velocity-x", "at": at} for at in (ahead, turned(angle, 0, 0.7))]
    else:
        by, ahead = [*turned(angle, 0, 1), -1], turned(angle, 0, 0.7)
        sensors = [{"type": "lift"}, {"type": "pressure", "at": ahead}]
        sensors += [shear | {"direction": [0, 0, 1]}]
        sensors += [{"type": f"velocity-{axis}", "at": ahead} for axis in "yz"]
    case = shell(folder, m, angle, actuators=[Shift(boundary="Ball", by=by)], sensors=sensors)
    signs = [1, 1, -1, 1, -1] if m else 1
    return response(case)[:, 0].real * signs / [CREEPING**-1, CREEPING**-1, CREEPING**-1, 1, 1]


def base_forces(case):
    with closing(linearized(case)) as linear:
        return body_forces(linear.domain, linear.steady, linear.instruments.drag_and_lift)


def figures(folder):
    actuators = [
        {"type": "slot", "boundary": "Ball", "angles": [-30, 30]},
        {"type": "body-force", "at": [0.9, 0.4], "radius": 0.03, "direction": [1, 1, -1]},
    ]
    sensors = [
        {"type": "velocity-z", "box": [[0.7, 0], [1.2, 0]]},
        {"type": "velocity-x", "at": [0, 1], "radius": 0.3},
        {"type": "lift"},
        {"type": "pressure", "at": [1, 0]},
    ]
    mixed = response(shell(folder, 1, actuators=actuators, sensors=sensors), 1 / CREEPING)
    case = instrumented(folder, True, 1).updated(objectives=[{"type": "energy", "modes": 3}])
    result = sw.run(case, folder / f"run{MPI.COMM_WORLD.size}", until="gain")
    design = result.riccati.gain_norm, result.spectrum.closed_loop[0].real
    return [*moved_ball(folder, 1), *np.abs(mixed).ravel(), *design]


if __name__ == "__main__":
    found = figures(folder := Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        (folder / "found.json").write_text(json.dumps(found))
