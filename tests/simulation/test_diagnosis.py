"""What is said to have held a gain schedule back, from windows whose cause is known."""

import numpy as np
import pytest
from small_flows import duct, linearized, node_points

import stillwake as sw
from stillwake.control.schedule import Schedule
from stillwake.simulation.averaging import MeanFlow
from stillwake.simulation.capture.design import Design, Window
from stillwake.simulation.capture.diagnosis import diagnose

ONE = np.ones((1, 1))
GAIN, CONTROLLER = Schedule.fixed(ONE), Schedule.fixed(sw.Controller(-ONE, ONE, ONE, 0 * ONE))


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    return linearized(duct(tmp_path_factory.mktemp("duct")))


def diagnosis(linear, schedule, saturated=0.0, read=1.0, weighs_sensors=True):
    """The motion lies around (2, 0.4). The sensor still reads this share of its amplitude."""
    bump = np.exp(-np.sum((node_points(linear) - [2, 0.4]) ** 2, axis=1) / 0.1).repeat(2)

    def mean(amplitude):
        y = np.array([3.0])
        return MeanFlow(0 * bump, bump, bump, y, y, y**2 + amplitude**2, 1.0, bump.sum())

    last = Window(schedule, mean(read), {}, ONE, saturated=saturated)
    design = Design(mean(1.0), last, 0.0, [1.0, 1.0], [], 0.01, 1.0)
    return diagnose(design, linear.domain.space, 0.2, weighs_sensors)


@pytest.mark.parametrize(
    ("schedule", "window", "cause", "words"),
    [
        (GAIN, {"saturated": 0.5, "read": 0.1}, "limit", "Raise control.limit, to 0.4"),
        (GAIN, {"saturated": 0.2}, "reach", "poorly controllable"),
        (GAIN, {"read": 0.3}, "sight", "under 10% as much"),
        (GAIN, {"read": 0.3, "weighs_sensors": False}, "reach", "move an actuator"),
        (CONTROLLER, {"read": 0.3, "weighs_sensors": False}, "sight", "poorly observable"),
        (CONTROLLER, {}, "sight", "nearer to the actuators"),
    ],
)
def test_each_cause_is_named(linear, schedule, window, cause, words):
    found = diagnosis(linear, schedule, **window)
    assert found["held_by"] == cause and words in found["advice"]


def test_a_sensor_is_advised_where_the_motion_is(linear):
    advice = diagnosis(linear, GAIN, read=0.1)["advice"]
    place = [float(x) for x in advice.split("[")[1].split("]")[0].split(",")]
    assert place == pytest.approx([2, 0.4], abs=0.08)
