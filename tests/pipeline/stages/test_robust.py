"""One fixed controller over an envelope: on the coarsest `dfg`, and on the smallest wake."""

import re

import numpy as np
import pytest
import scipy.io
from commands import BIN, DUCT, POST, in_process, kill, started, stillwake, wait_for
from compiled_controller import CompiledController

import stillwake as sw
from stillwake.simulation.robust import design

SIMULATE = {"until": "simulate", "skip": "reduce"}
ROBUST = {"control.feedback": "robust"}


@pytest.mark.slow
def test_dfg_gets_one_controller_whose_c_code_stabilises_it_from_raw_readings(tmp_path):
    envelope = {"reynolds": [100, 105], "delay": 0.004, "gain": [1, 1]}
    case = sw.load_case("dfg", ROBUST | {"mesh.level": 0}, envelope=envelope)
    result = sw.run(case, tmp_path, **SIMULATE)
    assert result.simulation.stabilised and result.capture is None and result.controller.order <= 16
    file = scipy.io.loadmat(tmp_path / "controller.mat")
    A, B, C, D = (file[name] for name in "ABCD")
    assert "W" not in file and np.linalg.eigvals(A).real.max() < 0
    assert np.abs(D - C @ np.linalg.solve(A, B)).max() < 1e-10

    code = CompiledController(sw.export(tmp_path), single=True)
    other = sw.Study(case.updated(reynolds=103), tmp_path / "other")
    flow = other.simulation(phase=0.45, dt=code.defined["SAMPLE_TIME"])
    start = flow.energy
    while flow.energy > 1e-6 * start:
        u = code(flow.steady_y + flow.y + [3, -2])
        flow.step(u)
        assert flow.t < 25 and np.abs(u).max() <= case.control.limit


@pytest.mark.slow
def test_a_killed_design_with_lags_and_forces_goes_on_with_two_ranks_and_holds(tmp_path, many):
    keys = ["control.feedback=robust", "control.order=8", "control.delay=0.1"]
    keys += ["envelope.reynolds=[90, 94]", "envelope.gain=[1, 1]"]
    keys += ["actuators.1.lag=0.1", "actuators.2.lag=0.1", 'sensors.2={type="lift"}']
    command = ["run", POST, *(f"--set={key}" for key in keys), "--skip=reduce", "-o", tmp_path]
    with started([BIN / "stillwake", *command]) as process:
        wait_for(tmp_path / "stages" / "tuning_checkpoint.npz", process)
        kill(process)
    said = stillwake(*command, "-n", many)
    assert "goes on after" in said and "one fixed controller of order 8" in said
    found = sw.verify(tmp_path, refine=False, span=False).verification
    assert found.passed == found.trials == 11


@pytest.mark.slow
def test_an_envelope_that_is_too_wide_leaves_no_controller_and_names_one_that_holds(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(design, "_MOST_ROUNDS", 1)
    envelope = {"reynolds": [90, 90], "delay": 0, "gain": [0.01, 1.1]}
    case = sw.load_case(
        POST, ROBUST | {"control.order": 6, "control.limit": 0.3}, envelope=envelope
    )
    with pytest.raises(sw.ComputationError, match="held back at Re 90.* gain 0.01") as failure:
        sw.run(case, tmp_path, **SIMULATE)
    assert not (tmp_path / "controller.mat").exists() and not sw.load_result(tmp_path).controller
    assert re.search(r"envelope.gain = \[1, 1.1\]", str(failure.value))
    assert (
        sw.run(case.updated({"envelope.gain": [1, 1.1]}), tmp_path, **SIMULATE).robust.rounds == 1
    )


@pytest.mark.slow
def test_two_ranks_tune_the_controller_of_one(tmp_path, many):
    envelope = {"reynolds": [20, 20], "delay": 0, "gain": [1, 1]}
    case = sw.load_case(DUCT, ROBUST | {"control.order": 3}, envelope=envelope)
    one = sw.run(case, tmp_path / "one", until="controller")
    command = "run", one.folder / "case.toml", "--until=controller"
    stillwake(*command, "-o", tmp_path / "two", "-n", many)
    two = sw.load_result(tmp_path / "two")
    assert two.robust.periods == pytest.approx(one.robust.periods, rel=1e-2)
    assert two.closed_loop[0] == pytest.approx(one.closed_loop[0], rel=1e-2)


@pytest.mark.slow
def test_a_sweep_of_a_stable_flow_tunes_at_each_point(tmp_path):
    case = sw.load_case(DUCT, ROBUST | {"control.order": 3}, envelope={"delay": 0, "gain": [1, 1]})
    found = sw.sweep(case, [15, 25], until="controller", output=tmp_path)
    ranges = [sw.load_result(tmp_path / point.folder).robust.reynolds for point in found.points]
    assert ranges == [(14.25, 15.75), (23.75, 26.25)]


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("envelope.reynolds=[95, 105]", "nominal 90 between"),
        ("envelope.gain=0.9", "two numbers"),
        ("envelope.delay=-1", "envelope.delay"),
        ("control.order=3", "4 states at least"),
        ("control.capture=always", "gain schedule"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, key, words):
    command = "run", POST, "--set=control.feedback=robust", f"--set={key}", "-o", tmp_path
    assert words in in_process(*command, status=2)
