"""The estimates of a mesh's error, against true errors."""

import re
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import plates
import pytest
from commands import ROOT, stillwake
from plates import BODY, STREAM
from small_flows import WALL, duct, forces, meshed, said
from solid_flows import solid

import stillwake as sw
from stillwake.case.mesh_survey import COARSE
from stillwake.case.meshed_flow import MeshedFlow
from stillwake.flow.resolution import base_flow_resolution, place_to_refine
from stillwake.reporting.verdict import headline


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("resolution")


def estimate(case, flow=None):
    flow = flow or meshed(case)
    found = base_flow_resolution(flow.domain, flow.steady_state(case).velocity, case.force_length)
    return found.error, place_to_refine(flow.domain.space, found)


def test_a_flow_that_the_elements_hold_exactly_has_no_error(folder):
    assert estimate(duct(folder, 0.4))[0] < 1e-20


@pytest.mark.parametrize("times", [0, 1])
def test_the_drag_of_a_plate_is_as_wrong_as_estimated_and_its_tips_are_to_blame(folder, times):
    case = solid(folder, plates.plate(), STREAM | {"Plate": BODY}, reynolds=20)
    case = case.updated({"mesh.refine": times})
    error, box = estimate(case)
    # Plates of thickness 0.002 have the drag 3.86.
    assert error == pytest.approx(1 - forces(case)[0] / 3.86, rel=0.25)
    assert box == pytest.approx(np.array([[0, -0.5], [0, 0.5]]), abs=0.2)


def test_the_estimate_is_the_same_in_other_units_and_a_turned_frame(folder):
    case = solid(folder, plates.splitter(), STREAM | {"Body": BODY})
    mesh = meshed(case).mesh_as_read
    other = case.updated(flow={"length": 1e-4, "speed": 30})
    points = 1e-4 * (mesh.points @ [[0.6, 0.8], [-0.8, 0.6]] + 50)
    turned = MeshedFlow(other, MPI.COMM_WORLD, replace(mesh, points=points), "")
    assert estimate(other, turned)[0] == pytest.approx(estimate(case)[0], rel=1e-6)


def test_the_corners_of_a_bar_do_not_condemn_a_mesh_that_has_its_drag(folder):
    geometry = re.search(r"```c\n(// bar.geo.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S)
    case = solid(folder, geometry[1], STREAM | {"Bar": BODY}, reynolds=60)
    finer = case.updated({"mesh.refine": 1})
    # The drag is that of one more refinement.
    assert forces(finer)[0] == pytest.approx(1.6654, rel=0.005)
    assert estimate(finer)[0] < COARSE < estimate(case)[0]


def test_the_corners_of_a_lid_do_not_make_a_mesh_coarse(folder):
    lid = {"Left": WALL, "Right": WALL, "Lid": {"type": "moving-wall", "velocity": (1, 0)}}
    assert estimate(duct(folder, boundaries=lid, reynolds=100))[0] < COARSE / 4
    assert estimate(duct(folder, boundaries=lid, reynolds=1000))[0] > COARSE


def test_a_drag_that_grows_with_each_refinement_is_named(folder):
    case = duct(folder, boundaries={"Left": {"type": "inflow"}, "Floor": BODY})
    assert "velocity jumps at [0, 0], on a wall with forces" in said(case)
    assert forces(case.updated({"mesh.refine": 1}))[0] > 1.1 * forces(case)[0]
    assert "jumps" not in said(duct(folder, boundaries={"Floor": BODY}))


@pytest.mark.parametrize(
    ("name", "drag", "eigenvalue"),
    [
        ("channel", 1.78304, 0.55154 + 4.30352j),
        ("cylinder", 1.37506, 0.05235 + 0.78709j),
        ("dfg", 2.94145, 2.57420 + 17.40564j),
    ],
)
@pytest.mark.slow
def test_level_0_is_too_coarse_and_level_1_is_not(folder, name, drag, eigenvalue):
    """The right values are those of level 3."""
    for level in (0, 1):
        case = sw.load_case(name, {"mesh.level": level})
        result = sw.run(case, folder / f"{name}{level}", until="spectrum")
        found = result.resolution
        assert 0.3 < abs(result.steady.drag / drag - 1) / found.base_flow < 3
        assert 0.3 < abs(result.spectrum.open_loop[0] / eigenvalue - 1) / found.wake < 3
        assert found.too_coarse == bool(result.warnings) == (level == 0)
        assert ("too coarse" in headline(result)) == (level == 0)


@pytest.mark.slow
def test_the_sphere_at_re_300_needs_more_than_level_0(tmp_path):
    case = sw.load_case("sphere", {"mesh.level": 0}, reynolds=300)
    (warning,) = sw.run(case, tmp_path, until="steady").warnings
    assert "too coarse for the base flow" in warning and "Try --level 1" in warning


@pytest.mark.slow
def test_two_ranks_find_and_draw_the_same(folder, tmp_path):
    changes = {"mesh.level": 0, "actuators": []}
    alone = sw.run(sw.load_case("channel", changes), folder / "alone", until="spectrum")
    printed = stillwake("run", "channel", "--level=0", "--set=actuators=[]", "-n2", "-o", tmp_path)
    found = sw.load_result(tmp_path)
    one, two = (each.resolution.model_dump(exclude_none=True) for each in (alone, found))
    assert two == pytest.approx(one, rel=1e-5)
    assert found.warnings == alone.warnings and found.warnings[-1] in printed
    page = (tmp_path / "report.html").read_text()
    assert "The error in the base flow" in page and "The error in the wake" in page
