"""The meshes of FreeFEM, Medit, SU2 and Fluent."""

from dataclasses import replace
from functools import partial

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_measures import area, lengths, triangles
from mesh_plain_writers import (
    PLAIN_WRITERS,
    PlainMesh,
    as_meshio,
    grid,
    write_curved_su2,
    write_fluent,
    write_through_meshio,
)
from mesh_samples import PLATE, exported, msh_text, noted, saved

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.files import read_mesh

WRITERS = PLAIN_WRITERS | {
    "fluent-big-endian": (".cas", partial(write_fluent, real=">f8")),
    "xdmf": (".xdmf", write_through_meshio),
}

# The rectangle 2 by 1 in each program's own layout, with the left side as the group 11.
FREEFEM = """4 2 4
0 0 11
2 0 5
2 1 5
0 1 11
1 2 3 0
1 3 4 0
1 2 5
2 3 5
3 4 5
4 1 11
"""
BAMG = """MeshVersionFormatted 0

Dimension
2

Identifier
"G=box.gmsh;1, Triangles: 2"

# Vertices are counted from 1
Vertices 4
0 0 1  2.0D+00 0 1
2 1 1  0 1 1
Edges
4
1 2 5  2 3 5  3 4 5  4 1 11
Triangles 2
1 2 3 0
1 3 4 0
Quadrilaterals 0
SubDomainFromGeom 1
2 1 1 0
RequiredEdges 1
4
End
"""
SU2 = """%
% Problem dimension
%
NDIME=2
NPOIN= 4 4
\t0.0\t0.0\t0
\t2.0\t0.0\t1
\t2.0\t1.0\t2
\t0.0\t1.0\t3
NELEM= 1
9 0 1 2 3
NMARK= 2
MARKER_TAG= 5
MARKER_ELEMS= 3
3 0 1
3 1 2
3 2 3
MARKER_TAG= 11
MARKER_ELEMS= 1
3 3 0
NPERIODIC= 1
PERIODIC_INDEX= 0
0 0 0
0 0 0
0 0 0
"""
FLUENT = """(0 a comment without quotes
   nodes: (10 (id start end type) (x y ...))
)
(2 2)
(10 (0 1 4 0))
(10 (1 3 4 1 2) (
2.0e+000 1.0e+000
0 1
))
(10 (2 1 2 2 2)
(
0 0
2 0))
(13(0 1 5 0))
(13(3 1 1 2 2)(
1 3 2 1
))
(13(5 2 4 3 0)(
2 1 2 1 0
2 3 2 0 1
2 3 4 2 0
))
(13 (b 5 5 a 2) (
4 1 2 0
))
(12 (c 1 2 1))
(45 (3 interior default-interior)())
(45 (11 velocity-inlet entrée)())
(45 (12 fluid air)())
"""
SAMPLES = {"freefem.msh": FREEFEM, "bamg.mesh": BAMG, "box.su2": SU2, "fluent.msh": FLUENT}


@st.composite
def meshes(draw, quadrilaterals):
    """A rectangle's grid with moved inner points, in any numbering, orientation and unit."""
    columns, rows = draw(st.integers(1, 5)), draw(st.integers(1, 4))
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    plain = grid(columns, rows, lambda *_: not quadrilaterals or random.random() < 0.5)
    inner = ((plain.points > 0) & (plain.points < (columns, rows))).all(axis=1)
    plain.points[inner] += random.uniform(-0.2, 0.2, (inner.sum(), 2))
    scale = 2.0 ** draw(st.integers(-20, 20))
    labels = draw(st.lists(st.integers(1, 99), min_size=3, max_size=3, unique=True))
    number = random.permutation(len(plain.points))
    cells = [np.roll(number[c], random.integers(4))[:: random.choice([1, -1])] for c in plain.cells]
    shuffled = PlainMesh(
        scale * plain.points[np.argsort(number)],
        [cell.tolist() for cell in cells],
        {n: number[own].tolist() for n, own in zip(labels, plain.edges.values(), strict=True)},
    )
    return plain, shuffled, scale, dict(zip(labels, (rows, rows, 2 * columns), strict=True))


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=10)
@given(data=st.data())
def test_a_written_mesh_is_read_back(tmp_path_factory, name, data):
    plain, shuffled, scale, sides = data.draw(meshes(quadrilaterals=name != "freefem"))
    suffix, write = WRITERS[name]
    folder = tmp_path_factory.getbasetemp()
    mesh = read_mesh(write(shuffled, folder / f"written{suffix}"))
    mesh = replace(mesh, points=mesh.points / scale)
    elements = [(len(cell) - 1, *np.add(cell, 1)) for cell in plain.cells]
    text = msh_text(np.pad(plain.points, [(0, 0), (0, 1)]), elements)
    assert triangles(mesh) == triangles(read_mesh(saved(folder / "original.msh", text)))
    assert area(mesh) == pytest.approx(plain.points.max(axis=0).prod())
    assert lengths(mesh) == pytest.approx(sides)


