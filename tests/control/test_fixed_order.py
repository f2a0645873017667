"""The tuning of one controller on several small plants."""

from dataclasses import replace
from functools import partial
from itertools import product

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.synthesis.fixed_order import (
    SmallPlant,
    _moved,
    best_of,
    h2_cost,
    idle_plant,
    tune,
)
from stillwake.control.synthesis.scaling import Scaling
from stillwake.simulation.robust.models import (
    describing_gain,
    measured_receptivity,
    neutral_growth,
    raised,
    whole_controller,
    with_errors,
    with_receptivity,
    with_washout,
)


def random_loop(seed, inputs=2, outputs=3):
    draw = np.random.default_rng(seed).standard_normal
    shapes = (4, inputs), (outputs, 4), (outputs, inputs), (4, 1), (2, 4)
    plant = SmallPlant(draw((4, 4)) - 6 * np.eye(4), *map(draw, shapes))
    A = draw((3, 3)) - 6 * np.eye(3)
    B, C = 0.4 * draw((3, outputs)), 0.4 * draw((inputs, 3))
    return plant, sw.StateSpace(A, B, C, np.zeros((inputs, outputs)))


@given(st.integers(0, 999))
def test_the_cost_is_python_control_s_h2_norm_and_the_gradient_its_slope(seed):
    plant, controller = random_loop(seed)
    zero = np.zeros
    B = np.hstack([plant.Bw, zero((4, 3)), plant.B])
    C = np.vstack([plant.Cz, zero((2, 4)), plant.C])
    D = np.block([[zero((2, 6))], [zero((2, 4)), np.eye(2)], [zero((3, 1)), np.eye(3), plant.D]])
    loop = control.ss(plant.A, B, C, D).lft(controller.to_control())
    cost, gradient = h2_cost(plant, controller)
    assert cost == pytest.approx(control.norm(loop, 2) ** 2)
    step = 1e-6 * np.random.default_rng(seed).standard_normal(len(gradient))
    ahead, behind = (h2_cost(plant, _moved(controller, sign * step))[0] for sign in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(gradient @ step, rel=1e-5)


A = np.array([[0.1, 1], [-1, 0.1]])
B, C = np.array([[0.0], [1]]), np.array([[1.0, 1]])
OSCILLATOR = SmallPlant(A, B, C, np.zeros((1, 1)), B, C)
START = sw.StateSpace(-np.diag([1.0, 2]), np.ones((2, 1)), 0.01 * np.ones((1, 2)), np.zeros((1, 1)))


def test_from_an_unstable_loop_it_reaches_the_lqg_cost():
    K, X, _ = control.lqr(A, B, C.T @ C, 1)
    Y = control.lqe(A, B, C, 1, 1)[1]
    assert OSCILLATOR.growth(START) > 0
    # Many copies outweigh the idle plant, which keeps the controller's own norm small.
    tuned = tune([OSCILLATOR] * 12, START, 0.01)
    optimum = np.trace(B.T @ X @ B) + np.trace(K @ Y @ K.T)
    assert 1 <= h2_cost(OSCILLATOR, tuned)[0] / optimum < 1.01


def erring_oscillators():
    errors = product((0.4, 2), (0.01, 0.7))
    return [with_washout(with_errors(OSCILLATOR, gain, delay)) for gain, delay in errors]


def test_starts_that_differ_end_with_the_same_response_and_any_beats_the_untuned():
    plants, other = erring_oscillators(), sw.StateSpace(START.A - 1, -START.B, START.C, START.D)
    one, two = (tune(plants, start, 0.01, gain_weight=0.25) for start in (START, other))
    at = np.array([0.3, 1, 3])
    np.testing.assert_allclose(one.response(at), two.response(at), rtol=1e-3)
    assert best_of(plants, [START, one, other]) is one


def test_the_weight_on_the_gain_leads_to_the_minimum_of_the_stated_objective():
    def objective(controller):
        own = control.norm(controller.to_control(), 2) ** 2
        return np.log(h2_cost(OSCILLATOR, controller)[0]) + 0.5 * np.log(own)

    plain, gentle = (tune([OSCILLATOR] * 12, START, 1e-6, gain_weight=w) for w in (0, 0.5))
    scaled = [replace(gentle, C=factor * gentle.C) for factor in (0.9, 1.1)]
    assert objective(gentle) < min(map(objective, [plain, *scaled]))


def test_the_idle_plant_costs_the_gain_with_more_weight_at_the_harmonics():
    _, controller = random_loop(0)
    at = np.linspace(0, 6, 6001)
    squares = np.sum(np.abs(controller.response(at)) ** 2, axis=(1, 2))
    # Each resonator has the poles −0.03 k ± ik, which give it two Lorentzians.
    bands = sum(0.3 * k / ((at - s * k) ** 2 + (0.03 * k) ** 2) for k in (2, 3) for s in (1, -1))
    plain, banded = (h2_cost(idle_plant(2, 3, each), controller)[0] for each in ((), (2, 3)))
    assert plain == pytest.approx(control.norm(controller.to_control(), 2) ** 2)
    assert banded - plain == pytest.approx(np.trapezoid(bands * squares, at) / np.pi, rel=0.02)


def test_harmonics_lower_the_gain_in_their_bands_and_not_at_the_mode():
    start = replace(START, A=-np.diag([1.0, 2, 3, 4]), B=np.ones((4, 1)), C=np.full((1, 4), 0.01))
    tuned = (tune([OSCILLATOR] * 12, start, 0.01, gain_weight=0.05, harmonics=h) for h in ((), [3]))
    plain, banded = (np.abs(each.response(np.array([1.0, 3]))).ravel() for each in tuned)
    assert banded[0] > 0.8 * plain[0] and banded[1] < 0.3 * plain[1]


def test_one_stable_controller_holds_plants_that_the_nominal_one_loses():
    plants = erring_oscillators()
    nominal = tune([OSCILLATOR], START, 0.01)
    tuned = tune(plants, nominal, 0.01)
    assert max(plant.growth(nominal) for plant in plants) > 0
    assert max(plant.growth(tuned) for plant in plants) < 0 and tuned.poles.real.max() < -0.01


@given(st.integers(0, 999), st.sampled_from([(2, 3), (3, 1)]), st.floats(0.01, 100))
def test_the_controller_in_the_flow_s_units_is_the_core_behind_a_washout(seed, ports, omega):
    _, core = random_loop(seed, *ports)
    inputs, readings = (np.geomspace(0.1, 30, count) for count in ports)
    controller = whole_controller(core, Scaling(omega, inputs, readings, np.ones(1)))
    at = np.array([0.0, 0.3, 1.0])
    washout = (1j * at / (1j * at + 0.1))[:, None, None]
    right = washout * core.response(at) * readings / inputs[:, None]
    assert controller.order == core.order + min(ports)
    np.testing.assert_allclose(controller.response(omega * at), right, atol=1e-9)


@given(st.floats(0.05, 1))
def test_the_describing_gain_is_the_first_harmonic_of_a_clipped_sine(limit):
    sine = np.sin(np.linspace(0, 2 * np.pi, 20000, endpoint=False))
    harmonic = 2 * np.mean(sine * sine.clip(-limit, limit))
    assert describing_gain(np.mean(np.abs(sine) > limit)) == pytest.approx(harmonic, abs=1e-3)


def test_the_measured_receptivity_puts_a_pole_of_the_loop_at_the_frequency_of_the_stall():
    controller = tune([OSCILLATOR], START, 0.01)
    neutral = raised(OSCILLATOR, neutral_growth(OSCILLATOR, controller))
    stall = max(np.linalg.eigvals(neutral.closed(controller)), key=lambda pole: pole.real)
    frequency = 1.02 * abs(stall.imag)
    factor = measured_receptivity(partial(with_receptivity, neutral), controller, frequency)
    poles = np.linalg.eigvals(with_receptivity(neutral, factor).closed(controller))
    assert np.abs(poles - 1j * frequency).min() < 1e-7 and abs(factor - 1) > 1e-3
    assert measured_receptivity(partial(with_receptivity, neutral), controller, 3.0) is None
