"""Boxes with periodic sides. As a script, it stores the figures of some of their flows."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))
from small_flows import BODY, _case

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


def force(*value):
    return {"type": "force", "value": value}


def channel(folder, geometry=RECTANGLE, **keys):
    """2 long and 1 wide; by default with Poiseuille flow of peak 1, at Re 10."""
    keys.setdefault("boundaries", ALONG_X | {"Floor": BODY, "Lid": BODY})
    keys.setdefault("terms", [force(0.8, 0.0)])
    return _case(folder, geometry, **keys)
