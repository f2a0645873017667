"""`control.delay`, from the case to the nonlinear flow."""

import numpy as np
import pytest
from commands import POST

import stillwake as sw

DELAY = 0.5
SIMULATE = {"until": "simulate", "skip": "reduce"}


@pytest.mark.parametrize("feedback", ["state", pytest.param("output", marks=pytest.mark.slow)])
def test_a_small_perturbation_decays_as_the_linear_check_says(tmp_path, feedback):
    changes = {"control.delay": DELAY, "control.feedback": feedback, "simulation.switch_on": 0}
    timing = {"simulation.disturbance": 1e-6, "simulation.dt": 0.03, "simulation.end": 150}
    result = sw.run(sw.load_case(POST, changes | timing), tmp_path, **SIMULATE)
    series = result.timeseries()
    assert not series["u1"][series["t"] < DELAY].any() and series["u1"].any()
    late = series["t"] > 75
    rate = np.polyfit(series["t"][late], np.log(series["energy"][late]), 1)[0] / 2
    assert rate == pytest.approx(result.closed_loop[0].real, rel=0.1)
