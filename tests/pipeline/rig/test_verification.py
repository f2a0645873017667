"""`verify` on the smallest flow that sheds, for each kind of feedback."""

import csv
import shutil

import numpy as np
import pytest
from commands import BIN, DUCT, POST, in_process, kill, started, stillwake, wait_for
from rig_on_ranks import keep_trials

import stillwake as sw

NOMINAL = {"reynolds": [90, 90], "delay": 0, "gain": [1, 1]}
TRIALS, FLAGS = {"refine": False, "span": False}, ["--no-refine", "--no-span"]
SIMULATE = {"until": "simulate", "skip": "reduce"}
CASE = sw.load_case(POST, {"control.feedback": "output", "control.capture": "off"})


def outcomes(result):
    return [(row.trial, row.outcome) for row in result.verification.rows]


def by_name(result):
    return {row.trial: row for row in result.verification.rows}


@pytest.fixture(scope="module")
def lqg(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lqg")
    sw.run(CASE, folder, **SIMULATE)
    return sw.verify(folder, envelope={"reynolds": [90, 95], "gain": [0.01, 1]}, **TRIALS)


@pytest.mark.slow
def test_an_lqg_controller_is_not_told_the_new_base_flow(lqg):
    corners = {(r.reynolds, r.gain, r.delay > 0): r for r in lqg.verification.rows[7:]}
    assert corners[90, 1, False].outcome == by_name(lqg)["another phase"].outcome == "stabilised"
    assert corners[95, 1, False].outcome == "steady elsewhere"
    assert by_name(lqg)["sensor offsets"].outcome == "steady elsewhere"
    assert corners[90, 0.01, False].outcome == "stalled" and corners[90, 0.01, False].energy > 0.5
    energies = np.array(by_name(lqg)["shedding put back"].energies)
    assert np.sum(energies < 1e-6) == 2 and energies[np.argmax(energies < 1e-6) + 1] > 0.3
    gust = by_name(lqg)["gust"]
    after = gust.energies[np.argmax(np.array(gust.energies) < 1e-6) + 1 :]
    assert gust.outcome == "stabilised" and max(after) > 1e-3 and 4 < gust.periods < len(after)
    assert 0 < gust.max_input < by_name(lqg)["another phase"].max_input
    with (lqg.folder / "verification.csv").open() as stream:
        table = list(csv.DictReader(stream))
    assert len(table) == lqg.verification.trials == 15
    assert sum(row["outcome"] == "stabilised" for row in table) == lqg.verification.passed
    page = (lqg.folder / "report.html").read_text()
    assert "steady elsewhere</td>" in page and "What held" in page and "ONLY" in page


@pytest.mark.slow
def test_a_trial_is_the_flow_that_a_user_would_step(lqg):
    row, study = by_name(lqg)["another phase"], sw.Study(CASE, lqg.folder)
    controller, flow = study.controller, study.simulation(phase=row.phase)
    Phi, Gamma = controller.sampled(flow.dt)
    ramp = 2 * np.pi / abs(study.spectrum.eigenvalues[0])
    x, used, lifts = np.zeros(controller.order), 0.0, []
    for _ in range(1500):
        s = min((flow.t + flow.dt) / ramp, 1)
        u = s * s * (3 - 2 * s) * controller.C @ x
        x = Phi @ x + Gamma @ np.append(flow.y, u)
        flow.step(u)
        used += u @ u * flow.dt
        lifts.append(abs(flow.lift))
    assert row.input_energy == pytest.approx(used, rel=0.05)
    assert row.peak_load == pytest.approx(max(lifts), rel=0.05)
    run, series = lqg.simulation, lqg.timeseries()
    assert run.peak_load == pytest.approx(
        np.abs(series["lift"][series["t"] >= run.switch_on]).max()
    )
    assert row.free_peak_load == pytest.approx(run.free_peak_load, rel=0.02)
    assert run.free_peak_load == pytest.approx(run.max_lift, rel=0.05)


@pytest.mark.slow
def test_it_lasts_as_long_as_the_feedback(lqg, tmp_path):
    folder = shutil.copytree(lqg.folder, tmp_path / "run")
    case = CASE.updated({"mesh.file": shutil.copy(CASE.mesh.file, tmp_path)})
    assert sw.run(case, folder, **SIMULATE).verification == lqg.verification
    assert sw.run(case.updated({"control.limit": 0.2}), folder, until="gain").verification is None
    assert not (folder / "verification.csv").exists()


@pytest.mark.slow
def test_a_killed_verification_of_a_gain_goes_on_and_two_ranks_agree_with_one(tmp_path, many):
    case = sw.load_case(POST, {"actuators.1.lag": 0.1}, envelope=NOMINAL | {"reynolds": [90, 92]})
    sw.run(case, tmp_path / "one", **SIMULATE)
    folder = shutil.copytree(tmp_path / "one", tmp_path / "two")
    right = sw.verify(tmp_path / "one", **TRIALS)
    assert outcomes(right)[-2:] == [("corner", "stabilised"), ("corner", "steady elsewhere")]
    first = sorted(
        (tmp_path / "one").glob("stages/trials/*/*.npz"), key=lambda p: p.stat().st_mtime
    )
    with started([BIN / "stillwake", "verify", folder, *FLAGS]) as process:
        wait_for(folder / first[0].relative_to(tmp_path / "one"), process)
        kill(process)
    assert "trials from an earlier run" in stillwake("verify", folder, *FLAGS, "-n", many)
    found = sw.load_result(folder)
    assert outcomes(found) == outcomes(right)
    for ours, theirs in zip(found.verification.rows, right.verification.rows, strict=True):
        assert ours.input_energy == pytest.approx(theirs.input_energy, rel=1e-6)


@pytest.mark.slow
def test_a_user_s_controller_and_function_are_tried_too(lqg, tmp_path, monkeypatch):
    designed = sw.Study(CASE, lqg.folder).controller
    case = CASE.updated({"control.capture": "auto", "control.feedback": "state"}, envelope=NOMINAL)
    sw.run(case, tmp_path, controller=designed, **SIMULATE)
    with monkeypatch.context() as patch:
        keep_trials(patch, slice(2, 3))
        right = by_name(sw.verify(tmp_path, **TRIALS))["another phase"]
    assert right.periods == pytest.approx(by_name(lqg)["another phase"].periods)

    def idle(t, y):
        return [0, 0]

    with pytest.raises(sw.InputError, match="had no function"):
        sw.verify(tmp_path, controller=idle)
    sw.run(case.updated({"simulation.end": 1}), tmp_path, controller=idle, **SIMULATE)
    assert "was a Python function" in in_process("verify", tmp_path, status=2)
    result = sw.verify(tmp_path, controller=idle, **TRIALS)
    assert result.simulation and {outcome for _, outcome in outcomes(result)} == {"stalled"}


def test_a_gain_is_carried_to_the_finer_mesh(tmp_path, monkeypatch):
    keep_trials(monkeypatch, slice(-1, None))
    sw.run(sw.load_case(DUCT, {"control.capture": "off"}), tmp_path, until="gain")
    (row,) = sw.verify(tmp_path, span=False).verification.rows
    # Poiseuille flow is exact on both meshes.
    assert (row.trial, row.outcome) == ("finer mesh", "stabilised") and row.max_input > 0


def test_a_trial_that_cannot_be_computed_is_no_verdict(tmp_path, monkeypatch):
    keep_trials(monkeypatch, slice(-2, None))
    case = sw.load_case(DUCT, {"control.capture": "off"})
    unknowns = sw.run(case, tmp_path, until="mesh").sizes.velocity
    sw.run(case.updated({"limits.unknowns": 2 * unknowns}), tmp_path, until="gain")
    said = in_process("verify", tmp_path, "--no-span", status=1)
    assert "1 of 2 trials (not run: 1)" in said and "limits.unknowns" in said
    assert "cannot be set" in in_process("verify", tmp_path, "--set", "reynolds=5", status=2)
    assert "nominal 1" in in_process("verify", tmp_path, "--set=envelope.gain=[2,3]", status=2)
