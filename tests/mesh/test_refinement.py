"""`mesh.refine`, on curved, thin, symmetric and slit meshes."""

from dataclasses import replace

import numpy as np
import plates
import pytest
import solid_flows
from commands import stillwake
from hypothesis import given
from hypothesis import strategies as st
from mesh_measures import area, least_jacobian, lengths, triangles
from mesh_plain_writers import grid, write_fluent
from plates import BODY, STREAM
from scipy.spatial import KDTree
from small_flows import annulus, disc, forces, linearized, meshed, node_points
from solid_flows import OUTFLOW, PARABOLIC, WALL, solid
from stretched_grids import write_grid

import stillwake as sw
from stillwake.case import meshed_flow
from stillwake.case.validation import validated
from stillwake.mesh.built_in.catalogue import build_geometry
from stillwake.mesh.files import read_mesh
from stillwake.mesh.refinement import refined
from stillwake.mesh.simplices import EDGES, least_jacobians, node_places
from stillwake.mesh.triangulation import FacetGroup, Triangulation, among, oriented_numbers


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("refinement")


def volumes(mesh):
    corners = mesh.points[mesh.corners]
    return np.linalg.det(corners[:, 1:] - corners[:, :1])


def test_a_curved_mesh_keeps_its_domain_its_names_and_its_symmetry():
    coarse = build_geometry("cylinder", 0)
    fine = refined(coarse, 2)
    assert len(fine.cells) == 16 * len(coarse.cells) and least_jacobian(fine) > 0
    assert area(fine) == pytest.approx(area(coarse), rel=1e-13)
    assert lengths(fine) == pytest.approx(lengths(coarse), rel=1e-10)
    assert [group.name for group in fine.groups] == [group.name for group in coarse.groups]
    radii = np.linalg.norm(fine.points[fine.boundary_facets().ravel()], axis=1)
    assert radii[radii < 1] == pytest.approx(0.5, abs=1e-4)
    assert triangles(fine) == triangles(replace(fine, points=fine.points * [1, -1]))


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_the_parts_of_any_simplex_fill_it_and_keep_their_shape(seed, dimension):
    matrix = np.random.default_rng(seed).normal(size=(dimension, dimension))
    matrix[0] *= np.sign(np.linalg.det(matrix))
    points = node_places(dimension) @ matrix
    whole = Triangulation(points, np.arange(len(points))[None], ())
    outer = whole.boundary_facets()[:, :dimension]
    whole = replace(whole, groups=(FacetGroup("All", None, outer),))
    fine = refined(whole, 3)
    assert volumes(fine) == pytest.approx(volumes(whole)[0] / 8**dimension)
    middles = fine.points[fine.cells[:, dimension + 1 :]]
    assert np.allclose(middles, fine.points[fine.cells[:, EDGES[dimension]]].mean(axis=2))
    # The boundary is the tagged one, and faces the same way.
    both = np.vstack([fine.boundary_facets()[:, :dimension], fine.groups[0].facets])
    assert np.array_equal(*map(np.sort, np.split(oriented_numbers(both), 2)))

    def longest_edge(mesh):
        return np.linalg.norm(np.diff(mesh.points[mesh.cells[:, EDGES[dimension]]], axis=2), axis=3)

    assert 8 * longest_edge(fine).max() <= 1.01 * longest_edge(whole).max()


@pytest.mark.parametrize(
    ("name", "images"),
    [
        ("sphere", [lambda x: x * [1, 1, -1], lambda x: x[:, [0, 2, 1]] * [1, -1, 1]]),
        ("dfg3d", [lambda x: x * [1, 1, -1] + [0, 0, 0.41]]),
    ],
)
def test_tetrahedra_keep_their_symmetries(name, images):
    coarse = build_geometry(name, 0)
    fine = refined(coarse)
    assert least_jacobians(fine.points[fine.cells]).min() > 0 < volumes(fine).min()
    assert len(fine.boundary_facets()) == 4 * len(coarse.boundary_facets())
    assert all(among(g.facets, fine.boundary_facets()[:, :3]).all() for g in fine.groups)
    for image in images:
        assert KDTree(fine.points).query(image(fine.points))[0].max() < 1e-9


