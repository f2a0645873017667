"""Cells of aspect ratio 1e8 and more are read and probed as any others, in any unit and frame."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_measures import area
from mesh_samples import msh_text, saved
from small_flows import WALL
from stretched_grids import write_grid

import stillwake as sw
from stillwake.case.meshed_flow import MeshedFlow
from stillwake.case.validation import validated
from stillwake.flow.space import TaylorHood
from stillwake.mesh.boundaries.naming import Selections, side_of
from stillwake.mesh.cleaning.clean import clean
from stillwake.mesh.distributed import distribute_mesh
from stillwake.mesh.files import read_mesh
from stillwake.mesh.raw import RawMesh
from stillwake.mesh.sampling import sampling_matrix
from stillwake.mesh.simplices import shapes
from stillwake.reporting.pictures.raster import Raster
from stillwake.reporting.pictures.window import Window

FRAMES = [(1.0, 0.0), (1e-6, 0.7), (1e5, -2.0)]


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """Cells of 1e-9 on a cylinder, and of 1e-8 along the x axis out to 500."""
    write_grid(path := tmp_path_factory.mktemp("thin") / "grid.msh", 1e-9, 1e-8, 500)
    return read_mesh(path)


@pytest.fixture(scope="module", params=FRAMES, ids=str)
def framed(request, grid):
    """With a round wall that cuts through the thin cells, and the map into its frame."""
    scale, angle = request.param
    points, edges = grid.points.copy(), grid.boundary_facets()
    middles = edges[np.linalg.norm(points[edges[:, 2]], axis=1) < 0.6, 2]
    points[middles] *= 0.5 / np.linalg.norm(points[middles], axis=1, keepdims=True)
    frame = scale * rotation(angle)
    return clean(RawMesh(points @ frame, [grid.cells], grid.groups)), frame


def inner_points(mesh, count=60):
    """Some in the thinnest cells, and some in any."""
    corners = mesh.points[mesh.corners]
    thinness = np.linalg.det(corners[:, 1:] - corners[:, :1]) / np.ptp(corners, axis=1).max(1) ** 2
    random = np.random.default_rng(0)
    cells = np.append(np.argsort(thinness)[: 10 * count : 20], random.choice(len(corners), count))
    places = random.dirichlet(np.full(mesh.dimension + 1, 3.0), len(cells))[:, 1:]
    return cells, places, np.einsum("ka,kax->kx", shapes(places), mesh.points[mesh.cells[cells]])


def assert_points_are_found(mesh, count):
    """A field of noise tells each cell from its neighbours."""
    noise = np.random.default_rng(1).standard_normal(len(mesh.points))
    cells, places, points = inner_points(mesh, count)
    right = np.sum(shapes(places) * noise[mesh.cells[cells]], axis=1)
    assert sampling_matrix(mesh, points)[0] @ noise == pytest.approx(right, abs=1e-3)
    space = TaylorHood(MPI.COMM_SELF, distribute_mesh(MPI.COMM_SELF, mesh))
    by_cell = space.by_cell(np.repeat(noise[space.nodes.ids], mesh.dimension))[0]
    probed = [np.sum(space.probe(point)[0][0] * by_cell) for point in points]
    assert probed == pytest.approx(right, abs=1e-3)


def test_the_curved_grid_is_read_whole(grid, framed):
    mesh, frame = framed
    assert len(mesh.cells) == len(grid.cells) and "were bent" in mesh.notes[0]
    assert area(grid) - area(mesh) / np.linalg.det(frame) == pytest.approx(0.008, abs=1e-3)


def test_points_are_found_in_thin_curved_cells(framed):
    assert_points_are_found(framed[0], 40)


def test_devices_and_the_survey_on_thin_cells(framed):
    mesh, frame = framed
    scale, stream = np.linalg.norm(frame[0]), frame[0] / np.linalg.norm(frame[0])

    def at(degrees, radius=0.5):
        return tuple(radius * rotation(np.radians(degrees))[0] @ frame)

    tree = {
        "reynolds": 10,
        "flow": {"length": scale},
        "mesh": {"file": "grid.msh"},
        "boundaries": {
            "Body": WALL | {"forces": True},
            "Far": {"type": "far-field", "velocity": tuple(stream)},
        },
        "actuators": [
            {"type": "slot", "boundary": "Body", "between": [at(60), at(120)]},
            {"type": "slot", "boundary": "Body", "between": [at(-30), at(30)]},
        ],
        "sensors": [
            {"type": "wall-shear", "boundary": "Body", "at": at(100)},
            {"type": "wall-shear", "boundary": "Body", "at": at(0)},
            {"type": "pressure", "at": at(50, 0.4999)},
            {"type": "velocity-x", "at": at(0, 400)},
        ],
    }
    case = validated(sw.Case, tree, {})
    flow = MeshedFlow(case, MPI.COMM_SELF, mesh, "")
    placed, space = flow.instruments(case), flow.domain.space
    remarks = flow.remarks(case) + placed.remarks
    assert not [remark.text for remark in remarks if remark.level == "warning"]
    assert any("own Re 10 " in remark.text for remark in remarks)
    assert flow.domain.flux_weights @ placed.wall == pytest.approx(scale * np.pi / 9, rel=1e-2)
    # Turning about the origin at the rate 1, the fluid has the shear 1 on the wall.
    points = mesh.points[space.nodes.ids]
    turning = (points @ rotation(np.pi / 2)).ravel()
    assert turning @ placed.shear[:, :2] == pytest.approx([-1, -1], rel=1e-3)
    assert points.ravel() @ placed.velocity[:, 3] == pytest.approx(at(0, 400)[0])


def test_a_picture_of_thin_cells(framed):
    mesh, frame = framed
    reach = 2 * np.linalg.norm(frame[0])
    raster = Raster(mesh, Window(np.full(2, -reach), np.full(2, reach)), 400)
    assert np.mean(~raster.fluid) == pytest.approx(np.pi / 64, rel=0.02)
    columns = np.broadcast_to(np.linspace(-0.995, 0.995, 200), (200, 200))
    assert np.abs(raster(mesh.points[:, 0] / reach) - columns)[raster.fluid].max() < 1e-2


def layered_brick(first, turn=0.0):
    """A unit cube of tetrahedra, with layers from `first` on at y = 0 and at z = 0."""
    layers = np.append(0, np.geomspace(first, 1, 7))
    points = np.stack(np.meshgrid([0, 0.5, 1], layers, layers, indexing="ij"), axis=-1)
    index = np.arange(points.size // 3).reshape(points.shape[:3])
    cells = [
        [index[tuple(corner + np.isin(range(3), order[:step]))] for step in range(4)]
        for corner in np.ndindex(2, 7, 7)
        for order in ((0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0))
    ]
    points = points.reshape(-1, 3)
    for axes in ([0, 1], [1, 2]):
        points[:, axes] = points[:, axes] @ rotation(turn)
    return clean(RawMesh(points, volumes=[np.array(cells)]))


@pytest.mark.parametrize("turn", [0.0, 0.6])
def test_thin_tetrahedra_are_read_and_probed(turn):
    mesh = layered_brick(1e-8, turn)
    outline = side_of(mesh, mesh.boundary_facets())
    assert outline.measure == pytest.approx(6)
    assert_points_are_found(mesh, 15)
    for point in np.einsum(
        "a,kax->kx", shapes(np.array([[0.2, 0.3]]))[0], outline.coordinates[::9]
    ):
        assert outline.nearest(point)[0] == pytest.approx(point, abs=1e-13)


def test_a_box_on_a_wall_leaves_the_thin_facets_beside_it():
    boxes = {"Floor": ((0, 0, 0), (1, 0, 1)), "Rest": ((0, 0, 0), (1, 1, 1))}
    floor = Selections(layered_brick(1e-8), boxes).curves["Floor"]
    assert not floor.points[:, 1].any() and floor.measure == pytest.approx(1)


@given(st.floats(-3, 3), st.integers(-6, 6), st.floats(0.1, 0.9))
def test_a_sliver_on_a_line_is_degenerate_in_any_frame(tmp_path_factory, angle, power, share):
    flat = 10.0**power * (np.array([(0, 0), (1, 0), (share, 0), (0.5, 1)]) + 3) @ rotation(angle)
    text = msh_text([(*map(float, point), 0) for point in flat], [(2, 1, 2, 3), (2, 1, 2, 4)])
    with pytest.raises(sw.InputError, match="degenerate"):
        read_mesh(saved(tmp_path_factory.mktemp("flat") / "a.msh", text))
