"""Slots, forces, patches and taps that do not fit the mesh."""

import re

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from small_flows import disc, duct, linearized, meshed, node_points, said, steady_readings

import stillwake as sw
from stillwake.flow.devices.openings import Opening


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("flows")


@pytest.fixture(scope="module")
def walls(folder):
    return meshed(duct(folder)).domain.wall("Floor"), meshed(disc(folder)).domain.wall("Body")


@given(st.floats(0.2, 2.4), st.floats(-6, np.log10(0.39)))
def test_a_narrow_slot_has_its_flux_and_its_centre(walls, start, exponent):
    floor, width = walls[0], 10**exponent
    jet = Opening(boundary="", between=((start, 0), (start + width, 0))).jet(floor)
    flux = floor.flux(jet.velocity)
    assert not jet.resolved and flux == pytest.approx(2 / 3 * width, rel=1e-6)
    centre = floor.flux(jet.velocity * floor.points[:, :1]) / flux
    assert centre == pytest.approx(start + width / 2, abs=1e-8)


@given(st.floats(-360, 360), st.floats(0.01, 170), st.booleans())
@example(first=0.0, span=0.5, by_points=True)
@example(first=0.0, span=0.01, by_points=True)
def test_a_slot_has_its_flux_anywhere_on_a_body(walls, first, span, by_points):
    angles = np.array([first, first + span])
    ends = np.column_stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))]) / 2
    place = {"between": ends.tolist()} if by_points else {"angles": angles.tolist()}
    jet = Opening(boundary="", **place).jet(walls[1])
    right = 2 / 3 * np.radians(span) / 2
    assert walls[1].flux(jet.velocity) == pytest.approx(right, rel=0.03 if jet.resolved else 2e-3)
    assert not (jet.resolved and span < 29)


def test_a_narrow_slot_in_a_corner_blows_through_its_own_wall_alone(folder):
    slot = {"type": "slot", "boundary": "Floor", "between": ((0, 0), (0.03, 0))}
    case = duct(folder, 0.0, actuators=[slot])
    flow = meshed(case)
    wall = flow.instruments(case).wall[:, 0]
    inlet = flow.domain.space.on_curve(flow.domain.curves["Left"], np.ones(2))
    assert flow.domain.flux_weights @ wall == pytest.approx(0.02) and not (wall * inlet).any()


def test_a_narrow_slot_acts_like_the_same_flux_through_a_resolved_one(folder):
    places = [((1.09, 0), (1.11, 0)), ((0.8, 0), (1.4, 0))]
    slots = [{"type": "slot", "boundary": "Floor", "between": ends} for ends in places]
    case = duct(folder, actuators=slots, sensors=[{"type": "velocity-x", "at": (2.7, 0.5)}])
    narrow, wide = sw.frequency_response(linearized(case).system, 0.5).ravel()
    assert narrow / 0.02 == pytest.approx(wide / 0.6, rel=0.01)


@pytest.mark.parametrize("radius", [1e-5, 0.01, 0.05])
def test_a_narrow_force_has_its_strength_and_its_centre(folder, radius):
    push = {"type": "body-force", "at": (1.23, 0.46), "radius": radius, "direction": (0, 2)}
    linear = linearized(duct(folder, actuators=[push]))
    load = linear.instruments.body_force[1::2, 0]
    assert load.sum() == pytest.approx(4 * np.pi * radius**2, rel=1e-6)
    assert load @ node_points(linear) / load.sum() == pytest.approx([1.23, 0.46], abs=1e-8)


