"""An argument or a key that cannot be meant is refused by name, and never cast."""

import signal

import control
import numpy as np
import pytest
from commands import DUCT
from dense_reference import random_matrices

import stillwake as sw
from stillwake.control.delay import advanced_gain
from stillwake.core.runtime.interrupts import deferred_signals

LAG = sw.Controller([[-1]], [[1]], [[1]], 0)


@pytest.fixture(scope="module")
def plant():
    system = sw.load_system(random_matrices(5, n=12, shift=0.8))
    return system, sw.solve_riccati(system)


@pytest.mark.parametrize("frequencies", [np.array([2j]), 2j, ["2"], [np.nan], [True], [[1, 2]]])
def test_a_response_takes_real_frequencies_alone(frequencies):
    assert LAG.response(2).item() == pytest.approx(1 / (1 + 2j))
    for evaluate in (LAG.response, lambda omega: LAG.observed(LAG.C, omega)):
        with pytest.raises(sw.InputError, match="ω, and not iω"):
            evaluate(frequencies)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sw.Controller([[-1 + 1j]], [[1]], [[1]], 0), "A must be real"),
        (lambda: sw.Controller([[-1]], [[1]], [["1"]], 0), "C must hold real numbers"),
        (lambda: sw.Controller([[-1]], [[1, 2]], [[1]], [[0]]), r"D has the shape \(1, 1\)"),
        (lambda: sw.Controller([[-1]], [[1]], [[1]], 0, [[1, 2]]), "W has the shape"),
        (lambda: LAG.sampled(-0.1), "period must be positive"),
        (lambda: LAG.sampled(np.complex128(1 + 1j)), "period must be positive and real"),
        (lambda: sw.StateSpace(1j * LAG.A, LAG.B, LAG.C, LAG.D).to_control(), "A must be real"),
        (lambda: sw.load_case(DUCT, reynolds=np.complex128(20 + 1j)), "reynolds: a real number"),
        (lambda: sw.Study(DUCT).simulation(dt=np.complex128(1 + 1j)), "dt must be positive"),
    ],
)
def test_no_imaginary_part_is_dropped(call, words):
    with pytest.raises(sw.InputError, match=words):
        call()


def test_a_step_response_ends_at_a_real_time(plant):
    with pytest.raises(sw.InputError, match="end time must be positive and real"):
        sw.step_response(plant[0], LAG, np.complex128(1 + 1j))


def test_python_control_gets_a_continuous_model_whatever_its_default(monkeypatch):
    monkeypatch.setitem(control.config.defaults, "control.default_dt", True)
    assert LAG.to_control().dt == 0 and LAG.to_control().dcgain() == pytest.approx(1)


@pytest.mark.parametrize("name", ["order", "max_order"])
@pytest.mark.parametrize("value", [0, -1, 2.5, True, "3"])
def test_an_order_is_a_positive_integer(plant, name, value):
    with pytest.raises(sw.InputError, match=f"^{name} must be a positive integer"):
        sw.design_controller(*plant, **{name: value})


def test_an_order_that_cannot_be_had_is_named(plant):
    with pytest.raises(sw.InputError, match="order = 1000000 is more than"):
        sw.design_controller(*plant, order=10**6)
    with pytest.warns(UserWarning, match=f"order is 50, but the controller has {plant[0].order} "):
        assert sw.design_controller(*plant, order=np.int64(50)).controller.order == plant[0].order


@pytest.mark.parametrize(
    ("feedback", "key", "value"),
    [
        ("state", "control.delay", 1e3),
        ("output", "control.delay", 1e300),
        ("robust", "envelope.delay", 1e3),
        ("output", "control.order", 1e6),
        ("robust", "control.order", 101),
    ],
)
def test_a_key_past_its_limit_is_refused_before_any_stage(tmp_path, feedback, key, value):
    changes = {"mesh.level": 0, "control.feedback": feedback, key: value}
    with pytest.raises(sw.InputError, match=f"{key} = .* is (past the limit|more than)"):
        sw.run(sw.load_case("channel", changes), tmp_path)
    assert not list(tmp_path.glob("stages/*.npz"))


def test_a_delay_past_the_pade_approximants_is_refused_before_the_gain_is_advanced(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("stillwake.control.synthesis.stability.advanced_gain", None)
    with pytest.raises(sw.ComputationError, match=r"Check control\.delay"):
        sw.run(sw.load_case(DUCT, {"control.delay": 90}), tmp_path, until="gain")


def test_the_advance_of_a_gain_stops_at_a_signal(plant):
    system, regulator = plant
    with deferred_signals(), pytest.raises(sw.StoppedError, match="SIGTERM"):
        signal.raise_signal(signal.SIGTERM)
        advanced_gain(system, regulator.K, 1e9, 1.0)
