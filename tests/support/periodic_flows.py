"""Boxes with periodic sides. As a script, it stores the figures of some of their flows."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

sys.path.insert(0, str(Path(__file__).parent))
from small_flows import BODY, _case, linearized
from twins_on_ranks import at_rest

from stillwake.flow.terms.term import Term

BOX = """
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 1, 1}; Physical Volume(9) = {1};
Physical Surface("Left") = {1}; Physical Surface("Right") = {2}; Physical Surface("Floor") = {3};
Physical Surface("Lid") = {4}; Physical Surface("Back") = {5}; Physical Surface("Front") = {6};
MeshSize{:} = 0.7;
Periodic Surface{2} = {1} Translate{2, 0, 0}; Periodic Surface{6} = {5} Translate{0, 0, 1};
"""
RECTANGLE = """
Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {2, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1}; Physical Surface(9) = {1};
Physical Curve("Floor") = {1}; Physical Curve("Right") = {2};
Physical Curve("Lid") = {3}; Physical Curve("Left") = {4};
Mesh.MeshSizeMax = 0.25;
"""
ALONG_X = {"Left": {"type": "periodic", "partner": "Right"}}
ALONG_Y = {"Floor": {"type": "periodic", "partner": "Lid"}}
ALONG_Z = {"Back": {"type": "periodic"}, "Front": {"type": "periodic"}}


def force(*value):
    return {"type": "force", "value": value}


def channel(folder, geometry=RECTANGLE, **keys):
    """2 long and 1 wide; by default with Poiseuille flow of peak 1, at Re 10."""
    keys.setdefault("boundaries", ALONG_X | {"Floor": BODY, "Lid": BODY})
    keys.setdefault("terms", [force(0.8, 0.0)])
    return _case(folder, geometry, **keys)


def torus(folder, **keys):
    """Periodic both ways."""
    return channel(folder, boundaries=ALONG_X | ALONG_Y, **keys)


class Kolmogorov(Term):
    """At Re 10 it drives u = sin(2πy)."""

    def form(self, flow, v):
        return 0.4 * np.pi**2 * ufl.sin(2 * np.pi * flow.x[1]) * v[0] * flow.dx


def taylor_green(points):
    x, y = points.T * [[np.pi], [2 * np.pi]]
    return np.column_stack([2 * np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])


def duct(folder, **keys):
    """The channel in 3D, periodic along z too."""
    sides = ALONG_X | ALONG_Z | {"Floor": BODY, "Lid": BODY}
    return channel(folder, BOX, **{"boundaries": sides, "terms": [force(0.8, 0.0, 0.4)]} | keys)


def layer(folder):
    """Between planes that slip, with a heater across the sides and a floor that is hot in part."""
    slip = {"type": "slip"}
    hot = slip | {"temperature": 1.0, "box": ((4 / 3, 0), (2, 0))}
    return channel(
        folder,
        boundaries=ALONG_X | {"Floor": slip, "Hot": hot, "Lid": slip | {"temperature": 0.0}},
        terms=[],
        temperature={"prandtl": 1.0, "richardson": 1.0},
        actuators=[{"type": "heater", "boundary": "Lid", "at": (0.1, 1), "radius": 0.5}],
        sensors=[{"type": "temperature", "at": (x, 0.0)} for x in (0.0, 2.0, 0.5)],
    )


def _figures(case):
    flow = at_rest(linear := linearized(case))
    for _ in range(3):
        flow.step(np.ones(linear.system.inputs))
    system = linear.system
    state = flow.v
    sizes = [system.velocity.size, system.pressure.size, state @ np.cos(np.arange(len(state)))]
    return [flow.energy, *flow.y, *flow.steady_y, *sizes, *np.nan_to_num(flow.forces)]


def figures(folder, count):
    """With corners of two pairs, walls, a mean flow that is held, and devices across the sides."""
    push = {"type": "body-force", "at": (0.05, 0.9), "radius": 0.2, "direction": (1, 1)}
    sensors = [
        {"type": "velocity-x", "at": (1.95, 0.6), "radius": 0.3},
        {"type": "pressure", "at": (0.0, 0.3)},
    ]
    plane = {"actuators": [push], "sensors": sensors}
    ends = [[(x, 0, 0), (x + 1, 0, 0)] for x in (0, 1)]
    slots = [{"boundary": "Floor", "between": between} for between in ends]
    solid = {
        "actuators": [{"type": "slot-pair", "blowing": slots[0], "suction": slots[1]}],
        "sensors": [{"type": "velocity-wave", "wavenumber": (np.pi, 0, 0)}],
    }
    cases = torus(folder, terms=[Kolmogorov()], **plane), duct(folder, **solid), layer(folder)
    return np.concatenate([_figures(case) for case in cases[:count]])


if __name__ == "__main__":
    found = figures(folder := Path(sys.argv[1]), int(sys.argv[2]))
    if MPI.COMM_WORLD.rank == 0:
        np.save(folder / "found.npy", found)
