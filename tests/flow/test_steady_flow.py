import numpy as np
import pytest
from dense_reference import relative
from small_flows import WALL, annulus, duct, linearized, node_points, steady_readings

import stillwake as sw
from stillwake.flow.forces import body_forces


def test_poiseuille_flow_and_every_sensor_are_exact(tmp_path):
    sensors = [
        {"type": "velocity-x", "at": (1.3, 0.25)},
        {"type": "velocity-y", "at": (1.3, 0.25)},
        {"type": "wall-shear", "boundary": "Floor", "at": (1.0, 0.0)},
        {"type": "pressure", "at": (1.0, 0.7)},
        {"type": "velocity-x", "box": ((1, 0), (2, 1))},
        {"type": "velocity-x", "at": (1.5, 0.5), "radius": 0.4},
    ]
    readings = steady_readings(linearized(duct(tmp_path, sensors=sensors)))
    assert readings[:4] == pytest.approx([0.75, 0, 4 * 0.1, 8 * 0.1 * 2], abs=1e-10)
    # A patch's edge cuts through cells.
    assert readings[4:] == pytest.approx([2 / 3, 1 - 0.4**2], rel=0.02)


def test_uniform_flow_slips_along_slanted_walls(tmp_path):
    sides = {"Left": {"type": "inflow"}, "Floor": {"type": "slip"}, "Lid": {"type": "slip"}}
    velocity = linearized(duct(tmp_path, 0.5, boundaries=sides)).steady.velocity.reshape(-1, 2)
    assert np.abs(velocity - [np.cos(0.5), np.sin(0.5)]).max() < 1e-10


def test_enclosed_couette_flow_and_its_rotating_actuator(tmp_path):
    actuators, at = [{"type": "rotation", "boundary": "inner"}], (1.5, 0.0)
    sensors = [{"type": "velocity-y", "at": at}, {"type": "pressure", "at": at}]
    linear = linearized(annulus(tmp_path, actuators=actuators, sensors=sensors))
    x, y = node_points(linear).T
    swirl = (4 / (x**2 + y**2) - 1) / 3
    assert relative(linear.steady.velocity, np.column_stack([-y * swirl, x * swirl]).ravel()) < 1e-3
    # The velocity is linear in the wall's speed, and the pressure quadratic.
    static = sw.frequency_response(linear.system, 0.0)[0, :, 0]
    assert static == pytest.approx([1, 2] * steady_readings(linear), rel=2e-2)


def test_dfg_2d1_gives_the_published_values():
    sensors = [{"type": "pressure", "at": at} for at in ((0.15, 0.2), (0.25, 0.2))]
    linear = linearized(
        sw.load_case("dfg", {"mesh.level": 3}, reynolds=20, actuators=[], sensors=sensors)
    )
    drag, lift = body_forces(linear.domain, linear.steady, linear.instruments.drag_and_lift)
    assert drag == pytest.approx(5.57953523384, rel=5e-4)
    assert lift == pytest.approx(0.010618948146, rel=1e-2)
    assert steady_readings(linear) @ [1, -1] == pytest.approx(2.93800, rel=1e-3)


def test_slots_are_parabolic_and_a_pair_carries_no_flux(tmp_path):
    wide = {"boundary": "Floor", "between": ((0.4, 0), (1.2, 0))}
    narrow = {"boundary": "Lid", "between": ((2.4, 1), (2.0, 1))}
    actuators = [
        {"type": "slot", **wide},
        {"type": "slot-pair", "blowing": wide, "suction": narrow},
    ]
    linear = linearized(duct(tmp_path, actuators=actuators))
    assert linear.domain.flux_weights @ linear.instruments.wall == pytest.approx(
        [0.8 * 2 / 3, 0], abs=1e-9
    )


def test_slot_angles_are_those_of_the_ellipse(channel):
    linear = channel.simulation().linear
    x, y = ((node_points(linear) - [1, 0.5]) / [0.1, 1 / 6]).T
    s = (np.degrees(np.arctan2(y, x)) - 50) / 30
    right = np.where((np.hypot(x, y) < 1.001) & (s > 0) & (s < 1), 4 * s * (1 - s), 0)
    speeds = np.linalg.norm(linear.instruments.wall[:, 0].reshape(-1, 2), axis=1)
    assert right.max() > 0.9 and speeds == pytest.approx(right, abs=1e-8)


CLOSED = {"Left": WALL, "Right": WALL, "Lid": {"type": "moving-wall", "velocity": (1, 0)}}
SLOT = {"type": "slot", "boundary": "Floor", "between": ((1, 0), (2, 0))}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"boundaries": {"Right": WALL}}, "net flux.*Add an outflow"),
        ({"boundaries": {"Left": WALL}}, "Nothing drives"),
        ({"boundaries": {"Roof": WALL}}, "no boundary of that name.*Found: .*Floor"),
        ({"boundaries": {"Far": WALL | {"box": ((7, 7), (8, 8))}}}, "Far selects no edge"),
        ({"boundaries": CLOSED, "actuators": [SLOT]}, "actuators.1.*slot-pair"),
        ({"actuators": [SLOT | {"boundary": "Right"}]}, "not a wall"),
        ({"actuators": [SLOT | {"between": ((1, 0), (2, 0.7))}]}, "is not on 'Floor'"),
        ({"actuators": [SLOT | {"between": ((1, 0), (1, 0.01))}]}, "the same point"),
        ({"actuators": [SLOT | {"between": None, "angles": (-9, 9)}]}, "straight.*Use between"),
        ({"actuators": [{"type": "rotation", "boundary": "Floor"}]}, "cannot turn"),
        ({"sensors": [{"type": "lift"}]}, "forces = true"),
        ({"sensors": [{"type": "velocity-x", "at": (1, 1.1)}]}, "sensors.1.*outside the fluid"),
    ],
)
def test_impossible_flows_are_refused(tmp_path, keys, cause):
    with pytest.raises(sw.InputError, match=cause):
        linearized(duct(tmp_path, **keys))


def test_an_unassigned_boundary_is_named(tmp_path):
    case = duct(tmp_path)
    sides = {name: side for name, side in case.boundaries.items() if name != "Lid"}
    with pytest.raises(sw.InputError, match="unassigned. Add Lid"):
        linearized(case.updated(boundaries=sides))


def test_boxes_name_the_boundary_and_the_smaller_one_wins(tmp_path):
    named = duct(tmp_path)
    boxed = {
        "rest": WALL | {"box": ((-9, -9), (9, 9))},
        "in": {"type": "inflow", "profile": "parabolic", "box": ((0, 0), (0, 1))},
        "out": {"type": "outflow", "box": ((3, 1), (3, 0))},
    }
    found, right = (
        linearized(case).steady.velocity for case in (named.updated(boundaries=boxed), named)
    )
    assert relative(found, right) < 1e-12