@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [("utf-8", "\n"), ("utf-8-sig", "\r"), ("utf-16", "\r\n"), ("cp1252", " \n\n")],
)
@pytest.mark.parametrize("name", SAMPLES)
def test_each_programs_layout_as_editors_save_it(tmp_path, name, encoding, line_end):
    mesh = read_mesh(saved(tmp_path / name, SAMPLES[name].replace("\n", line_end), encoding))
    assert area(mesh) == pytest.approx(2)
    assert lengths(mesh) == pytest.approx({5: 5, 11: 1})
    assert mesh.groups[1].name == ("entrée" if name == "fluent.msh" else None)
    assert all("quadrilaterals were split" in note for note in mesh.notes)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("freefem.msh", "4 2 4", "4 2000000000000 4", "promises 4 vertices, 2000000000000"),
        ("freefem.msh", "4 1 11\n", "", "but 29 follow"),
        ("freefem.msh", "2 1 5", "2,0 1 5", "'2,0' is not a number. Write decimal points"),
        ("freefem.msh", FREEFEM, "4 1 0\n0 0 0 0\n1 0 0 0\n0 1 0 0\n0 0 1 0\n1 2 3 4 0", "is 3D"),
        ("freefem.msh", "1 3 4 0", "0 2 3 0", "node that is not listed"),
        ("bamg.mesh", "Vertices 4", "Vertices 4000000000000", "do not make its 4000000000000"),
        ("bamg.mesh", "1 3 4 0\n", "", "do not make its 2 Triangles"),
        ("bamg.mesh", "End", "End\nTriangles 0", "Triangles follows its End"),
        ("bamg.mesh", "End", "TrianglesP2Ordering 6", "its own way"),
        ("bamg.mesh", BAMG, "MFEM mesh v1.0\n", "starts with 'MFEM mesh v1.0'"),
        ("box.su2", "NELEM= 1", "NELEM= 1000000000000", "1 rows follow NELEM"),
        ("box.su2", "NELEM= 1", "NELEM= one", "'one' stands where a whole number should"),
        ("box.su2", "NMARK= 2", "NMARK= 3", "2 whole markers where NMARK says 3"),
        ("box.su2", "NDIME=2", "NZONE= 2\nIZONE= 1\nNDIME=2", "several zones"),
        ("box.su2", "NPERIODIC= 1", SU2, "several zones"),
        ("box.su2", "TAG= 11", "TAG= SEND_RECEIVE", "halo cells"),
        ("box.su2", "9 0 1 2 3", "7 0 1 2 3", "elements of type 7"),
        ("fluent.msh", "(1 3 4 1 2)", "(1 3 ffffffffff 1 2)", "4 numbers do not make"),
        ("fluent.msh", "(13(0 1 5 0))", "(13(0 1 6 0))", "lists 5 of its 6 faces"),
        ("fluent.msh", "air)())", "air)(", "ends within a section"),
        ("fluent.msh", "4 1 2 0", "4 2 2 0", "do not close"),
        ("fluent.msh", "(3 1 1 2 2)(\n1 3", "(3 1 1 2 3)(\n1 3 4", "is 3D"),
        (
            "fluent.msh",
            "interior default-interior",
            "fan blower",
            r"blower \(3\) has fluid on both",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(tmp_path, name, old, new, cause):
    assert old in SAMPLES[name]
    with pytest.raises(InputError, match=cause):
        read_mesh(saved(tmp_path / name, SAMPLES[name].replace(old, new)))


@pytest.mark.parametrize(
    ("name", "old", "new", "note"),
    [
        ("fluent.msh", "velocity-inlet", "axis", "is an axis, but the flow is planar"),
        ("freefem.msh", "1 3 4 0", "1 3 4 7", "regions 0, 7, and all are taken as fluid"),
        ("freefem.msh", FREEFEM, "3 1\n0 0 1\n2 0 1\n0 2 2\n1 2 3 0", "vertices but no edges"),
        ("freefem.msh", "2 3 5", "1 3 5", r"inside the fluid.*part of 5 at \(1, 0.5\)"),
        ("bamg.mesh", "End", "PeriodicEdges 1\n2 4", "not made periodic"),
        ("bamg.mesh", "End", "CrackedEdges 1\n2 4", "not used: CrackedEdges"),
        ("box.su2", "NDIME=2", "NDIME=2\nAOA_OFFSET= 5", "not used: AOA_OFFSET"),
        ("box.su2", "NPERIODIC= 1", "NPERIODIC= 3", "not made periodic"),
        ("box.su2", "ELEMS= 1\n3 3 0", "ELEMS= 0", "left out: all of 11"),
        ("fluent.msh", "(2 2)", "(18 (1 1 5 b)(3 5))", "not made periodic"),
        ("fluent.msh", "(2 2)", '(37 ((title ")") (key #\\()))', "none of its boundary conditions"),
        ("fluent.msh", "12 fluid", "12 solid", r"air \(12\) is taken as one"),
    ],
    ids=lambda value: value[:20],
)
def test_notes(tmp_path, name, old, new, note):
    assert old in SAMPLES[name]
    mesh = read_mesh(saved(tmp_path / name, SAMPLES[name].replace(old, new)))
    assert area(mesh) == pytest.approx(2)
    assert noted(mesh, note)


@pytest.mark.parametrize(("tag_type", "numbers"), [(1, [1, 2, 3, 4, 5, 6]), (2, [1, 2, 3])])
def test_gmsh_labels_a_medit_file_by_curve_unless_told(tmp_path, tag_type, numbers):
    mesh = read_mesh(exported(tmp_path, PLATE, suffix=".mesh", SaveElementTagType=tag_type))
    assert [group.number for group in mesh.groups] == numbers
    assert noted(mesh, "Mesh.SaveElementTagType = 2") == (tag_type == 1)


@pytest.mark.parametrize(("real", "integer"), [("f4", "i4"), ("f8", "i4"), ("f8", "i8")])
@pytest.mark.parametrize("suffix", [".meshb", ".msh"])
def test_binary_files_of_meshio(tmp_path, suffix, real, integer):
    source = as_meshio(grid(3, 2, lambda column, _: column == 1), "tag")
    cells = [(block.type, block.data.astype(integer)) for block in source.cells[:2]]
    points = source.points.astype(real if suffix == ".meshb" else float)
    path = tmp_path / f"a{suffix}"
    meshio.Mesh(points, cells).write(path, {".meshb": "medit", ".msh": "ansys"}[suffix])
    assert area(read_mesh(path)) == pytest.approx(6)


def test_fluents_solid_zone_is_left_out(tmp_path):
    plain = grid(3, 1)
    plain.edges[4] = [[4, 5]]
    mesh = read_mesh(write_fluent(plain, tmp_path / "a.cas", real="<f4", solid=1))
    assert lengths(mesh) == pytest.approx({1: 1, 3: 4, 4: 1})
    assert noted(mesh, r"steel \(101\) are left out")


def test_fluents_refined_cells(tmp_path):
    """The second of two squares is cut in two. The file keeps it, and the face between them."""
    text = """(2 2) (10 (1 1 8 1 2)(0 0 1 0 2 0 2 1 1 1 0 1 1 .5 2 .5))
    (12 (2 1 3 1 3)) (12 (3 4 4 20 3))
    (13 (4 1 3 2 2)(2 7 1 2  7 5 1 3  7 8 3 2))
    (13 (5 4 a 3 2)(1 2 1 0  2 3 2 0  3 8 2 0  8 4 3 0  4 5 3 0  5 6 1 0  6 1 1 0))
    (13 (6 b b 1f 2)(2 5 1 4)) (13 (7 c c 3 2)(3 4 4 0))
    (58 (4 4 3 2)(2 2 3)) (59 (b b 6 4)(2 1 2)) (59 (c c 7 5)(2 6 7))"""
    mesh = read_mesh(saved(tmp_path / "a.cas", text))
    assert (area(mesh), len(mesh.cells)) == (pytest.approx(2), 9)
    assert lengths(mesh) == pytest.approx({5: 6})


@pytest.mark.parametrize("triangles", [False, True])
@pytest.mark.parametrize(
    ("order", "solution_order"), [(2, None), (3, None), (4, 5), (1, 1), (1, 2)]
)
def test_su2_s_own_curved_cells(tmp_path, order, solution_order, triangles):
    """SU2's FEM reader takes the nodes row by row, but at grid order 1 the corners in a ring."""
    bulge = 0.05 * (order > 1)
    mesh = read_mesh(write_curved_su2(tmp_path / "a.su2", order, triangles, bulge, solution_order))
    assert area(mesh) == pytest.approx(4 + bulge * 32 / 3, rel=1e-12) and len(mesh.cells) == 48
    assert [len(group.facets) for group in mesh.groups] == [4, 4, 12]
    assert not noted(mesh, "bent")
