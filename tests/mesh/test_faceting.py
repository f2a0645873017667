"""A curved wall of flat facets is noted as a polygon, and one with true corners is not."""

import numpy as np
import pytest
from commands import in_process, stillwake, summary
from mesh_samples import exported, saved

from stillwake.mesh.boundaries.faceting import faceting_angle
from stillwake.mesh.boundaries.naming import Selections
from stillwake.mesh.files import read_mesh
from stillwake.mesh.refinement import refined

BOX = """SetFactory("OpenCASCADE");
Rectangle(1) = {-2, -2, 0, 6, 4};
BODY
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
body[] = Curve In BoundingBox {-1, -1, -1, 1, 1, 1};
Physical Curve("Body") = body[];
Physical Curve("Inlet") = Curve In BoundingBox {-3, -3, -1, -1.9, 3, 1};
Physical Curve("Outlet") = Curve In BoundingBox {3.9, -3, -1, 5, 3, 1};
Physical Curve("Sides") = Curve In BoundingBox {-3, 1.9, -1, 5, 3, 1};
Physical Curve("Sides") += Curve In BoundingBox {-3, -3, -1, 5, -1.9, 1};
Physical Surface("Fluid") = {3};
Mesh.MeshSizeMax = 1; Transfinite Curve{body[]} = EDGES + 1;
"""
DISC = "Disk(2) = {0, 0, 0, 0.5};"
BALL = "Sphere(2) = {0, 0, 0, 0.5};"
CASE = """reynolds = 5
mesh.file = "plate.msh"
[boundaries]
Inlet = { type = "inflow" }
Outlet = { type = "outflow" }
Sides = { type = "slip" }
Body = { type = "wall", forces = true }
"""


def regular(sides):
    return f"""For i In {{1:{sides}}}
Point(10 + i) = {{0.5 * Cos(2 * Pi * i / {sides} + 0.2), 0.5 * Sin(2 * Pi * i / {sides} + 0.2), 0}};
EndFor
For i In {{1:{sides}}}
Line(10 + i) = {{10 + i, 11 + i % {sides}}};
EndFor
Curve Loop(9) = {{11:{10 + sides}}}; Plane Surface(2) = {{9}};"""


def meshed(folder, body, edges, order=1):
    script = BOX.replace("BODY", body).replace("EDGES", str(edges))
    return exported(folder, script, ElementOrder=order)


def angle_of(path, splits=0):
    mesh = refined(read_mesh(path), splits)
    sides = Selections(mesh, {group.name: None for group in mesh.groups}).curves
    return faceting_angle(sides["Body"], splits)


@pytest.mark.parametrize("splits", [0, 2])
@pytest.mark.parametrize(
    ("body", "edges", "order", "angle"),
    [
        (DISC, 8, 1, 45),
        (DISC, 200, 1, 1.8),
        (regular(24), 3, 2, 15),
        (DISC, 8, 2, 0),
        (DISC, 200, 2, 0),
        *((regular(sides), edges, 1, 0) for sides, edges in [(3, 5), (4, 1), (6, 1), (8, 3)]),
    ],
    ids=lambda value: str(value)[:4],
)
def test_the_angle_is_that_of_the_polygon(tmp_path, body, edges, order, angle, splits):
    assert angle_of(meshed(tmp_path, body, edges, order), splits) == pytest.approx(angle, abs=1e-3)


@pytest.mark.parametrize(
    ("body", "order", "is_faceted"),
    [(BALL, 1, True), (BALL, 2, False), ("Box(2) = {-0.4, -0.4, -0.4, 0.8, 0.8, 0.8};", 1, False)],
)
def test_a_body_in_3d(tmp_path, body, order, is_faceted):
    script = f"""SetFactory("OpenCASCADE"); Box(1) = {{-1, -1, -1, 2, 2, 2}}; {body}
BooleanDifference(3) = {{ Volume{{1}}; Delete; }}{{ Volume{{2}}; Delete; }};
body[] = Surface In BoundingBox {{-0.6, -0.6, -0.6, 0.6, 0.6, 0.6}};
rest[] = Surface{{:}}; rest[] -= body[];
Physical Surface("Body") = body[]; Physical Surface("Rest") = rest[]; Physical Volume(9) = {{3}};
Mesh.MeshSizeMax = 0.3;
"""
    assert (angle_of(exported(tmp_path, script, 3, ElementOrder=order)) > 0) == is_faceted


def test_a_run_says_that_its_estimate_leaves_the_polygon_out(tmp_path, many):
    meshed(tmp_path, DISC, 12)
    run = "run", saved(tmp_path / "case.toml", CASE), "--until=steady", "--set=mesh.refine=1", "-o"
    drags = []
    # The second run finds the first's records.
    for command, ranks, name in (
        (in_process, 1, "a"),
        (in_process, 1, "a"),
        (stillwake, many, "b"),
    ):
        said = command(*run, tmp_path / name, "-n", ranks)
        assert "without the error of taking Body for a polygon" in said
        assert summary(tmp_path / name)["resolution"]["polygons"] == ["Body"]
        drags.append(summary(tmp_path / name)["steady"]["drag"])
    assert "note: Body is a polygon in this mesh, with flat sides that meet at up to 30°" in said
    assert np.ptp(drags) < 1e-8
