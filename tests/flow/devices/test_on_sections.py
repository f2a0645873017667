"""Devices on the section of a body of revolution, and in spanwise modes."""

import json

import numpy as np
import pytest
from commands import ROOT, python
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from section_devices import Shift, base_forces, can, figures, moved_ball, response, shell
from sections import CREEPING
from small_flows import WALL, disc, meshed, said

import stillwake as sw
from stillwake.case.weights import device_weights
from stillwake.core.sparse import multiply
from stillwake.flow.devices.actuators import BodyForce, Slot
from stillwake.flow.devices.sensors import Drag, Lift, VelocityZ
from stillwake.flow.devices.thermal import HeatFlux
from stillwake.mesh.boundaries.outline import Curve

# Haberman and Sayre's drag of a ball in a sphere three times as wide, as 2F/(μUD).
STOKES = 6 * np.pi * (1 - 3.0**-5) / (1 - 9 / 4 / 3 + 5 / 2 / 27 - 9 / 4 / 243 + 3.0**-6)


def whole(space, *components):
    return space.layout.filled(np.column_stack(np.broadcast_arrays(*components)), 1).ravel()


def test_a_ball_has_stokes_s_drag_and_no_lift_in_any_frame_and_unit(tmp_path):
    case = shell(tmp_path, 0, angle=2.0).updated({"mesh.scale": 0.03, "flow.length": 0.03})
    drag, lift = base_forces(case)
    assert (drag * CREEPING, lift) == (pytest.approx(STOKES, rel=3e-4), 0)


def test_a_ball_that_moves_across_the_axis_is_read_like_one_that_moves_along_it(tmp_path):
    along, across = (moved_ball(tmp_path, m) for m in (0, 1))
    assert [along[0], across[0]] == pytest.approx([-STOKES] * 2, rel=3e-4)
    assert across == pytest.approx(along, rel=1e-2)
    assert moved_ball(tmp_path, 1, angle=2.0)[:3] == pytest.approx(across[:3], rel=1e-3)


@pytest.mark.parametrize(
    ("m", "sensor", "wall", "force"),
    [(1, Lift, "Lid", 6), (1, Lift, "Right", -6), (1, Lift, "Left", 0), (0, Drag, "Lid", 6)],
)
def test_the_force_on_one_wall_is_exact_for_a_polynomial_flow(tmp_path, m, sensor, wall, force):
    """Stokes flows: x² along y with p = 2νy, and Poiseuille's. The forces are over πν."""
    domain = meshed(can(tmp_path, m)).domain
    space = domain.space
    x, r = space.points.T
    w = whole(space, 0, x**2, -(x**2)) if m else whole(space, (1 - r**2) / 2, 0)
    p = (2 * r if m else -2 * x)[np.isin(space.nodes.ids, space.vertices.ids)]
    residual = multiply(domain.equations.jacobian(0 * w, 1.0), w) + multiply(domain.equations.G, p)
    read = sensor(boundary=wall).reading(domain)
    found = read.force @ residual + read.shear @ w + read.pressure @ p
    assert found == pytest.approx(np.pi * force, abs=1e-9)


@pytest.mark.parametrize(("length", "low", "high"), [(2, 0.1, 0.9), (0.02, 0.1, 0.9), (2, 0, 0)])
def test_a_patch_reads_the_mean_over_its_ring(tmp_path, length, low, high):
    domain = meshed(can(tmp_path, 1)).domain
    weights = VelocityZ(box=[[0.5, low], [0.5 + length, high]]).reading(domain).velocity
    mean = 2 / 3 * (high**3 - low**3) / (high**2 - low**2) if high else 0
    field = whole(domain.space, 5, 7, 1 + domain.space.points[:, 1])
    assert weights @ field == pytest.approx(1 + mean, rel=5e-3)


