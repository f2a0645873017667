"""A mesh that is one cell thick is read as its face."""

import shutil

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from commands import ROOT, in_process, stillwake, summary
from mesh_measures import area, lengths, triangles
from mesh_samples import exported, noted, saved

import stillwake as sw
from stillwake.mesh.files import read_mesh

FROM_OPENFOAM = ROOT / "tests" / "data" / "openfoam" / "channel.msh"
"""What OpenFOAM 2412's foamMeshToFluent made of the blockMeshDict beside it."""
SHAPE = """Mesh.MeshSizeMax = 0.25; // A 4 by 2 plate with a hole of radius 0.5
Point(1) = {-2, -1, 0}; Point(2) = {2, -1, 0}; Point(3) = {2, 1, 0}; Point(4) = {-2, 1, 0};
Point(5) = {0.5, 0, 0}; Point(6) = {-0.3, 0.4, 0}; Point(7) = {-0.3, -0.4, 0}; Point(8) = {0, 0, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {5, 8, 6}; Circle(6) = {6, 8, 7}; Circle(7) = {7, 8, 5};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5:7}; Plane Surface(1) = {1, 2};
"""
TURNS = {
    "z": ("", "{0, 0, 0.1}"),
    "y": ("Rotate {{1, 0, 0}, {0, 0, 0}, Pi/2} { Surface{1}; }", "{0, -3, 0}"),
    "x": ("Rotate {{1, 1, 1}, {0, 0, 0}, 2*Pi/3} { Surface{1}; }", "{1e-3, 0, 0}"),
}
CHANNEL = """reynolds = 10
mesh.file = "channel.msh"
[boundaries]
Inlet = { type = "inflow", profile = "parabolic" }
Outlet = { type = "outflow" }
Wall = { type = "wall", forces = true }
"""


def slab(axis="z", hexahedra=False, layers=1):
    """The plate with a hole. With `hexahedra`, gmsh leaves some prisms among them."""
    turn, along = TURNS[axis]
    recombine = "Mesh.RecombinationAlgorithm = 0; Recombine Surface{1};" * hexahedra
    return f"""{SHAPE}{turn}{recombine}
s[] = Extrude {along} {{ Surface{{1}}; Layers{{{layers}}}; Recombine; }};
Physical Surface("Inlet", 1) = {{s[5]}};
Physical Surface("Rest", 2) = {{s[2], s[3], s[4]}};
Physical Surface("Body", 3) = {{s[6], s[7], s[8]}};
Physical Surface("frontAndBack", 4) = {{1, s[0]}};
Physical Volume("Fluid", 5) = {{s[1]}};
"""


def assert_is_face(mesh, axis="z", curved=True):
    tolerance = 1e-4 if curved else 1e-2
    assert mesh.dimension == 2 and np.ptp(mesh.points, axis=0) == pytest.approx([4, 2])
    assert area(mesh) == pytest.approx(8 - np.pi / 4, rel=tolerance)
    assert list(lengths(mesh).values()) == pytest.approx([2, 10, np.pi], rel=tolerance)
    assert mesh.points[mesh.groups[0].facets, 0] == pytest.approx(-2)
    assert noted(mesh, f"one cell thick in {axis}.*front and back") and not noted(mesh, "left out")
    assert noted(mesh, "the case's x and y") == (axis != "z")


@pytest.mark.parametrize("hexahedra", [False, True])
@pytest.mark.parametrize(
    ("axis", "suffix", "options"),
    [
        ("z", ".msh", {"ElementOrder": 1}),
        ("y", ".msh", {"MshFileVersion": 2.2}),
        ("x", ".msh", {"Binary": 1, "SecondOrderIncomplete": 1}),
        ("x", ".su2", {"ElementOrder": 1}),
        ("z", ".su2", {"SecondOrderIncomplete": 1}),
        ("y", ".su2", {}),
    ],
)
def test_what_gmsh_writes(tmp_path, hexahedra, axis, suffix, options):
    mesh = read_mesh(exported(tmp_path, slab(axis, hexahedra), 3, suffix, **options))
    assert_is_face(mesh, axis, curved=options.get("ElementOrder") != 1)


@pytest.mark.parametrize(
    ("suffix", "order", "incomplete"),
    [(".msh", 3, 0), (".msh", 4, 1), (".mesh", 1, 0), (".mesh", 2, 0)],
)
def test_hexahedra_alone(tmp_path, suffix, order, incomplete):
    script = slab("y", True).replace("Algorithm = 0", "Algorithm = 3")
    options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete, "SaveElementTagType": 2}
    assert_is_face(read_mesh(exported(tmp_path, script, 3, suffix, **options)), "y", order > 1)


def test_the_holes_that_gmsh_leaves_in_a_medit_file_are_refused(tmp_path):
    with pytest.raises(sw.InputError, match="leaves prisms out"):
        read_mesh(exported(tmp_path, slab("z", True), 3, ".mesh"))