def test_narrow_patches_read_their_own_mean(folder):
    places = [
        {"at": (1.23, 0.3), "radius": 0.03},
        {"at": (1.23, 0.3), "radius": 1e-6},
        {"box": ((0.5, 0.29), (2.5, 0.31))},
        {"box": ((1.5, -500), (1.5, 500))},
        {"box": ((1.5, -0.02), (1.52, 0.02))},
    ]
    case = duct(folder, sensors=[{"type": "velocity-x", **place} for place in places])
    right = [0.84 - 0.03**2, 0.84, 0.84 - 4 * 0.01**2 / 3, 2 / 3, 0.04 - 4 * 0.02**2 / 3]
    assert steady_readings(linearized(case)) == pytest.approx(right, abs=1e-4)
    assert said(case).count("narrower than the cells") == 5
    half = disc(folder, sensors=[{"type": "velocity-x", "box": ((0, 0), (1, 0))}])
    assert "sensors.1: about 50% of the patch" in said(half, "note")


def test_a_tap_just_inside_a_body_reads_at_its_wall(folder):
    points = [(0.35, 0.35), (0.33, 0.33), (0.5**1.5, 0.5**1.5)]
    case = disc(folder, sensors=[{"type": "pressure", "at": at} for at in points])
    readings = steady_readings(linearized(case))
    assert readings == pytest.approx(readings[-1], rel=1e-3)
    assert said(case, "note").count("moved onto the wall at [0.3535") == 2


class Needle(sw.ForceActuator):
    def force(self, points):
        return np.exp(-np.sum((points - (1.5, 0.5)) ** 2, axis=1, keepdims=True) / 1e-3) * [0, 1]


SLOT = {"type": "slot", "boundary": "Body"}
OPEN_BODY = {
    "Rim": {"type": "far-field"},
    "rear": {"type": "wall", "forces": True, "box": ((0, -1), (1, 1))},
}
PAIR = {"type": "slot-pair", "blowing": {"boundary": "Body", "angles": (30, 90)}}


@pytest.mark.parametrize(
    ("make", "keys", "doubt"),
    [
        (disc, {"actuators": [SLOT | {"angles": (88, 92)}]}, "actuators.1: .* spans 0.27 edges"),
        (disc, {"actuators": [SLOT | {"angles": (345, 15)}]}, r"330° wide.*\[-15, 15\]"),
        (
            disc,
            {"actuators": [SLOT | {"angles": (60, 120)}], "boundaries": OPEN_BODY},
            "covers 50%",
        ),
        (
            disc,
            {"actuators": [PAIR | {"suction": {"boundary": "Body", "angles": (-5, 5)}}]},
            "suction: the mesh",
        ),
        (
            disc,
            {"sensors": [{"type": "velocity-y", "at": (0.35, 0.35)}]},
            "sensors.1: .* observes nothing",
        ),
        (
            duct,
            {"actuators": [SLOT | {"boundary": "Floor", "between": ((2.2, 0), (3.15, 0))}]},
            r"ends at \[3, 0\]",
        ),
        (duct, {"actuators": [Needle()]}, "actuators.1: it is narrower"),
    ],
)
def test_a_doubtful_device_is_named(folder, make, keys, doubt):
    assert re.search(doubt, said(make(folder, **keys)))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"actuators": [SLOT | {"angles": (10, 50)}], "boundaries": OPEN_BODY}, "no part of"),
        ({"actuators": [PAIR | {"suction": PAIR["blowing"]}]}, "same place"),
        (
            {"actuators": [{"type": "body-force", "at": (1, 1), "radius": 1, "direction": (0, 0)}]},
            "direction",
        ),
        (
            {"actuators": [{"type": "rotation", "boundary": "Body"}], "boundaries": OPEN_BODY},
            "not a whole",
        ),
        ({"sensors": [{"type": "pressure", "at": (0.2, 0)}]}, r"in a body.*\[0.(5|4999)"),
        ({"sensors": [{"type": "velocity-x", "at": (0, 0), "radius": 0.01}]}, "patch is outside"),
        ({"sensors": [{"type": "lift", "boundary": "Rim"}]}, "not a wall.*: Body"),
    ],
)
def test_a_device_that_cannot_act_is_refused(folder, keys, cause):
    with pytest.raises(sw.InputError, match=cause):
        said(disc(folder, **keys))