def test_thin_cells_stay_valid(folder):
    write_grid(folder / "thin.msh", 1e-8, 1e-6, 500)
    coarse = read_mesh(folder / "thin.msh")
    fine = refined(coarse)
    assert volumes(fine) == pytest.approx(np.repeat(volumes(coarse), 4) / 4, rel=1e-6, abs=0)


def test_couette_s_flow_converges_at_third_order(folder):
    errors = []
    for times in (0, 1):
        linear = linearized(annulus(folder).updated({"mesh.refine": times}))
        x, y = node_points(linear).T
        right = np.column_stack([-y, x]) * ((4 / (x * x + y * y) - 1) / 3)[:, None]
        errors.append(np.sqrt(np.mean((linear.steady.velocity - right.ravel()) ** 2)))
    assert errors[0] > 7 * errors[1]


def test_a_duct_in_3d_keeps_poiseuille_s_stress(folder):
    case = solid_flows.duct(folder, BODY, geometry=solid_flows.brick(1.0, turn=0.4))
    assert forces(case.updated({"mesh.refine": 1})) == pytest.approx([3.2, 0, 0], abs=1e-8)


def test_each_face_of_a_two_sided_wall_keeps_its_name(folder):
    mesh = grid(6, 4, lambda column, row: True)
    mesh.edges[4] = mesh.edges[5] = [[5 * column + 2, 5 * column + 7] for column in range(6)]
    path = write_fluent(mesh, folder / "divided.cas", extra="(18 (1 1 4 5)(1 2))")
    sides = {"1": PARABOLIC, "2": OUTFLOW, "3": WALL, "4": WALL, "5": BODY}
    tree = {"mesh": {"file": path, "refine": 1}, "reynolds": 10, "boundaries": sides}
    assert forces(validated(sw.Case, tree, {})) == pytest.approx([2.4, -7.2], abs=1e-9)


def test_a_sheet_in_3d_keeps_its_two_faces(folder):
    case = solid(folder, plates.tunnel(plates.SHEET, fine=0.7), STREAM | {"Body": BODY})
    sheet = meshed(case.updated({"mesh.refine": 1})).domain.curves["Body"]
    assert sheet.measure == pytest.approx(2) and (sheet.twins >= 0).all()


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (9, "past the limit of 20000000.*mesh.refine = 9 multiplies the cells by 4"),
        (10**9, "mesh.refine = 1000000000 is past the limit of 10"),
        (-1, "mesh.refine"),
        (1.5, "mesh.refine"),
    ],
)
def test_too_many_splits_are_refused_before_the_first(folder, monkeypatch, times, cause):
    monkeypatch.delattr(meshed_flow, "refined")
    for case in (sw.load_case("dfg"), disc(folder)):
        with pytest.raises(sw.InputError, match=cause):
            sw.run(case.updated({"mesh.refine": times}), folder / "refused")


@pytest.mark.slow
def test_a_folder_follows_the_key_on_two_ranks(tmp_path):
    case = sw.load_case("dfg", {"mesh.level": 0}, reynolds=20)
    coarse = sw.run(case, tmp_path / "run", until="steady")
    flags = "--level", 0, "--re", 20, "--until", "steady", "--set", "mesh.refine=1"
    stillwake("run", "dfg", *flags, "-o", tmp_path / "run", "-n", 2)
    fine = sw.load_result(tmp_path / "run")
    assert fine.sizes.velocity > 4 * coarse.sizes.velocity
    assert fine.steady.drag == pytest.approx(forces(case.updated({"mesh.refine": 1}))[0], rel=1e-9)
    # The benchmark DFG 2D-1.
    assert abs(fine.steady.drag - 5.57954) < abs(coarse.steady.drag - 5.57954) / 4
