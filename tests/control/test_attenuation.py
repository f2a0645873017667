"""The tuning against noise, on a chain of lags that carries a disturbance past a sensor."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.noise_model import NoiseModel, triangular_root
from stillwake.control.synthesis.attenuation import ErringPlant, next_round

STATES = 8
A = 1.15 * np.eye(STATES, k=-1) - np.eye(STATES) + 0.1 * np.eye(STATES, k=1)
A = np.kron(A, 0.3 * np.eye(2)) + np.kron(np.eye(STATES), [[0, 1], [-1, 0]])
PLACES = np.eye(2 * STATES)
R, V = 1e-2, 1e-3


def chain(inputs, sensors):
    return PLACES[:, inputs], PLACES[:, [0]], PLACES[sensors]


def model_of(B, Bw, C, omega=np.geomspace(1e-3, 200, 500)):  # noqa: B008
    X = np.array([np.linalg.solve(1j * w * PLACES - A, np.hstack([B, Bw])) for w in omega])
    roots = np.array([triangular_root(x.conj().T @ x) for x in X])
    return NoiseModel(omega, B.shape[1], C @ X, roots, roots)


def tune(*problem):
    done = next_round(*problem)
    while not done.is_last:
        done = next_round(*problem, done)
    return done.controller


def dense_cost(B, Bw, C, K):
    loop = np.block([[A, B @ K.C], [K.B @ C, K.A]])
    assert np.linalg.eigvals(loop).real.max() < 0
    push = scipy.linalg.block_diag(Bw @ Bw.T, V * K.B @ K.B.T)
    spread = scipy.linalg.solve_continuous_lyapunov(loop, -push)
    energy = np.trace(spread[: len(A), : len(A)])
    return energy, energy + R * np.trace(K.C @ spread[len(A) :, len(A) :] @ K.C.T)


@pytest.mark.parametrize(
    ("inputs", "sensors", "order"), [([4], [1], 6), ([4], [0, 3], 7), ([4, 7], [1], 5)]
)
def test_a_low_order_comes_near_the_lqg_cost(inputs, sensors, order):
    B, Bw, C = chain(inputs, sensors)
    model = model_of(B, Bw, C)
    weights = np.full(len(inputs), R), np.full(len(sensors), V)
    K = tune([ErringPlant(model, 1.0, 0.0, 1.0)], order, *weights)
    X = scipy.linalg.solve_continuous_are(A, B, PLACES, np.diag(weights[0]))
    Y = scipy.linalg.solve_continuous_are(A.T, C.T, Bw @ Bw.T, np.diag(weights[1]))
    optimum = np.trace(Bw.T @ X @ Bw) + np.trace(B.T @ X @ Y @ X @ B) / R
    free = np.trace(scipy.linalg.solve_continuous_lyapunov(A, -Bw @ Bw.T))
    energy, cost = dense_cost(B, Bw, C, K)
    assert K.order == order and K.poles.real.max() < 0 and np.abs(K.response(0)).max() < 1e-9
    assert optimum <= cost < 1.15 * optimum < free / 2
    predicted = model.attenuation(K.response(model.frequencies), np.sqrt(weights[1]))
    assert predicted == pytest.approx(free / energy, rel=5e-3)


@pytest.mark.slow
def test_a_loop_stays_stable_at_the_errors_that_it_is_tuned_for():
    B, Bw, C = chain([2], [5])
    model = model_of(B, Bw, C)
    K = tune([ErringPlant(model, gain, 0.0, 0.5) for gain in (1, 4)], 5, [R], [V])
    costs = [dense_cost(gain * B, Bw, C, K)[0] for gain in (0, 1, 4)]
    assert max(costs[1:]) < costs[0]


@settings(max_examples=3)
@given(st.floats(-3, 3), st.floats(-6, 6), st.floats(-6, 6))
def test_units_do_not_change_the_attenuation(time, force, reading):
    time, force, reading = 10.0 ** np.array([time, force, reading])
    B, Bw, C = chain([4], [1])
    found = []
    for t, f, r in ((1, 1, 1), (time, force, reading)):
        plain = model_of(f * B, Bw, r * C, np.geomspace(1e-2, 30, 150))
        model = NoiseModel(plain.frequencies / t, 1, plain.readings, plain.energy, plain.cost)
        K = tune([ErringPlant(model, 1.0, 0.1 * t, 1.0)], 3, [R * f**2], [V * r**2])
        assert isinstance(K, sw.Controller)
        found.append(model.attenuation(K.response(model.frequencies), r * np.sqrt([V])))
    assert found[1] == pytest.approx(found[0], rel=1e-2)
