"""The driver and its observers, against loops that are written out."""

import signal
from types import SimpleNamespace

import numpy as np
import pytest
from commands import DUCT
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.core.runtime.interrupts import deferred_signals
from stillwake.simulation.averaging import Means, mean_flows
from stillwake.simulation.driver import STEPS_PER_LOOK, Course, advance, drive, steps_to_try


@pytest.fixture(scope="module")
def flow(tmp_path_factory):
    """Step only its twins."""
    return sw.Study(DUCT, tmp_path_factory.mktemp("driver")).simulation(disturbance=0.1)


def blowing(size):
    return SimpleNamespace(input=lambda t, *_: np.array([size * np.sin(5 * t)]))


def after(steps):
    return lambda flow: f"after {steps}" if flow.steps == steps else None


def test_each_flow_ends_by_itself_and_a_blow_up_leaves_the_others_alone(flow):
    seen = []
    long = Course(flow.twin(), blowing(0.1), [after(30), lambda flow: seen.append(flow.energy)])
    short = Course(flow.twin(), None, [after(25)])
    wild = Course(flow.twin(), blowing(1e4), [after(40)])
    endless = Course(flow.twin())
    ended = list(drive([long, endless, short, wild], 35))
    assert [course.ending for course in ended] == ["blew up", "after 25", "after 30"]
    assert isinstance(wild.blow_up, sw.ComputationError) and long.blow_up is None
    assert [each.flow.steps for each in (short, long, endless)] == [25, 30, 35]
    alone, right = flow.twin(), []
    for _ in range(30):
        alone.step(0.1 * np.sin(5 * (alone.t + alone.dt)))
        right.append(alone.energy)
    np.testing.assert_allclose(seen, right, rtol=1e-10)


def test_one_flow_returns_its_ending_or_raises_its_blow_up(flow):
    assert advance(flow.twin(), 5, observers=[after(6)]) is None
    assert advance(flow.twin(), observers=[after(6)]) == "after 6"
    with pytest.raises(sw.ComputationError, match="blew up"):
        advance(flow.twin(), 40, blowing(1e4))


def test_a_signal_is_heard_without_a_progress_callback(flow):
    twin, seen = flow.twin(), []

    def note(flow):
        seen.append(flow.steps)
        if flow.steps == 3:
            signal.raise_signal(signal.SIGTERM)

    with deferred_signals(), pytest.raises(sw.StoppedError):
        advance(twin, 100, observers=[note])
    assert twin.steps == seen[-1] == STEPS_PER_LOOK


def test_the_step_is_halved_only_when_the_caller_comes_back_for_more():
    said = []
    steps = steps_to_try(0.4, 2, say=said.append)
    assert next(steps) == 0.4 and not said
    assert list(steps) == [0.2, 0.1] and "dt = 0.2 blew up" in said[1]
    assert list(steps_to_try(0.4, 2, reached=0.2)) == [0.2, 0.1]
    assert list(steps_to_try(0.4, 0, reached=0.2)) == [0.4]


@given(st.integers(8, 60), st.integers(0, 9), st.floats(0, 7))
def test_each_window_leaves_out_the_shedding_its_harmonic_and_the_gap(period, gap, phase):
    found = []
    means = Means(lambda value: [value], found.append, 2 * period, gap)
    angles = 2 * np.pi * np.arange(2 * period) / period + phase
    for mean in (3.0, -1.0):
        for value in (*[1e9] * gap, *(mean + np.sin(angles) + np.cos(2 * angles))):
            means(value)
    assert found == pytest.approx([3, -1])


def test_the_mean_flow_is_that_of_the_last_two_periods(flow):
    twin, fields, found = flow.twin(), [], []
    observers = (
        lambda flow: fields.append(flow.deviation),
        mean_flows(twin, 5 * twin.dt, found.append, 3),
    )
    advance(twin, 15, blowing(0.1), observers)
    weights = np.sin(np.pi * np.arange(0.5, 10) / 10) ** 2
    mean = np.average(fields[5:], 0, weights)
    variance = np.average((fields[5:] - mean) ** 2, 0, weights).sum()
    np.testing.assert_allclose(found[0].w, mean, atol=1e-14)
    assert found[0].fluctuation_energy == pytest.approx(variance)
