from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.laws import Actuation, SampledController, Sampling
from stillwake.control.sequence import (
    LawSequence,
    OutputLaw,
    StateLaw,
    SwitchedController,
    SwitchedStateFeedback,
)
from stillwake.core.blocks import Numbering


@given(st.integers(0, 999), st.floats(0.01, 5), st.sampled_from([0.2, np.inf]))
def test_blended_state_laws_are_implicit_within_the_limit(seed, t, limit):
    rng = np.random.default_rng(seed)
    common, v = rng.standard_normal((8, 2)), rng.standard_normal(8)
    laws = [StateLaw(common * (1 + i), rng.standard_normal(8)) for i in range(3)]
    sequence, response = LawSequence(laws, [0, 1, 3], 0.5), 0.1 * common
    u = SwitchedStateFeedback(MPI.COMM_WORLD, sequence, Actuation(limit=limit)).input(
        t, None, v, response
    )
    s = np.clip((t - np.array([1, 3])) / 0.5, 0, 1)
    shares = -np.diff([1, *(3 * s**2 - 2 * s**3), 0])
    demands = [-law.Kt.T @ (v + response @ u - law.mean) for law in laws]
    assert u == pytest.approx(np.clip(shares @ demands, -limit, limit))


@given(st.integers(0, 999))
def test_a_stored_sequence_of_one_controller_acts_like_that_controller(seed):
    rng = np.random.default_rng(seed)

    def controller(n):
        B, C, W = (rng.standard_normal(shape) for shape in ((n, 3), (2, n), (n, 2)))
        return sw.Controller(-3 * np.eye(n), B, C, np.zeros((2, 3)), W)

    first, mean, rows = controller(2), rng.standard_normal(3), Numbering.in_order(MPI.COMM_WORLD, 0)
    sequence = LawSequence([OutputLaw(first, mean), OutputLaw(controller(4), mean)], [0, 9], 1)
    sequence = LawSequence.from_matrices(sequence.matrices(rows), rows)
    conditions = Sampling(0.05, 2, 0.1, seed), Actuation(0.2, 0.3, 0.1)
    switched, single = (
        SwitchedController(sequence, *conditions),
        SampledController(first, *conditions),
    )
    for step, y in enumerate(rng.standard_normal((20, 3)), 1):
        right = single.input(0.05 * step, y - mean, None, None)
        assert switched.input(0.05 * step, y, None, None) == pytest.approx(right)
    assert right.any()
