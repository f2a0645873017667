"""Meshes on which the flow is known exactly."""

import zlib
from pathlib import Path

from mpi4py import MPI

import numpy as np

import stillwake as sw
from stillwake.case.meshed_flow import MeshedFlow, make_mesh
from stillwake.case.validation import validated
from stillwake.flow.forces import body_forces
from stillwake.flow.linearization import linearize

_DUCT = """
Point(1) = {0, 0, 0, 0.2}; Point(2) = {3, 0, 0, 0.2}; Point(3) = {3, 1, 0, 0.2};
Point(4) = {0, 1, 0, 0.2};
Rotate {{0, 0, 1}, {0, 0, 0}, ANGLE} { Point{2:4}; }
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Surface(9) = {1};
Physical Curve("Floor") = {1}; Physical Curve("Right") = {2};
Physical Curve("Lid") = {3}; Physical Curve("Left") = {4};
"""
_ANNULUS = """
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1}; Circle(2) = {0, 0, 0, 2};
Curve Loop(1) = {2}; Curve Loop(2) = {1}; Plane Surface(1) = {1, 2};
Physical Surface(9) = {1}; Physical Curve("Inner") = {1}; Physical Curve("Outer") = {2};
Mesh.MeshSizeMax = 0.17;
"""
_DISC = """
Point(1) = {0, 0, 0};
For k In {0:3}
  Point(2 + k) = {Cos(k * Pi / 2) / 2, Sin(k * Pi / 2) / 2, 0, 0.14};
  Point(6 + k) = {5 * Cos(k * Pi / 2), 5 * Sin(k * Pi / 2), 0, 2};
EndFor
For k In {0:3}
  Circle(1 + k) = {2 + k, 1, 2 + (k + 1) % 4}; Circle(5 + k) = {6 + k, 1, 6 + (k + 1) % 4};
EndFor
Curve Loop(1) = {5:8}; Curve Loop(2) = {1:4}; Plane Surface(1) = {1, 2}; Physical Surface(9) = {1};
Physical Curve("Body") = {1:4}; Physical Curve("Rim") = {5:8};
Physical Curve("West") = {6, 7}; Physical Curve("East") = {5, 8};
Physical Curve("North") = {5, 6}; Physical Curve("South") = {7, 8};
Physical Curve("NorthWest") = {6}; Physical Curve("Others") = {5, 7, 8};
"""
WALL, OUTFLOW = {"type": "wall"}, {"type": "outflow"}
BODY = WALL | {"forces": True}
_MESHES = {}


def _case(folder, geometry, **keys):
    path = folder / f"flow{MPI.COMM_WORLD.rank}-{zlib.crc32(geometry.encode())}.geo"
    path.write_text(geometry)
    return validated(sw.Case, {"mesh": {"file": path}, "reynolds": 10} | keys, {})


def duct(folder, angle=0.0, **keys):
    """3 long and 1 wide, turned about the origin; by default with Poiseuille flow of peak 1."""
    inflow = {"type": "inflow", "profile": "parabolic"}
    sides = {"Left": inflow, "Right": {"type": "outflow"}, "Floor": WALL, "Lid": WALL}
    keys["boundaries"] = sides | keys.get("boundaries", {})
    return _case(folder, _DUCT.replace("ANGLE", str(angle)), **keys)


def annulus(folder, **keys):
    """Radii 1 and 2; the inner wall turns at the rate 1."""
    sides = {"Inner": {"type": "moving-wall", "rotation": 1.0}, "Outer": WALL}
    return _case(folder, _ANNULUS, boundaries=sides, **keys)


def disc(folder, boundaries=None, **keys):
    """A cylinder of diameter 1 in a circle of radius 5; by default in a stream along x."""
    outer = {"Rim": {"type": "far-field"}} if boundaries is None else boundaries
    return _case(folder, _DISC, boundaries={"Body": BODY} | outer, **keys)


def meshed(case, fingerprint=""):
    """Each geometry of this file is meshed once."""
    file = case.mesh.file
    key = file.name if isinstance(file, Path) and file.match("flow*-*.geo") else case.mesh
    key = key, case.mesh.scale, case.mesh.refine
    if key not in _MESHES:
        _MESHES[key] = make_mesh(case, MPI.COMM_WORLD)
    return MeshedFlow(case, MPI.COMM_WORLD, _MESHES[key], fingerprint)


def said(case, level="warning"):
    """What a run says of the case on its mesh, one remark to a line."""
    flow = meshed(case)
    remarks = flow.remarks(case) + flow.instruments(case).remarks
    return "\n".join(remark.text for remark in remarks if remark.level == level)


def linearized(case):
    flow = meshed(case)
    return linearize(flow.domain, flow.instruments(case), flow.steady_state(case))


def forces(case):
    flow = meshed(case)
    return body_forces(flow.domain, flow.steady_state(case), flow.instruments(case).drag_and_lift)


def node_points(linear):
    space = linear.domain.space
    return space.V.tabulate_dof_coordinates()[: len(space.nodes.ids), : space.dimension]


def steady_readings(linear):
    """What the sensors would read of the whole steady flow."""
    sensors, steady = linear.instruments, linear.steady
    weights = sensors.velocity + steady.viscosity * sensors.shear
    return np.array(steady.velocity @ weights + steady.pressure @ sensors.pressure)
