"""Run by test_failures.py: a computation that fails, or is cut short, is told as such."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import stillwake as sw

folder, post = Path(sys.argv[1]), sw.load_case(sys.argv[2], {"control.capture": "always"})
SIMULATE = {"until": "simulate", "skip": "reduce"}


def a_gain_that_cannot_be_computed_is_no_diagnosis():
    sw.run(post, folder / "post", until="gain")
    with pytest.raises(sw.ComputationError, match="a computation failed.*max_dimension"):
        sw.run(post.updated({"control.max_dimension": 4}), folder / "post", **SIMULATE)
    assert sw.load_result(folder / "post").capture is None
    result = sw.run(post, folder / "post", **SIMULATE)
    assert result.capture.held_by is None and result.simulation.stabilised


def the_limit_on_steps_stops_a_run_that_can_go_on():
    # This controller does nothing, which takes 45 periods to tell; the estimate is for 80.
    case = post.updated({"control.capture": "auto", "simulation.disturbance": 1e-9})
    idle = sw.Controller(-np.eye(1), np.ones((1, 2)), np.zeros((2, 1)), np.zeros((2, 2)))
    whole = sw.run(case, folder / "whole", controller=idle, **SIMULATE).simulation
    limited = case.updated({"limits.steps": whole.steps - 10})
    with pytest.raises(sw.ComputationError, match="reached limits.steps"):
        sw.run(limited, folder / "cut", controller=idle, **SIMULATE)
    assert sw.load_result(folder / "cut").simulation is None
    again = sw.run(case, folder / "cut", controller=idle, **SIMULATE).simulation
    assert (again.steps, again.energy_final) == (whole.steps, pytest.approx(whole.energy_final))


def a_function_is_called_in_every_run():
    case = post.updated({"control.capture": "auto", "simulation.switch_on": 0, "simulation.end": 1})
    level = [0.1]
    study = sw.Study(case, folder / "post", controller=lambda t, y: [level[0], 0])
    assert study.run(**SIMULATE).simulation.max_input == 0.1
    level[0] = 0.05
    assert study.run(**SIMULATE).simulation.max_input == 0.05


def a_noisy_function_is_held_at_a_noise_floor():
    changes = {"control.capture": "auto", "control.feedback": "output", "simulation.switch_on": 0}
    case = post.updated(changes | {"simulation.end": 300})
    controller = sw.Study(case, folder / "post").controller
    Phi, Gamma = controller.sampled(case.simulation.dt)
    x = np.zeros(controller.order)

    def law(t, y):
        u = controller.C @ x
        x[:] = Phi @ x + Gamma @ np.append(y, u)
        return u

    noisy = case.updated({"control.noise": 1e-3})
    result = sw.run(noisy, folder / "post", controller=law, **SIMULATE)
    assert result.simulation.verdict == "held at a noise floor"


def a_model_that_does_not_fit_the_memory_is_refused():
    from stillwake.case import limits

    study = sw.Study(post, folder / "post")
    limits._COMPLEX = 1e9
    for ask in (lambda: study.run("reduce"), lambda: study.model):
        with pytest.raises(sw.InputError, match="the reduce stage needs"):
            ask()


a_gain_that_cannot_be_computed_is_no_diagnosis()
the_limit_on_steps_stops_a_run_that_can_go_on()
a_function_is_called_in_every_run()
a_noisy_function_is_held_at_a_noise_floor()
a_model_that_does_not_fit_the_memory_is_refused()
print("passed on", MPI.COMM_WORLD.size)
