"""A parabolic inflow in half a channel, or a quarter, is that part of the whole one's."""

import numpy as np
import pytest
import solid_flows
from scipy.spatial.transform import Rotation
from small_flows import BODY, OUTFLOW, WALL, duct, forces, meshed, said
from solid_flows import PARABOLIC, SLIP, solid

from stillwake.store.corrections.flows import flow_corrections


def inflow(case, name):
    """Its points and speeds, and whether an earlier release had others."""
    flow = meshed(case)
    speeds = np.linalg.norm(flow.domain.dirichlet.asked[name], axis=1)
    return flow.domain.curves[name].points, speeds, "mirrored inflow" in flow_corrections(flow)


@pytest.mark.parametrize("angle", [0.0, 2.2])
@pytest.mark.parametrize(("plane", "wall"), [("Floor", "Lid"), ("Lid", "Floor")])
@pytest.mark.parametrize(("inlet", "outlet"), [("Left", "Right"), ("Right", "Left")])
def test_half_a_channel_has_poiseuille_s_drag(tmp_path, angle, plane, wall, inlet, outlet):
    """2 ν U / h on a wall of length 3, times 2."""
    sides = {plane: SLIP, wall: BODY, inlet: PARABOLIC, outlet: OUTFLOW}
    case = duct(tmp_path, angle, boundaries=sides)
    assert forces(case)[0] == pytest.approx(1.2, rel=1e-9)
    assert inflow(case, inlet)[2] and "mirror image" in said(case, "fact")


def test_a_jet_in_a_slip_wall_or_between_two_planes_stays_whole(tmp_path):
    jet = {"Jet": PARABOLIC | {"box": ((1, 0), (2, 0))}, "Floor": SLIP, "Left": WALL}
    points, speeds, differs = inflow(duct(tmp_path, boundaries=jet), "Jet")
    s = (points[:, 0] - points[:, 0].min()) / np.ptp(points[:, 0])
    assert speeds == pytest.approx(4 * s * (1 - s), abs=1e-9) and not differs
    points, speeds, differs = inflow(
        duct(tmp_path, boundaries={"Floor": SLIP, "Lid": SLIP}), "Left"
    )
    assert speeds == pytest.approx(4 * points[:, 1] * (1 - points[:, 1]), abs=1e-9) and not differs


def test_half_a_jet_peaks_at_the_plane_and_not_at_the_plate_around_it(tmp_path):
    half = PARABOLIC | {"box": ((0, 0), (0, 0.61))}
    case = duct(tmp_path, boundaries={"Jet": half, "Left": SLIP, "Floor": SLIP})
    points, speeds, _ = inflow(case, "Jet")
    assert speeds == pytest.approx(1 - (points[:, 1] / 0.6) ** 2, abs=1e-9)


@pytest.mark.parametrize("turn", [0.0, 0.7])
def test_a_quarter_of_a_square_duct_peaks_in_its_corner(tmp_path, turn):
    geometry = solid_flows.brick(turn=turn).replace("{3, 4}", "{3, 5}").replace("{5, 6}", "{4, 6}")
    points, speeds, differs = inflow(solid_flows.duct(tmp_path, geometry=geometry), "Inlet")
    _, y, z = Rotation.from_rotvec(-turn * np.array([1, 2, 3]) / np.sqrt(14)).apply(points).T
    assert speeds == pytest.approx(y * (2 - y) * z * (2 - z), abs=1e-9) and not differs


def test_in_3d_too_the_plate_around_a_jet_is_no_plane_of_symmetry(tmp_path):
    geometry = """SetFactory("OpenCASCADE");
    Box(1) = {0, 0, 0, 1, 0.5, 1}; Box(2) = {0, 0.5, 0, 1, 0.5, 1}; Coherence;
    Mesh.MeshSizeMin = 0.5;"""
    sides = {
        "Jet": PARABOLIC | {"box": ((0, 0, 0), (0, 0.5, 1))},
        "Top": WALL | {"box": ((0, 0, 1), (1, 1, 1))},
        "Outlet": OUTFLOW | {"box": ((1, 0, 0), (1, 1, 1))},
        "Rest": SLIP | {"box": ((0, 0, 0), (1, 1, 1))},
    }
    points, speeds, differs = inflow(solid(tmp_path, geometry, sides), "Jet")
    _, y, z = points.T
    assert speeds == pytest.approx((1 - 4 * y**2) * (1 - z**2), abs=1e-9) and differs
