"""The mean forces under feedback, and the scatter of the drag's averages, on known signals."""

import numpy as np
import pytest

from stillwake.simulation.history import History
from stillwake.simulation.outcome import controlled_forces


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
