"""The forces under feedback, their scatter and their peak, on known signals."""

import numpy as np
import pytest

from stillwake.simulation.history import History
from stillwake.simulation.outcome import controlled_forces, peak_loads


def history(periods, drag, lift=np.zeros_like):
    """It sheds with the period 1."""
    t = np.linspace(0, periods, 200 * periods + 1)
    phase = np.sin(2 * np.pi * (t + 0.1))
    return History(2, 0, 0, np.column_stack([t, np.ones_like(t), drag(t), lift(t), phase]))


def ripple(t):
    return 1.3 + 0.2 * np.sin(4 * np.pi * t)


def test_a_periodic_drag_has_its_mean_and_no_scatter():
    controlled = history(8, lambda t: ripple(t) + 0.1, lambda t: 5 + np.sin(2 * np.pi * t))
    figures = controlled_forces(controlled, history(6, ripple), 1.0)
    assert figures["mean_drag_controlled"] == pytest.approx(1.4, rel=1e-6)
    assert figures["rms_lift_controlled"] == pytest.approx(0.5**0.5, rel=2e-3)
    assert figures["mean_drag_scatter"] < 1e-9


def test_the_drifts_of_both_flows_add_to_the_scatter():
    controlled, free = history(8, lambda t: ripple(t) + 0.01 * t), history(6, lambda t: 0.001 * t)
    # The first and the last mean lie 4 periods apart under feedback, and 2 without.
    assert controlled_forces(controlled, free, 1.0)["mean_drag_scatter"] == pytest.approx(0.042)


@pytest.mark.parametrize(("controlled", "free"), [(5, 6), (8, 2)])
def test_too_short_a_run_has_no_scatter(controlled, free):
    figures = controlled_forces(history(controlled, ripple), history(free, ripple), 1.0)
    assert set(figures) == {"mean_drag_controlled", "rms_lift_controlled"}


def test_the_peak_load_has_the_mean_lift_and_the_free_one_is_of_the_last_two_periods():
    free = history(6, ripple, lambda t: -0.5 + np.where(t < 3.9, 9, 1) * np.sin(2 * np.pi * t))
    controlled = history(8, ripple, lambda t: -3 * np.exp(-((t - 2) ** 2)))
    assert peak_loads(controlled, free, 1.0) == {"peak_load": 3, "free_peak_load": 1.5}


def test_in_3d_the_load_is_the_vector_of_lift_and_side_force():
    t = np.linspace(0, 4, 81)
    turning = History(3, 0, 0, np.column_stack([t, t, 9 + t, 0.3 * t, -0.4 * t, t]))
    assert peak_loads(turning, turning, 1.0) == {"peak_load": 2, "free_peak_load": 2}


@pytest.mark.parametrize(("periods", "lift"), [(1, np.ones_like), (6, lambda t: 1e-5 * t)])
def test_a_free_flow_that_is_too_short_or_without_lift_is_no_measure(periods, lift):
    figures = peak_loads(history(8, ripple, np.ones_like), history(periods, ripple, lift), 1.0)
    assert figures == {"peak_load": 1, "free_peak_load": None}


def test_a_flow_without_bodies_has_no_load():
    bare = history(6, lambda t: np.nan * t, lambda t: np.nan * t)
    assert peak_loads(bare, bare, 1.0) == {"peak_load": None, "free_peak_load": None}
