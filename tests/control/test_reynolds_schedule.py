"""The law that blends designs by the inflow's speed, and the decay that it is judged by."""

from mpi4py import MPI

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.loop import close_loop
from stillwake.control.reynolds_schedule import ReynoldsSchedule, blend
from stillwake.control.schedule import StateLaw
from stillwake.control.signals import SignalChain
from stillwake.control.synthesis.stability import kept_decay

COMM = MPI.COMM_WORLD
REYNOLDS = np.array([50.0, 60.0, 100.0])
INPUTS, SENSORS = np.array([1.0, 2.0]), np.array([2.0, 1.0, 1.0])


def observer(rng, order=3):
    B, C, W = (0.5 * rng.standard_normal(shape) for shape in ((order, 3), (2, order), (order, 2)))
    poles = rng.standard_normal((order, order))
    return sw.Controller(poles - poles.T - 3 * np.eye(order) + W @ C, B, C, 0, W)


def sensor_law(rng):
    controllers = [observer(rng) for _ in REYNOLDS]
    tares = rng.standard_normal((5, 3))
    return ReynoldsSchedule(REYNOLDS, 50.0, INPUTS, (), 1.0, controllers, SENSORS, tares)


def inputs_under(law, speeds, deviations, dt):
    loop, inputs = close_loop(COMM, law, SignalChain(dt), 2), []
    for step, (a, y) in enumerate(zip(speeds, deviations, strict=True), 1):
        loop.sense_inflow(np.nan, a, law.tare(law.clamped(a)) - law.tare(1.0))
        inputs.append(loop.input(step * dt, y, None, None))
    return np.array(inputs)


@given(st.integers(0, 999), st.floats(0, 1))
def test_a_blend_interpolates_the_coprime_factors(seed, s):
    rng = np.random.default_rng(seed)
    pair = observer(rng, 2), observer(rng, 4)
    factors = sum(
        share * control.ss(c.A - c.W @ c.C, np.hstack([c.B, c.W]), c.C, 0)(0.7j)
        for share, c in zip((1 - s, s), pair, strict=True)
    )
    right = np.linalg.solve(np.eye(2) - factors[:, 3:], factors[:, :3])
    assert blend(*pair, s).response(0.7)[0] == pytest.approx(right)


@given(st.integers(0, 999), st.sampled_from([1.0, 1.1, 1.2, 1.7, 2.0]))
def test_at_a_steady_speed_the_loop_is_the_blend_in_the_units_of_that_speed(seed, a):
    rng, dt = np.random.default_rng(seed), 0.01
    law, readings = sensor_law(rng), rng.standard_normal((40, 3))
    k, s = law.interval(a)
    c = blend(*law.controllers[k : k + 2], s)
    driven = a * np.hstack([c.B / a**SENSORS, c.W / a**INPUTS])
    physical = control.ss(a * (c.A - c.W @ c.C), driven, (a**INPUTS)[:, None] * c.C, 0)
    found = inputs_under(law, [a] * 40, readings, dt)
    right = control.forced_response(control.c2d(physical, dt), U=np.hstack([readings, found]).T).y.T
    tolerance = 1e-12 if a in law.speeds else 1e-2
    assert np.abs(found - right).max() <= tolerance * np.abs(right).max()


def test_the_input_does_not_jump_as_the_speed_passes_a_design_point():
    law, speeds = sensor_law(np.random.default_rng(0)), np.linspace(1, 2, 500)
    found = inputs_under(law, speeds, np.ones((500, 3)), 0.1)
    assert np.abs(np.diff(found[50:], axis=0)).max() < 0.05 * np.abs(found).max()


def test_past_its_range_the_law_is_that_of_the_end():
    law, readings = sensor_law(np.random.default_rng(0)), np.ones((9, 3))
    beyond, at_the_end = (inputs_under(law, [a] * 9, readings, 0.1) for a in (2.3, 2.0))
    assert at_the_end.any() and np.array_equal(beyond, at_the_end)


@given(st.integers(0, 999))
def test_gains_follow_the_speed_and_stay_implicit(seed):
    rng = np.random.default_rng(seed)
    gains, v = rng.standard_normal((3, 6, 2)), rng.standard_normal(6)
    powers, response = np.array([1, 1, 1, 1, 1, 2.0]), 0.01 * rng.standard_normal((6, 2))
    laws = [StateLaw(Kt, np.zeros(6)) for Kt in gains]
    law = ReynoldsSchedule(REYNOLDS, 60.0, INPUTS, laws, powers)
    loop = close_loop(COMM, law, SignalChain(0.1), 2)
    for a in (1.0, 0.9, 1.5, 1.0):
        loop.sense_inflow(a, np.nan, 0.0)
        u = loop.input(1.0, None, v, response)
        Kt = np.apply_along_axis(lambda values, a=a: np.interp(60 * a, REYNOLDS, values), 0, gains)
        assert u / a**INPUTS == pytest.approx(-Kt.T @ ((v + response @ u) / a**powers))


@pytest.mark.parametrize(
    ("loop", "design", "rates"),
    [
        # A real mode that no feedback moves does not hide the wake's.
        ([-0.03, -0.05 + 1j], [-0.03, -0.1 + 1j], (0.05, 0.1)),
        ([-0.01, -0.1 + 1j], [-0.03, -0.1 + 1j], (0.01, 0.03)),
        ([0.02 + 1j, -0.03], [-0.03, -0.1 + 1j], (-0.02, 0.03)),
        ([-0.03, -0.06], [-0.03, -0.1 + 1j], (0.06, 0.1)),
        ([-0.03, -0.04 + 1j], [-0.03, -0.05], (0.03, 0.03)),
    ],
)
def test_the_decay_that_counts(loop, design, rates):
    assert kept_decay(loop, design) == rates
