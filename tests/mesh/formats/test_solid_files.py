"""Tetrahedra from gmsh, DOLFINx and meshio, and the built-in 3D meshes."""

from mpi4py import MPI

import dolfinx.io
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_samples import exported, msh_text, saved
from scipy.spatial import KDTree
from solid_flows import PIPE

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.boundaries.naming import Selections
from stillwake.mesh.built_in.catalogue import build_geometry, expected_unknowns
from stillwake.mesh.distributed import distribute_mesh
from stillwake.mesh.files import read_mesh
from stillwake.mesh.level_sets import level_surface, section
from stillwake.mesh.sampling import sampling_matrix
from stillwake.mesh.simplices import least_jacobians
from stillwake.reporting.pictures.vortices import _upward


@pytest.fixture(scope="module")
def pipe(tmp_path_factory):
    return read_mesh(saved(tmp_path_factory.mktemp("pipe") / "pipe.geo", PIPE))


def areas(mesh, keys="123"):
    return [side.measure for side in Selections(mesh, dict.fromkeys(keys)).curves.values()]


def assert_is_pipe(mesh, tolerance):
    np.testing.assert_allclose(
        areas(mesh, [str(g.number) for g in mesh.groups]),
        np.pi * np.array([2, 0.25, 0.25]),
        rtol=tolerance,
    )
    outline = Selections(mesh, {"all": ((-9,) * 3, (9,) * 3)}).outline
    assert -outline.flux(outline.points) / 3 == pytest.approx(np.pi / 2, rel=tolerance)
    assert least_jacobians(mesh.points[mesh.cells]).min() > 0


def test_a_script_gives_curved_cells(pipe):
    assert_is_pipe(pipe, 1e-3)


@pytest.mark.parametrize(
    ("version", "binary", "order"), [(4.1, 1, 2), (4.1, 0, 1), (2.2, 0, 2), (2.2, 1, 1)]
)
def test_gmsh_s_files(tmp_path, version, binary, order):
    path = exported(tmp_path, PIPE, 3, MshFileVersion=version, Binary=binary, ElementOrder=order)
    assert_is_pipe(read_mesh(path), 1e-3 if order == 2 else 0.06)


def test_meshio_s_xdmf_with_its_faces_beside_it(tmp_path):
    grid = meshio.read(exported(tmp_path, PIPE, 3, ElementOrder=2), "gmsh")
    meshio.Mesh(grid.points, {"tetra10": grid.get_cells_type("tetra10")}).write(tmp_path / "m.xdmf")
    tags = {"tags": [grid.get_cell_data("gmsh:physical", "triangle6")]}
    faces = {"triangle6": grid.get_cells_type("triangle6")}
    meshio.Mesh(grid.points, faces, cell_data=tags).write(tmp_path / "m_facets.xdmf")
    assert_is_pipe(read_mesh(tmp_path / "m.xdmf"), 1e-3)


def test_dolfinx_s_xdmf_with_its_tags_inside(pipe, tmp_path):
    mesh = distribute_mesh(MPI.COMM_SELF, pipe)
    mesh.topology.create_connectivity(2, 3)
    faces = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    x = dolfinx.mesh.compute_midpoints(mesh, 2, faces)[:, 0]
    tags = dolfinx.mesh.meshtags(
        mesh, 2, faces, (1 + (x > 1.999) + 2 * (x < 1e-3)).astype(np.int32)
    )
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(tags, mesh.geometry)
    assert_is_pipe(read_mesh(tmp_path / "m.xdmf"), 1e-3)


CORNER = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1)]


def test_a_cell_without_an_inner_edge_is_split_and_keeps_its_faces(tmp_path):
    mesh = read_mesh(
        saved(tmp_path / "m.msh", msh_text(CORNER, [(4, 1, 2, 3, 4), (4, 2, 4, 3, 5)]))
    )
    corners = mesh.points[mesh.corners]
    assert len(mesh.cells) == 8 and len(mesh.boundary_facets()) == 6 and "split" in mesh.notes[-1]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() == pytest.approx(3)
    np.testing.assert_allclose(least_jacobians(mesh.points[mesh.cells]), 1)


@pytest.mark.parametrize(
    ("extra", "cell", "cause"),
    [
        ([(0.1, 0.1, 0.1)], (4, 2, 3, 4, 6), "overlap"),
        ([(1, 0, 0)], (4, 6, 3, 4, 5), "duplicate nodes"),
        ([(5, 0, 0), (6, 0, 0), (5, 1, 0)], (4, 5, 6, 7, 8), "2 separate pieces"),
        ([(1, 1, -1)], (4, 2, 3, 4, 6), "no volume"),
        ([(2, 2, 2)], (6, 1, 2, 3, 4, 5, 6), "other than tetrahedra"),
    ],
)
def test_bad_cells(tmp_path, extra, cell, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(saved(tmp_path / "bad.msh", msh_text(CORNER + extra, [(4, 1, 2, 3, 4), cell])))


@given(st.integers(0, 2), st.floats(0.05, 0.4))
def test_slices_and_samples_keep_a_linear_field(pipe, axis, place):
    plane, matrix = section(pipe, axis, place)
    points = matrix @ pipe.points
    np.testing.assert_allclose(points[:, axis], place, atol=0.03)
    corners = plane.points[plane.corners]
    right = 4 * np.sqrt(0.25 - place**2) if axis else np.pi / 4
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(
        right, rel=0.1
    )
    np.testing.assert_allclose(sampling_matrix(pipe, points)[0] @ pipe.points, points, atol=1e-3)


def test_a_level_surface_has_its_area(pipe):
    field = 0.4**2 - np.sum((pipe.points - [1, 0, 0]) ** 2, axis=1)
    a, b, c = level_surface(pipe, field, pipe.points).transpose(1, 0, 2)
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    assert area == pytest.approx(4 * np.pi * 0.4**2, rel=0.1)


@pytest.mark.parametrize(("apart", "up"), [((0.5, 0.9), "z"), ((0.9, -0.5), "y"), ((0, 0), "y")])
def test_two_threads_of_vorticity_are_seen_side_by_side(pipe, apart, up):
    assert _upward(pipe, pipe.points[:, 1:] @ apart, 0.2) == up


@pytest.mark.parametrize(("name", "body"), [("sphere", np.pi), ("dfg3d", 0.041 * np.pi)])
def test_the_built_in_meshes(name, body):
    mesh = build_geometry(name, 0)
    assert least_jacobians(mesh.points[mesh.cells]).min() > 0.1 and areas(mesh, "1234")[
        3
    ] == pytest.approx(body, rel=2e-3)
    assert 1 < 3 * len(mesh.points) / expected_unknowns(0, 3) < 2
    x, y, z = mesh.points.T
    image = np.column_stack([x, -z, y] if name == "sphere" else [x, y, 0.41 - z])
    assert KDTree(mesh.points).query(image)[0].max() < 1e-9
