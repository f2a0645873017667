"""`control.delay`, from the case to the nonlinear flow."""

import numpy as np
import pytest
import scipy.io
from commands import POST, in_process, stillwake
from dense_reference import relative

import stillwake as sw

DELAY = 0.5
SIMULATE = {"until": "simulate", "skip": "reduce"}


@pytest.mark.parametrize("feedback", ["state", "output"])
def test_a_small_perturbation_decays_as_the_linear_check_says(tmp_path, feedback):
    changes = {"control.delay": DELAY, "control.feedback": feedback, "simulation.switch_on": 0}
    timing = {"simulation.disturbance": 1e-6, "simulation.dt": 0.03, "simulation.end": 150}
    result = sw.run(sw.load_case(POST, changes | timing), tmp_path, **SIMULATE)
    series = result.timeseries()
    assert not series["u1"][series["t"] < DELAY].any() and series["u1"].any()
    late = series["t"] > 75
    rate = np.polyfit(series["t"][late], np.log(series["energy"][late]), 1)[0] / 2
    assert rate == pytest.approx(result.closed_loop[0].real, rel=0.1)


@pytest.mark.validation
def test_a_gain_schedule_bears_the_delay_on_one_rank_and_on_two(tmp_path, many):
    keys = [f"--set=control.delay={DELAY}", "--set=control.capture=always", "--skip=reduce"]
    results = []
    for ranks in (1, many):
        command = stillwake if ranks > 1 else in_process
        command("run", POST, *keys, "--until=simulate", "-n", ranks, "-o", tmp_path / str(ranks))
        results.append(sw.load_result(tmp_path / str(ranks)))
    assert all(result.simulation.stabilised for result in results)
    assert scipy.io.loadmat(tmp_path / "1" / "capture.mat")["delay"] == DELAY
    assert relative(*(result.timeseries()["u1"][:1500] for result in results)) < 1e-3