def test_a_script_gives_the_mesh_of_the_surface_that_it_extrudes(tmp_path):
    mesh = read_mesh(saved(tmp_path / "slab.geo", slab()))
    assert_is_face(mesh)
    assert triangles(mesh, 6) == triangles(read_mesh(exported(tmp_path, SHAPE)), 6)


@pytest.mark.parametrize("suffix", [".xdmf", ".meshb"])
def test_what_meshio_writes(tmp_path, capfd, suffix):
    source = meshio.read(exported(tmp_path, slab("y", True), 3, ElementOrder=1))
    tags = {"medit:ref": source.cell_data["gmsh:physical"]}
    by_type = source.cells_dict
    labels = meshio.Mesh(source.points, source.cells, cell_data=tags).cell_data_dict["medit:ref"]
    tags = {"medit:ref": [labels[kind] for kind in by_type]}
    meshio.Mesh(source.points, by_type, cell_data=tags).write(tmp_path / f"slab{suffix}")
    capfd.readouterr()
    assert_is_face(read_mesh(tmp_path / f"slab{suffix}"), "y", curved=False)


@pytest.mark.parametrize("apart", [False, True])
def test_what_dolfinx_writes_with_its_tags_in_the_file_or_beside_it(tmp_path, apart):
    import dolfinx

    kind = dolfinx.mesh.CellType.hexahedron
    box = dolfinx.mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [4, 0.5, 1]], [4, 1, 3], kind)
    box.topology.create_connectivity(2, 3)
    outer = dolfinx.mesh.exterior_facet_indices(box.topology)
    x, y, _ = dolfinx.mesh.compute_midpoints(box, 2, outer).T
    numbers = np.select([x == 0, y != 0.25], [1, 3], 2).astype(np.int32)
    tags = dolfinx.mesh.meshtags(box, 2, outer, numbers)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "box.xdmf", "w") as file:
        file.write_mesh(box)
        if not apart:
            file.write_meshtags(tags, box.geometry)
    if apart:
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "box_facets.xdmf", "w") as file:
            file.write_meshtags(tags, box.geometry)
    mesh = read_mesh(tmp_path / "box.xdmf")
    assert area(mesh) == pytest.approx(4) and lengths(mesh) == pytest.approx({1: 1, 2: 9})


@pytest.mark.parametrize(
    "script",
    [
        slab(layers=2),
        slab().replace("{0, 0, 0.1}", "{0.1, 0, 0.1}"),
        slab().replace("{0, 0, 0.1}", "{{1, 0, 0}, {0, -2, 0}, Pi/36}"),
    ],
    ids=["two layers", "sheared", "wedge"],
)
def test_what_is_no_slab_is_refused(tmp_path, script):
    with pytest.raises(sw.InputError, match="one cell thick, between two planes"):
        read_mesh(exported(tmp_path, script, 3, ElementOrder=1))


def test_a_mesh_from_openfoam_gives_poiseuille_flow_on_one_rank_and_two(tmp_path, many):
    shutil.copy(FROM_OPENFOAM, tmp_path)
    case = saved(tmp_path / "case.toml", CHANNEL)
    for command, ranks in ((in_process, 1), (stillwake, many)):
        said = command("run", case, "--until=steady", "-n", ranks, "-o", tmp_path / str(ranks))
        assert "one cell thick in z" in said and "(frontAndBack (13))" in said
        # Each wall has the shear 4 U / (Re H) over the length 4.
        assert summary(tmp_path / str(ranks))["steady"]["drag"] == pytest.approx(6.4, rel=1e-9)


def test_a_fluent_file_that_is_thicker_or_cut_short_is_refused(tmp_path):
    text = FROM_OPENFOAM.read_text()
    dented = text.replace("1.0000000000e-01\n", "5.0000000000e-02\n", 1)
    with pytest.raises(sw.InputError, match="is 3D.*one cell thick"):
        read_mesh(saved(tmp_path / "dented.msh", dented))
    with pytest.raises(sw.InputError, match="damaged"):
        read_mesh(saved(tmp_path / "short.msh", text.replace("    4 8 24 1d 1 1 0\n", "")))


@pytest.mark.parametrize(
    "name",
    [
        ".",
        "constant",
        "constant/polyMesh",
        "constant/polyMesh/faces",
        "a.foam",
        "system/controlDict",
    ],
)
def test_openfoam_s_own_format_is_named_with_its_conversion(tmp_path, name):
    case = tmp_path / "wake"
    (case / "constant" / "polyMesh").mkdir(parents=True)
    for file in ("constant/polyMesh/faces", "a.foam", "system/controlDict"):
        saved(case / file, "FoamFile {}")
    with pytest.raises(sw.InputError, match=r"polyMesh format.*foamMeshToFluent in.*/wake\.msh"):
        read_mesh(case / name)
    with pytest.raises(sw.InputError, match="is not a file"):
        read_mesh(tmp_path)