@pytest.mark.parametrize(("m", "radius"), [(0, 0.12), (0, 0.01), (2, 0.12), (2, 0.01)])
def test_a_body_force_is_a_ring(tmp_path, m, radius):
    domain = meshed(can(tmp_path, m)).domain
    direction = [1, 2, 3][: 2 + bool(m)]
    load = BodyForce(at=[1, 0.5], radius=radius, direction=direction).action(domain).force
    volume = (1 if m else 2) * np.pi * 0.5 * 2 * np.pi * radius**2
    assert domain.space.by_node(load).sum(axis=0) == pytest.approx(
        volume * np.array(direction), 1e-3
    )


@pytest.mark.parametrize("angles", [(30, 90), (41, 44), (-45, 45), (-2, 2), (0, 5), (135, 225)])
def test_a_slot_has_the_flux_of_its_ring(tmp_path, angles):
    domain = meshed(shell(tmp_path, 0)).domain
    action = Slot(boundary="Ball", angles=angles).action(domain)
    first, last = np.radians(angles)

    def ring(angle):
        return (
            np.pi / 2 * np.sin(angle) * 4 * (angle - first) * (last - angle) / (last - first) ** 2
        )

    flux = quad(ring, max(first, 0), min(last, np.pi))[0]
    assert domain.flux_weights @ action.wall == pytest.approx(flux, rel=5e-3)
    assert not any("covers" in remark.text for remark in action.remarks)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(0.3, 3), st.floats(-9, 9), st.sampled_from([1, -1]))
def test_angles_are_about_the_axis_on_any_body(length, height, side):
    """A cone on a half ball is no ellipse."""
    turn = np.linspace(np.pi, np.pi / 2, 9)
    points = np.vstack([np.c_[np.cos(turn), np.sin(turn)], [[length / 2, 0.5], [length, 0]]])
    edges = np.array([[n, n + 2, n + 1] for n in range(0, 10, 2)])
    placed = (points * [1, side] + [0, height])[edges]
    angles = Curve(edges, placed, lambda x: side * (x[..., 1] - height)).angles()
    assert np.abs(angles[[0, -1]]) == pytest.approx([180, 0], abs=1e-6)


def test_only_a_ring_that_blows_evenly_needs_a_way_out(tmp_path):
    slot = {"boundary": "Ball", "angles": [30, 90]}
    with pytest.raises(sw.InputError, match="a net flux"):
        said(shell(tmp_path, 0, actuators=[slot | {"type": "slot"}]))
    assert "cos(2θ)" in said(shell(tmp_path, 2, actuators=[slot | {"type": "slot"}]), "fact")
    pair = {"type": "slot-pair", "blowing": slot, "suction": slot | {"angles": [140, 220]}}
    assert not said(shell(tmp_path, 0, actuators=[pair])).count("actuators")


@pytest.mark.parametrize(("m", "kept"), [(0, [1, 0]), (1, [0, 1, -1]), (2, [0, 0, 0])])
def test_a_wall_moves_on_the_axis_only_as_the_mode_may(tmp_path, m, kept):
    flow = meshed(case := shell(tmp_path, m, actuators=[Shift(boundary="Ball", by=[1, 2])]))
    if m == 0:
        case = case.updated({"boundaries.Shell": {"type": "far-field"}})
        flow = meshed(case)
    placed, space = flow.instruments(case), flow.domain.space
    at_pole = np.isclose(space.points, [0.5, 0]).all(axis=1)
    assert space.by_node(placed.wall[:, 0])[at_pole][0] == pytest.approx(kept)
    assert any("it reaches the axis" in remark.text for remark in placed.remarks)


