"""A point's shedding starts from its neighbours' limit cycles."""

import numpy as np
import pytest
from commands import POST
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.simulation.continuation import Continuation, Cycle
from stillwake.sweeps.continuation import stretches
from stillwake.sweeps.parts import Part
from stillwake.sweeps.points import make_points, working_order

FREE = sw.load_case(POST, {"control.feedback": "none"})
NUMBERS = [100, 110, 120]
OPTIONS = {"until": "simulate", "skip": "reduce"}


def landau_cycle(place):
    shape = np.array([1 + place, 2 - place**2, 3.0])
    growth = 1 + np.sin(place) / 2
    return Cycle("", place, growth, 1.0, np.column_stack([np.sqrt(growth) * shape, np.ones(3)]))


@given(st.floats(-5, 5), st.floats(0.01, 2), st.sampled_from([-1, 1]))
def test_a_start_is_exact_for_landaus_amplitude_times_a_parabola(place, step, side):
    right, *known = (landau_cycle(place + side * step * count) for count in range(4))
    start = Continuation(place, known).start(right.growth)
    assert start == pytest.approx(right.section, abs=1e-7)


def test_close_neighbours_are_not_extrapolated_far_nor_any_below_the_onset():
    known = [landau_cycle(place) for place in (1.0, 1.01, 1.02)]
    line = Continuation(0.0, known)
    assert line.start(known[0].growth) == pytest.approx(known[0].section)
    assert line.start(-1.0) == pytest.approx(known[0].section)


def cut(over, groups=1, part=Part(1, 1), until="report"):  # noqa: B008
    points = working_order(make_points(FREE, over))
    found = stretches(points, part.share(points), until, groups)
    return [[point.settings[each.key] for point in each.points] for each in found]


def test_stretches_hold_each_free_flow_once_and_follow_from_the_options_alone():
    numbers = {"reynolds": [60, 70, 80, 90, 100]}
    both = numbers | {"control.feedback": ["none", "state"]}
    assert cut(numbers) == cut(both) == [[60, 70, 80, 90, 100]]
    assert cut(both, groups=2) == [[60, 70], [80, 90, 100]]
    assert [cut(both, part=Part(number, 2)) for number in (1, 2)] == [[[60, 70]], [[90, 100]]]
    assert cut(numbers | {"mesh.refine": [0, 1]}, groups=2) == 2 * cut(numbers)
    assert cut({"control.limit": [1, 2], "flow.speed": [3, 1, 2]}) == [[1, 2, 3]]
    assert not cut(numbers, groups=5) and not cut(numbers, until="gain")
    assert not cut({"control.limit": [1, 2]}) and not cut({"mesh.refine": [0, 1]})
    for key, value in (("continuation", False), ("switch_on", 5), ("snapshots", 4)):
        assert not cut(numbers | {f"simulation.{key}": [value]})
