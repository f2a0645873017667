"""DOLFINx meshes and dicts as cases, against the same in files and against Poiseuille flow."""

import copy

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from basix.ufl import element
from commands import in_process
from hypothesis import given as for_all
from hypothesis import strategies as st
from scipy.spatial import KDTree
from script_inputs import DUCT, NAMES, box, disc_or_ball, duct_tags, given, rectangle

import stillwake as sw
from stillwake.mesh.files import read_mesh

WORLD = MPI.COMM_WORLD


def assert_same_mesh(found, wanted):
    distances, twins = KDTree(wanted.points).query(found.points)
    assert found.points.shape == wanted.points.shape and distances.max() < 1e-13

    def as_sets(rows):
        return set(map(frozenset, rows.tolist()))

    assert as_sets(twins[found.cells]) == as_sets(wanted.cells)
    assert {(g.name, g.number): as_sets(twins[g.facets]) for g in found.groups} == {
        (g.name, g.number): as_sets(g.facets) for g in wanted.groups
    }


@pytest.mark.parametrize(
    ("dimension", "order", "quadrilaterals"),
    [(2, 1, 0), (2, 2, 0), (2, 3, 0), (2, 1, 1), (2, 2, 1), (3, 1, 0), (3, 2, 0)],
)
def test_mesh_data_is_the_mesh_of_gmsh_s_own_file(tmp_path, dimension, order, quadrilaterals):
    data = disc_or_ball(WORLD, dimension, order, tmp_path / "own.msh", quadrilaterals)
    found, wanted = read_mesh(sw.from_dolfinx(data)), read_mesh(tmp_path / "own.msh")
    assert_same_mesh(found, wanted)
    assert found.notes == wanted.notes


def test_cubic_tetrahedra_keep_the_middles_of_their_edges():
    mesh = read_mesh(sw.from_dolfinx(disc_or_ball(WORLD, 3, 3)))
    radii = np.linalg.norm(mesh.points[mesh.boundary_facets()], axis=2)
    assert np.abs(radii - 1).max() < 2e-3  # a chord's middle lies 3e-2 inside
    assert any("order 3 were lowered" in note for note in mesh.notes)


@for_all(st.integers(0, 1000))
def test_the_order_of_the_points_and_cells_does_not_count(seed):
    mesh, random = rectangle(cells=(3, 2)), np.random.default_rng(seed)
    order = random.permutation(len(mesh.geometry.x))
    cells = random.permutation(np.argsort(order)[mesh.geometry.dofmaps[0]])
    domain = ufl.Mesh(element("Lagrange", "triangle", 1, shape=(2,)))
    shuffled = dolfinx.mesh.create_mesh(WORLD, cells, domain, mesh.geometry.x[order, :2])
    assert given(shuffled) == given(mesh)


def test_another_program_reads_the_stored_file(tmp_path):
    (tmp_path / "box.msh").write_bytes(given(box()).content)
    read = meshio.read(tmp_path / "box.msh", "gmsh")
    assert len(read.cells_dict["tetra"]) == 72 and len(read.cells_dict["triangle"]) == 64
    assert {name: tag for name, (tag, _) in read.field_data.items()} == NAMES


def test_a_dict_on_a_dolfinx_mesh_gives_poiseuille_flow_and_goes_on_without_the_script(tmp_path):
    mapping = DUCT | {"mesh": given(rectangle(cell="quadrilateral"))}
    before = copy.deepcopy(mapping)
    sw.run(mapping, tmp_path / "first", until="steady")
    assert mapping == before
    fields = meshio.read(tmp_path / "first/fields/steady.vtu")
    y = fields.points[:, 1]
    assert fields.point_data["velocity"][:, 0] == pytest.approx(4 * y * (1 - y), abs=1e-10)

    folder = (tmp_path / "first").rename(tmp_path / "moved")
    said = in_process("run", folder / "case.toml", "-o", folder, "--until", "steady")
    assert "steady      kept" in said
    with pytest.raises(sw.InputError, match="different case"):
        sw.run(DUCT | {"mesh": given(rectangle())}, folder, until="steady")


@pytest.mark.slow
def test_a_sweep_over_meshes_and_one_from_its_folder(tmp_path):
    meshes = [given(rectangle(cells=(n, 2))) for n in (3, 4)]
    options = {"until": "steady", "output": tmp_path}
    found = sw.sweep(DUCT | {"mesh": meshes[0]}, over={"mesh": meshes}, **options)
    again = sw.sweep(tmp_path / "case.toml", [20], **options)
    # Two walls of length 2 bear the shear 4 / Re, over a dynamic pressure of 1 / 2.
    drags = [point.drag for point in (*found.points, *again.points)]
    assert drags == pytest.approx([3.2, 3.2, 1.6], rel=1e-8)


def test_a_given_mesh_keeps_the_other_keys_of_the_table():
    mesh = given(rectangle())
    case = sw.load_case(DUCT | {"mesh": {"refine": 1}}, {"mesh.scale": 2}, mesh=mesh)
    assert (case.mesh.file, case.mesh.refine, case.mesh.scale) == (mesh, 1, 2)
    assert sw.load_case("channel", mesh=mesh).actuators == sw.load_case("channel").actuators


def test_a_dict_inherits_from_a_built_in_case_as_a_file_does():
    mapping = {"mesh": {"geometry": "channel", "level": 0}, "Reynolds": 300}
    assert sw.load_case(mapping) == sw.load_case("channel", {"mesh.level": 0}, reynolds=300)


def test_refusals():
    mesh = rectangle()
    tags = duct_tags(mesh)
    cube = dolfinx.mesh.create_unit_cube(WORLD, 1, 1, 1, dolfinx.mesh.CellType.hexahedron)
    on_cells = dolfinx.mesh.meshtags(mesh, 2, np.array([0], np.int32), 1)
    for words, call in {
        "type hexahedron": lambda: sw.from_dolfinx(cube),
        "not a str": lambda: sw.from_dolfinx("duct.msh"),
        "dimension 2": lambda: sw.from_dolfinx(mesh, on_cells),
        "another mesh": lambda: sw.from_dolfinx(rectangle(), tags),
        "not a dict": lambda: sw.from_dolfinx(mesh, NAMES),
        "The tags are 1, 2, 3": lambda: sw.from_dolfinx(mesh, tags, names={"Lid": 9}),
        "to A and to B": lambda: sw.from_dolfinx(mesh, tags, names={"A": 1, "B": 1}),
        "one whole number": lambda: sw.from_dolfinx(mesh, tags, names={1: "Inlet"}),
        "mesh=stillwake.from_dolfinx": lambda: sw.load_case(DUCT, mesh=mesh),
        "passed to from_dolfinx": lambda: sw.load_case(DUCT, {"mesh.tags": "t"}, mesh=given(mesh)),
        "from a list": lambda: sw.load_case([DUCT]),
        "Did you mean 'reynolds'": lambda: sw.load_case(DUCT | {"reynold": 1}, mesh=given(mesh)),
    }.items():
        with pytest.raises(sw.InputError, match=words):
            call()
