"""The verdict on forcing, for oscillators whose answer is known."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.integrate import odeint

from stillwake.simulation.forcing import ForcedFlow
from stillwake.simulation.history import History
from stillwake.simulation.time_scales import TimeScales

SCALES = TimeScales(period=2 * np.pi, growth=0.1, dt=0.15)
T = SCALES.dt * np.arange(SCALES.steps(404 * SCALES.period))
# Adler's equation ψ' = Δ − K sin ψ locks if |Δ| < K, and else slips at the rate √(Δ² − K²).
K = 0.03


def judged(u, phase, drag=1.0):
    """The figures at the step where a run would end."""
    columns = T, 1.0, drag, phase, u, phase
    history = History(2, 1, 0, np.column_stack(np.broadcast_arrays(*columns)))
    for step in range(0, len(T), SCALES.steps(2 * SCALES.period)):
        forced = ForcedFlow(history.until(step), 0, 0.0, SCALES)
        if forced.ending():
            return forced.figures(2 * np.pi)[0] | {"periods": T[step] / SCALES.period}
    raise AssertionError("The run never ends.")


def adler(detuning, start):
    return odeint(lambda psi, _: detuning - K * np.sin(psi), start, T)[:, 0]


@settings(max_examples=4)
@given(st.floats(-0.9, 0.9), st.floats(-1.5, 1.5), st.sampled_from([1 / 2, 1, 2, 3]))
@example(0.3, 2.7, 1)
def test_within_the_range_of_lock_in_it_is_waited_for(share, start, ratio):
    omega = 1 - share * K
    found = judged(np.cos(ratio * omega * T), np.cos(omega * T + adler(share * K, start)))
    assert found["response"] == "locked on"
    assert found["strouhal_controlled"] == pytest.approx(omega, rel=1e-4)
    assert found["strouhal_forcing"] == pytest.approx(ratio * omega, rel=1e-4)


@pytest.mark.parametrize("share", [1.3, -2, 10])
def test_outside_it_the_wake_has_the_frequency_of_its_slips(share):
    omega, slip = 1 - share * K, np.sign(share) * K * np.sqrt(share**2 - 1)
    psi = adler(share * K, 0.0)
    found = judged(np.cos(omega * T), np.cos(omega * T + psi), 2 + np.sin(psi))
    assert found["response"] == "not locked on"
    assert found["strouhal_controlled"] == pytest.approx(omega + slip, rel=2e-3)
    # The equation's own mean.
    assert found["mean_drag_controlled"] == pytest.approx(2 + share - slip / K, rel=5e-3)


def test_a_mode_that_is_slowly_quenched_is_waited_for():
    found = judged(np.cos(1.4 * T), np.cos(1.4 * T) + np.exp(-0.01 * T) * np.cos(T))
    assert found["response"] == "locked on" and found["periods"] > 70
    assert found["rms_lift_controlled"] == pytest.approx(0.5**0.5, rel=1e-3)


@pytest.mark.slow
def test_pulses_are_periodic_and_a_chirp_is_not():
    found = judged(0.95 * T % (2 * np.pi) < 2, np.cos(0.95 * T))
    assert found["response"] == "locked on"
    assert found["strouhal_forcing"] == pytest.approx(0.95, rel=1e-3)
    found = judged(np.cos(T + 1e-2 * T**2 / (1 + 0.01 * T) * np.sin(0.01 * T)), np.cos(T))
    assert (found["response"], found["strouhal_forcing"]) == ("unsettled", None)
    assert found["periods"] > 400


def test_constant_forcing_leaves_a_steady_flow_or_shedding():
    assert judged(0.3, 5 + np.exp(-0.05 * T) * np.cos(T))["response"] == "steady"
    found = judged(0.3, 5 + np.cos(1.2 * T))
    assert (found["response"], found["strouhal_forcing"]) == ("not locked on", None)
    assert found["strouhal_controlled"] == pytest.approx(1.2, rel=1e-4)
