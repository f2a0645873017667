"""A computation that fails or is cut short is never told, or kept, as a fact about the flow."""

import json
import re
import shutil

import numpy as np
import pytest
from commands import DUCT, POST, ROOT, in_process, python, stillwake
from stretched_grids import stretched_case

import stillwake as sw
from stillwake.core.eigen.spectrum import Spectrum
from stillwake.simulation.experiment import Experiment

SIMULATE = {"until": "simulate", "skip": "reduce"}


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.validation)])
@pytest.mark.slow
def test_failures_are_told_as_such(tmp_path, ranks):
    script = ROOT / "tests" / "support" / "failures_on_ranks.py"
    assert f"passed on {ranks}" in python(script, tmp_path, POST, ranks=ranks)


@pytest.mark.slow
def test_a_failed_design_is_no_diagnosis_on_two_ranks(tmp_path, many):
    command = "run", POST, "--set=control.capture=always", "--skip=reduce", "-o", tmp_path
    in_process(*command, "--until=shedding")
    said = stillwake(*command, "--set=control.max_dimension=4", "-n", many, status=1)
    assert "a computation failed" in said and sw.load_result(tmp_path).capture is None


def test_a_diagnosis_that_a_release_stored_for_a_failure_is_dropped(tmp_path):
    folder = shutil.copytree(POST.parent / "sensors", tmp_path / "run")
    arrays = dict(np.load(folder / "stages" / "capture.npz"))
    about = json.loads(str(arrays["about"]))
    about["figures"]["capture"] |= {"laws": 0, "held_by": "reach", "advice": "Move an actuator."}
    np.savez(folder / "stages" / "capture.npz", **arrays | {"about": json.dumps(about)})
    changes = {"control.capture": "always", "control.feedback": "output", "control.order": 8}
    result = sw.run(sw.load_case(POST, changes), folder, **SIMULATE)
    assert result.capture.laws > 1 and result.capture.held_by is None


def test_a_receipt_of_another_version_is_not_trusted(tmp_path, monkeypatch):
    command = "run", DUCT, "--until", "steady", "-o", tmp_path
    in_process(*command)
    assert not re.search(r"^mesh +done", in_process(*command), re.M)
    monkeypatch.setattr("stillwake.study.version", lambda _: "0.1.0")
    assert re.search(r"^mesh +done", in_process(*command), re.M)
    assert sw.__version__ != "0.1.0"


def test_a_tiny_time_step_is_explained_before_the_first_step(tmp_path, monkeypatch, capsys):
    """At Re 60 diffusion keeps the step above a 500th of a period, so that counts as tiny here."""
    monkeypatch.setattr("stillwake.simulation.time_scales._TOO_MANY_STEPS", 250)
    case = stretched_case(tmp_path, wall=1e-6).updated({"control.feedback": "none"})
    monkeypatch.setattr(Experiment, "run", lambda *_: pytest.fail("it stepped"))
    with pytest.raises(sw.InputError, match="past the limit"):
        sw.run(case.updated({"limits.steps": 10**4}), tmp_path / "run", verbose=True, **SIMULATE)
    said = capsys.readouterr().out
    assert "warning: The time step is" in said and "CFL" in said
    assert float(re.search(r"and (\S+) thick", said)[1]) == pytest.approx(1e-6, rel=0.1)


def test_a_controller_whose_check_had_no_bound_gets_a_warning(tmp_path, monkeypatch):
    unbounded = Spectrum(np.array([-1.0 + 0j]), np.zeros((0, 1)), is_bounded=False)
    monkeypatch.setattr("stillwake.stages.controller.check_controller", lambda *_: unbounded)
    case = sw.load_case(DUCT)
    inputs, outputs = len(case.actuators), len(case.sensors)
    ports = np.ones((1, outputs)), np.zeros((inputs, 1)), np.zeros((inputs, outputs))
    idle = sw.Controller(-np.eye(1), *ports)
    result = sw.run(case, tmp_path, until="controller", controller=idle)
    assert any("closed loop" in text and "may have missed" in text for text in result.warnings)
