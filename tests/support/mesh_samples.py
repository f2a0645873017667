"""Small geometries whose measures are known, and files of them."""

import re

import gmsh
import numpy as np
import pytest
from mesh_measures import area, lengths

SHAPE = """// A 4 by 2 plate with a hole of radius 0.5
h = 0.25;
Point(1) = {-2, -1, 0, h}; Point(2) = {2, -1, 0, h};
Point(3) = {2, 1, 0, h}; Point(4) = {-2, 1, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Point(5) = {0, 0, 0, h}; Point(6) = {0.5, 0, 0, h}; Point(7) = {-0.5, 0, 0, h};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 6};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5, 6};
Plane Surface(1) = {1, 2};
"""
CURVES = """Physical Curve("Entrée libre", 1) = {4};
Physical Curve(2) = {1:4};
Physical Curve("Body", 3) = {5, -6};
"""
PLATE = SHAPE + CURVES + 'Physical Surface("Fluid", 1) = {1};\n'
CUBE = 'SetFactory("OpenCASCADE");\nBox(1) = {0, 0, 0, 1, 1, 1};\nMesh.MeshSizeMin = 1;\n'
SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
HALVES = [(2, 1, 2, 3), (2, 1, 3, 4)]


def saved(path, text, encoding="utf-8"):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def exported(folder, script, dimension=2, suffix=".msh", **options):
    """The file that gmsh makes of a script."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for option, value in ({"ElementOrder": 2} | options).items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.merge(str(saved(folder / "plate.geo", script)))
        gmsh.model.mesh.generate(dimension)
        if "NbPartitions" in options:
            gmsh.model.mesh.partition(options["NbPartitions"])
        gmsh.write(str(folder / f"plate{suffix}"))
    finally:
        gmsh.finalize()
    return folder / f"plate{suffix}"


def msh_text(points, elements, tags=None):
    """Elements are (gmsh type, nodes...), and all lie in the physical group 1."""
    nodes = zip(tags or range(1, len(points) + 1), points, strict=True)
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(points))]
    lines += [" ".join(map(str, [tag, *point])) for tag, point in nodes]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    lines += [" ".join(map(str, [i + 1, e[0], 2, 1, 1, *e[1:]])) for i, e in enumerate(elements)]
    return "\n".join([*lines, "$EndElements", ""])


def assert_is_plate(mesh, tagged=True):
    assert area(mesh) == pytest.approx(8 - np.pi / 4, rel=1e-4)
    assert lengths(mesh) == pytest.approx({1: 2, 2: 12, 3: np.pi} if tagged else {}, rel=1e-4)
    assert [g.name for g in mesh.groups] == (["Entrée libre", None, "Body"] if tagged else [])
    assert len(np.unique(mesh.cells)) == len(mesh.points)


def noted(mesh, pattern):
    """Whether exactly one of the mesh's notes matches."""
    return sum(bool(re.search(pattern, note)) for note in mesh.notes) == 1