@pytest.mark.parametrize("m", [0, 1, 2])
def test_a_reading_that_vanishes_by_symmetry_is_named(tmp_path, m):
    on_axis = {"at": [0.5, 0]}
    kinds = ["velocity-x", "pressure", "velocity-y"]
    sensors = [{"type": "drag"}, *({"type": kind, "at": [1, 0]} for kind in kinds)]
    sensors += [{"type": "wall-shear", "boundary": "Ball"} | on_axis, {"type": "lift"}]
    sensors += [{"type": "velocity-y", "box": [[0.7, 0], [1.2, 0]]}]
    force = {"type": "body-force", "at": [0.9, 0.4], "radius": 0.2}
    case = shell(tmp_path, m, sensors=sensors, actuators=[force])
    sees = [m == 0] * 3 + [m == 1] * 4
    assert (response(case)[:, 0] != 0).tolist() == sees
    warned = [line.split(":")[0] for line in said(case).splitlines() if "by symmetry" in line]
    assert warned == [f"sensors.{n}" for n, seeing in enumerate(sees, 1) if not seeing]


@pytest.mark.parametrize("m", [0, 1])
def test_a_heat_flux_is_the_mean_over_the_wall_s_area(tmp_path, m):
    hot = {"Right": WALL | {"temperature": 1.0}}
    domain = meshed(can(tmp_path, m, boundaries=hot, temperature={"prandtl": 1})).domain
    x, r = domain.space.points.T
    field = domain.heat.from_first(whole(domain.space, x * r))
    assert HeatFlux(boundary="Right").reading(domain).velocity @ field == pytest.approx(2 / 3)


def test_long_waves_along_the_span_are_moved_and_read_like_a_planar_flow(tmp_path):
    slot = {"boundary": "Body", "angles": [40, 100]}
    actuators = [
        slot | {"type": "slot"},
        {"type": "slot-pair", "blowing": slot, "suction": slot | {"angles": [-100, -60]}},
        {"type": "rotation", "boundary": "Body"},
        {"type": "body-force", "at": [1, 0.3], "radius": 0.4},
    ]
    sensors = [{"type": kind, "at": [1.5, 0.4]} for kind in ("velocity-x", "pressure")]
    sensors += [{"type": "wall-shear", "boundary": "Body", "at": [0, -0.5]}]
    sensors += [{"type": "drag"}, {"type": "lift"}, {"type": "velocity-wave", "wavenumber": [1, 0]}]
    case = disc(tmp_path, actuators=actuators, sensors=sensors)
    planar, long = (response(case.updated({"flow.wavenumber": k}), 1.0) for k in (0, 1e-4))
    assert long == pytest.approx(planar, rel=1e-4)


def test_what_a_section_cannot_hold_is_refused_by_name(tmp_path):
    third = {"direction": [0, 0, 1], "at": [0, 0.5]}
    for m, key, device, words in [
        (1, "actuators", {"type": "rotation", "boundary": "Ball"}, "actuators.1: .* swirl"),
        (1, "sensors", {"type": "side-force"}, 'sensors.1.type: .* Use "lift"'),
        (1, "sensors", {"type": "pressure", "at": [1, 0, 0]}, "sensors.1.at: the mesh is 2D"),
        (0, "sensors", {"type": "velocity-z", "at": [1, 0]}, "type: .* flow.wavenumber"),
        (0, "sensors", {"type": "wall-shear", "boundary": "Ball"} | third, "direction: .* third"),
        (0, "disturbances", {"type": "body-force", "radius": 1} | third, "direction: .* third"),
        (0, "actuators", Shift(boundary="Ball", by=[0, 0, 1]), "its velocity has three"),
    ]:
        with pytest.raises(sw.InputError, match=words):
            said(shell(tmp_path, m, **{key: [device]}))


def test_a_scaled_energy_is_that_of_a_volume():
    changes = {"mesh.scale": 2.0, "control.weights": "scaled"}
    case = sw.load_case("sphere-section", changes, objectives=[{"type": "energy"}])
    assert device_weights(case)["output_weight"] == pytest.approx([1 / 8])


@pytest.mark.slow
def test_two_ranks_read_the_same(tmp_path):
    python(ROOT / "tests" / "support" / "section_devices.py", tmp_path, ranks=2)
    found = json.loads((tmp_path / "found.json").read_text())
    assert found == pytest.approx(figures(tmp_path), rel=1e-7)
