"""A law behind its signal chain."""

from mpi4py import MPI

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.loop import close_loop
from stillwake.control.schedule import OutputLaw, Schedule, StateLaw
from stillwake.control.signals import SignalChain
from stillwake.core.blocks import Numbering

COMM = MPI.COMM_WORLD


def random_controller(rng, order):
    B, C, W = (rng.standard_normal(shape) for shape in ((order, 3), (2, order), (order, 2)))
    return sw.Controller(-3 * np.eye(order), B, C, np.zeros((2, 3)), W)


@given(st.integers(0, 999), st.floats(0.01, 5), st.sampled_from([0.2, np.inf]))
def test_blended_gains_are_implicit_within_the_limit(seed, t, limit):
    rng = np.random.default_rng(seed)
    common, v = rng.standard_normal((8, 2)), rng.standard_normal(8)
    laws = [StateLaw(common * (1 + i), rng.standard_normal(8)) for i in range(3)]
    schedule, response = Schedule(laws, [0, 1, 3], 0.5), 0.1 * common
    u = close_loop(COMM, schedule, SignalChain(0.1, limit=limit), 2).input(t, None, v, response)
    s = np.clip((t - np.array([1, 3])) / 0.5, 0, 1)
    shares = -np.diff([1, *(3 * s**2 - 2 * s**3), 0])
    demands = [-law.Kt.T @ (v + response @ u - law.mean) for law in laws]
    assert u == pytest.approx(np.clip(shares @ demands, -limit, limit))


@given(st.integers(0, 999))
def test_a_stored_schedule_acts_like_its_first_controller_until_the_next(seed):
    rng = np.random.default_rng(seed)
    first, mean, rows = random_controller(rng, 2), rng.normal(size=3), Numbering.in_order(COMM, 0)
    laws = [OutputLaw(first, mean), OutputLaw(random_controller(rng, 4), mean)]
    schedule = Schedule.from_matrices(Schedule(laws, [0, 9], 1).matrices(rows), rows)
    chain = SignalChain(0.05, 2, 0.1, seed, limit=0.1, ramp=0.3)
    both, single = (
        close_loop(COMM, law, chain, 2, 0.2) for law in (schedule, Schedule.fixed(first))
    )
    for step, y in enumerate(rng.standard_normal((20, 3)), 1):
        right = single.input(0.05 * step, y - mean, None, None)
        assert both.input(0.05 * step, y, None, None) == pytest.approx(right)
    assert right.any()


@given(st.integers(0, 999), st.floats(0, 0.33))
def test_a_delayed_controller_gives_the_inputs_of_python_control_also_after_a_restart(seed, delay):
    rng = np.random.default_rng(seed)
    controller = sw.Controller(*list(random_controller(rng, 3).matrices().values())[:4])
    readings, t = rng.standard_normal((30, 3)), 0.05 * np.arange(31)
    commands = control.forced_response(control.c2d(controller.to_control(), 0.05), U=readings.T).y
    right = [np.interp(t[1:] - delay, t, np.append(0, row)) for row in commands]
    found, memory = [], None
    for end, y in zip(t[1:], readings, strict=True):
        loop = close_loop(COMM, Schedule.fixed(controller), SignalChain(0.05, delay=delay), 2)
        loop.memory = loop.memory if memory is None else memory
        found.append(loop.input(end, y, None, None))
        memory = loop.memory
    np.testing.assert_allclose(np.transpose(found), right, atol=1e-8)
