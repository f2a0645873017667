"""Meshes on which the flow is known exactly."""

from mpi4py import MPI

import numpy as np

import stillwake as sw
from stillwake.case.meshed_flow import MeshedFlow, make_mesh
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
WALL = {"type": "wall"}


def _case(folder, geometry, **keys):
    path = folder / f"flow{MPI.COMM_WORLD.rank}.geo"
    path.write_text(geometry)
    return sw.Case(mesh={"file": path}, **{"reynolds": 10} | keys)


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


def linearized(case):
    flow = MeshedFlow(case, MPI.COMM_WORLD, make_mesh(case, MPI.COMM_WORLD), "")
    return linearize(flow.domain, flow.instruments(case), flow.steady_state(case))


def node_points(linear):
    return linear.domain.space.V.tabulate_dof_coordinates()[: linear.domain.space.size // 2, :2]


def steady_readings(linear):
    """What the sensors would read of the whole steady flow."""
    sensors, steady = linear.instruments, linear.steady
    weights = sensors.velocity + steady.viscosity * sensors.shear
    return np.array(steady.velocity @ weights + steady.pressure @ sensors.pressure)
