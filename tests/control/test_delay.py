"""A delay in the design, the linear check and the margins, against python-control."""

import control
import numpy as np
import pytest
import scipy.linalg
from dense_reference import Dense, random_matrices, relative
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.delay import advanced_gain, in_series, pade, pade_order, predictor_gain
from stillwake.control.plant import Plant
from stillwake.control.synthesis.lqg import DesignOptions, design_lqg
from stillwake.control.synthesis.margins import sensitivity, verified_margins
from stillwake.control.synthesis.stability import check_controller, check_gain, delayed_regulator
from stillwake.core.runtime.progress import silent


def their_delay(delay, order=10, channels=2):
    one = control.ss(control.tf(*control.pade(delay, order)))
    return control.append(*[one] * channels)


@pytest.fixture(scope="module")
def unstable():
    matrices = random_matrices(5, n=40, shift=0.8)
    system = sw.load_system(matrices)
    return Dense(matrices), system, sw.stabilize(system, tolerance=1e-11)


@given(st.integers(1, 8), st.floats(0.01, 100))
def test_the_approximant_is_that_of_python_control(order, delay):
    omega = np.geomspace(0.01, 100, 9) / delay
    numerator, denominator = control.pade(delay, order)
    right = np.polyval(numerator, 1j * omega) / np.polyval(denominator, 1j * omega)
    assert pade(delay, order, 1).response(omega).ravel() == pytest.approx(right, abs=1e-9)


@given(st.floats(0.1, 80), st.sampled_from([1e-2, 1e-8]))
def test_the_chosen_order_meets_its_error(angle, error):
    found = pade(1.0, pade_order(angle, error), 1).response(angle).item()
    assert abs(found - np.exp(-1j * angle)) <= error


@given(st.integers(0, 999), st.integers(1, 4))
def test_the_predictor_is_the_lqr_of_the_delayed_model(seed, order):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((4, 4), (4, 2), (3, 4)))
    model, delay = sw.StateSpace(A, B, C, np.zeros((3, 2))), pade(0.2, order, 2)
    K = control.lqr(A, B, C.T @ C, np.eye(2))[0]
    both = in_series(delay, model)
    right = control.lqr(both.A, both.B, both.C.T @ both.C, np.eye(2))[0]
    assert relative(predictor_gain(model, K, delay), right) < 1e-7


def test_the_advanced_gain_keeps_the_modes_and_the_check_matches(unstable):
    d, system, regulator = unstable
    K, plant = d.gain() @ d.N, Plant(system, system, system, delay=0.1)
    delayed = delayed_regulator(plant, regulator, silent)
    found = system.velocity.gather(delayed.riccati.K.T).T @ d.N
    assert relative(found, K @ scipy.linalg.expm(0.1 * (d.A - d.B @ K))) < 1e-4
    poles = control.feedback(control.ss(d.A, d.B, found, 0), their_delay(0.1)).poles()
    rightmost = delayed.closed_loop.eigenvalues[0]
    assert rightmost.real == pytest.approx(poles.real.max(), rel=1e-6)
    assert np.abs(poles - regulator.closed_loop.eigenvalues[0]).min() < 1e-4


def test_a_delay_that_no_gain_bears_is_named(unstable):
    d, system, regulator = unstable
    plant = Plant(system, system, system, delay=3 / d.eigenvalues()[0].real)
    with pytest.raises(sw.ComputationError, match="Behind the delay .* Shorten control.delay"):
        delayed_regulator(plant, regulator, silent)
    K = advanced_gain(system, regulator.riccati.K, plant.delay, 1.0)
    value = check_gain(plant, K).eigenvalues[0]
    # It solves the characteristic equation with the exact exponential.
    pencil = value * np.eye(len(d.A)) - d.A + np.exp(-value * plant.delay) * d.B @ K @ d.N
    assert value.real > 0 and scipy.linalg.svdvals(pencil)[-1] < 1e-7


def test_a_controller_for_a_delay_has_the_poles_and_margins_of_python_control(unstable):
    d, system, regulator = unstable
    plant, riccati = Plant(system, system, system, delay=1.0), regulator.riccati
    design = design_lqg(plant, riccati.K, riccati.Z, DesignOptions(max_order=60), silent)
    G = control.ss(d.A, d.B, d.C, d.D) * their_delay(1.0, 14)
    controller = design.controller.to_control()
    poles = control.feedback(G, controller, sign=1).poles()
    assert design.closed_loop.eigenvalues[0].real == pytest.approx(poles.real.max(), rel=1e-6)
    S = control.feedback(control.ss([], [], [], np.eye(2)), -controller * G)
    peak = control.linfnorm(S - np.eye(2) / 2)[0]
    assert design.margins.disk == pytest.approx(1 / peak, rel=1e-3)

    unaware = sw.design_controller(system, riccati).controller
    growth = control.feedback(G, unaware.to_control(), sign=1).poles().real.max()
    S = control.feedback(control.ss([], [], [], np.eye(2)), -unaware.to_control() * G)
    assert control.linfnorm(S - np.eye(2) / 2)[0] > peak
    assert check_controller(plant, unaware).eigenvalues[0].real == pytest.approx(growth, rel=1e-6)


def test_a_resonance_that_the_model_lacks_still_sets_the_margin():
    A = scipy.linalg.block_diag(1.0, [[-0.02, 5], [-5, -0.02]])
    B, C = np.array([[1.0], [0.2], [0]]), np.array([[1.0, 0, 0.15]])
    system = sw.load_system({"M": np.eye(3), "A": A, "B": B, "C": C})
    one = np.ones((1, 1))
    model = sw.StateSpace(one, one, one, 0 * one)
    controller = sw.StateSpace(-30 * one, 30 * one, -3 * one, 0 * one)
    plant = Plant(system, system, system)
    spectrum = check_controller(plant, controller)
    found = verified_margins(
        plant, controller, sensitivity(model, controller), spectrum.eigenvalues
    )
    S = control.feedback(1, -controller.to_control() * control.ss(A, B, C, 0))
    assert spectrum.stable and found.frequency == pytest.approx(5, rel=0.02)
    assert found.disk == pytest.approx(1 / control.linfnorm(S - 0.5)[0], rel=0.02)
