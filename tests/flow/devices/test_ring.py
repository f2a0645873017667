"""The ring of a 3D mesh, against the formula of its profile."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from revolved_flows import ball, moved
from scipy.spatial.transform import Rotation

import stillwake as sw
from stillwake.flow.devices.ring_slot import Ring
from stillwake.flow.revolution import Cylindrical
from stillwake.mesh.boundaries.naming import Selections

VECTORS = st.tuples(*3 * [st.floats(-2, 2)])


def wall_of(mesh, name="Body"):
    return Selections(mesh, dict.fromkeys(["Inlet", "Outlet", "Sides", "Body"])).curves[name]


@pytest.fixture(scope="module")
def body():
    return wall_of(ball(size=0.14, ends=(-0.8, 0.8), top=0.8))


def speeds(ring, wall):
    return np.sum(ring.velocity(wall) * wall.normals, axis=1)


@pytest.mark.parametrize(("m", "phase"), [(0, 0), (1, 0), (1, 90), (2, 90)])
def test_a_ring_blows_a_parabola_times_a_wave(body, m, phase):
    x, y, z = body.points.T
    share = ((np.degrees(np.arccos(2 * x.clip(-0.5, 0.5))) - 30) / 60).clip(0, 1)
    right = 4 * share * (1 - share) * np.cos(m * np.arctan2(z, y) - np.radians(phase))
    ends = [[0.5 * np.cos(angle), 0.5 * np.sin(angle)] for angle in np.radians([30, 90])]
    for place in ({"angles": [90, 30]}, {"between": ends}):
        ring = Ring(boundary="Body", wavenumber=m, phase=phase, **place)
        np.testing.assert_allclose(speeds(ring, body), right, atol=0.02)
        assert ring.jet(body).resolved
        assert not m or abs(body.flux(ring.velocity(body))) < 1e-14


@pytest.mark.parametrize(
    ("name", "ends"), [("Inlet", [[-1.3, 0.1], [-1.3, 1.1]]), ("Sides", [[2, 1.2], [-1, 1.2]])]
)
def test_a_ring_lies_on_a_flat_end_or_on_a_pipe(name, ends):
    wall = wall_of(ball(), name)
    x, y, z = wall.points.T
    start, end = np.array(ends)
    share = (
        (np.column_stack([x, np.hypot(y, z)]) - start) @ (end - start) / np.sum((end - start) ** 2)
    )
    right = (4 * share * (1 - share)).clip(min=0) * np.cos(np.arctan2(z, y))
    ring = Ring(boundary=name, between=ends, wavenumber=1)
    # The nodes are scaled to carry the profile's exact flux.
    scale = speeds(ring, wall).max() / right.max()
    assert scale == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(speeds(ring, wall), scale * right, atol=1e-6)


def test_a_ring_turns_with_its_body(body):
    turn, shift = (0.0, -np.pi / 2, 0.0), (3.0, -1.0, 2.0)
    upright = wall_of(moved(ball(size=0.14, ends=(-0.8, 0.8), top=0.8), turn, shift))
    keys = {"boundary": "Body", "angles": [30, 90], "wavenumber": 1}
    # Its axis is now z, and what was y is a quarter turn on from x.
    ring = Ring(axis=[0, 0, 2], origin=shift, phase=90, **keys)
    np.testing.assert_allclose(speeds(ring, upright), speeds(Ring(**keys), body), atol=1e-9)
    with pytest.raises(sw.InputError, match="does not go all around"):
        Ring(axis=[0, 0, 1], origin=[2.7, -1, 2], **keys).velocity(upright)


def test_half_a_ring_is_refused_and_a_short_wave_is_named(body):
    keys = {"boundary": "Body", "angles": [30, 90]}
    with pytest.raises(sw.InputError, match="does not go all around"):
        Ring(**keys).velocity(body[body.coordinates[..., 2].mean(axis=1) > 0])
    jet = Ring(wavenumber=4, **keys).jet(body)
    assert not jet.resolved and "spans 3 edges" in jet.remarks[-1].text


@pytest.mark.parametrize(
    ("case", "keys", "words"),
    [
        ("cylinder", {"angles": [30, 90]}, "needs a 3D mesh"),
        ("sphere", {}, "give angles"),
        ("sphere", {"angles": [30, 30]}, "ends are the same"),
        ("sphere", {"angles": [30, 90], "phase": 90}, "no phase"),
        ("sphere", {"angles": [30, 90], "wavenumber": 1.5}, "wavenumber"),
    ],
)
def test_bad_rings_are_refused(case, keys, words):
    with pytest.raises(sw.InputError, match=words):
        sw.load_case(case, actuators=[{"type": "ring", "boundary": "Body"} | keys])


@settings(max_examples=10)
@given(VECTORS, VECTORS.filter(lambda axis: np.linalg.norm(axis) > 0.1), st.floats(-3, 3))
def test_theta_turns_about_the_axis_by_the_right_hand(origin, axis, theta):
    frame, place = Cylindrical(origin, axis), np.array([0.7, 1.3])
    turn = Rotation.from_rotvec(theta * np.array(axis) / np.linalg.norm(axis))
    point = frame.points(place, theta)
    np.testing.assert_allclose(
        point - origin, turn.apply(frame.points(place, 0) - origin), atol=1e-5
    )
    np.testing.assert_allclose(np.hstack(frame.of(point)), [*place, theta], atol=1e-5)
