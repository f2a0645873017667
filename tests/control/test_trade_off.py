"""The two sides of the LQR cost, against a dense Lyapunov solve."""

from dataclasses import replace

import numpy as np
import pytest
from dense_reference import Dense, random_matrices
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.plant import Plant
from stillwake.control.riccati.cost import unit_cost
from stillwake.control.synthesis.trade_off import loop_costs


def designed(matrices, R=1.0, Q=1.0, method="rational"):
    """The noise enters elsewhere than the inputs."""
    system = sw.load_system(matrices)
    Bw = np.random.default_rng(0).standard_normal((len(system.B), 3))
    riccati = sw.solve_riccati(system, input_weight=R, output_weight=Q, method=method)
    return Plant(system, system, replace(system, B=Bw)), unit_cost(system, R, Q), riccati


@given(
    seed=st.integers(0, 999),
    size=st.sampled_from([12, 140]),
    R=st.sampled_from([1e-3, 1.0, [0.1, 30.0]]),
    Q=st.sampled_from([1.0, 1e3, [5.0, 1.0, 0.01]]),
    method=st.sampled_from(["rational", "ebara"]),
)
def test_the_costs_are_those_of_the_dense_loop(seed, size, R, Q, method):
    matrices = random_matrices(seed, size, shift=1.1)
    plant, cost, riccati = designed(matrices, R, Q, method)
    right = Dense(matrices).costs(riccati.K, plant.disturbed.B)
    assert list(loop_costs(plant, cost, riccati).values()) == pytest.approx(right, rel=1e-4)


def test_no_costs_are_given_for_another_gain_or_behind_a_delay():
    plant, cost, riccati = designed(random_matrices(1))
    assert loop_costs(plant, cost, riccati)
    assert not loop_costs(plant, cost, replace(riccati, K=1.1 * riccati.K))
    assert not loop_costs(replace(plant, delay=0.1), cost, riccati)


def test_an_output_without_weight_leaves_only_the_input_s_cost():
    matrices = random_matrices(2, 140, shift=1.1)
    plant, cost, riccati = designed(matrices, Q=[1.0, 0.0, 0.0])
    right = Dense(matrices).costs(riccati.K, plant.disturbed.B)
    found = loop_costs(plant, cost, riccati)
    assert found["input_cost"] == pytest.approx(right[1], rel=1e-4)
    assert "output_cost" not in found
