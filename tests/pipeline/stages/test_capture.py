"""Gain schedules: on the smallest wake, and on the coarsest `dfg`, where one law alone fails."""

import re
import shutil

import numpy as np
import pytest
import scipy.io
from commands import BIN, POST, kill, started, stillwake, wait_for
from dense_reference import relative
from replay import replay
from stopped_runs import SIMULATE, reports

import stillwake as sw
from stillwake.reporting.verdict import headline

DFG = sw.load_case("dfg", {"mesh.level": 0})
DELAY = 0.5
CASE = sw.load_case(POST, {"control.capture": "always", "control.delay": DELAY})
KEYS = "--set=control.capture=always", f"--set=control.delay={DELAY}"
COMMAND = "run", POST, *KEYS, "--until=simulate", "--skip=reduce"


@pytest.fixture(scope="module")
def dfg(tmp_path_factory):
    return sw.run(DFG, tmp_path_factory.mktemp("dfg"), skip="reduce")


@pytest.fixture
def dfg_folder(dfg, tmp_path):
    return shutil.copytree(dfg.folder, tmp_path / "run")


@pytest.fixture(scope="module")
def captured(tmp_path_factory):
    return sw.run(CASE, tmp_path_factory.mktemp("captured"), **SIMULATE)


@pytest.fixture
def folder(captured, tmp_path):
    return shutil.copytree(captured.folder, tmp_path / "run")


def forget(folder, *records):
    for name in ("simulate", "replay_checkpoint", "capture", *records):
        (folder / "stages" / f"{name}.npz").unlink()


def stamps(folder):
    return {path.stem: path.stat().st_mtime_ns for path in (folder / "stages").glob("*.npz")}


@pytest.mark.slow
def test_the_replay_stills_what_the_steady_law_cannot(dfg):
    run, series = dfg.simulation, dfg.timeseries()
    assert (dfg.capture.steady_law_verdict, run.verdict) == ("not stabilised", "stabilised")
    assert series["energy"][-1] < 1e-6 * series["energy"][series["t"] <= run.switch_on][-1]
    inputs = np.array([series["u1"], series["u2"]])
    assert series["t"][0] == 0 and not inputs[:, series["t"] <= run.switch_on].any()
    assert np.abs(inputs).max() <= DFG.control.limit
    assert run.input_energy == pytest.approx(np.sum(inputs**2 * np.gradient(series["t"])), rel=1e-4)
    assert run.mean_drag_controlled == pytest.approx(dfg.steady.drag, rel=1e-4)
    free = (series["t"] <= run.switch_on) & (series["t"] > run.switch_on - 0.1 / run.strouhal)
    assert run.mean_drag == pytest.approx(series["drag"][free].mean(), rel=1e-3)
    assert run.rms_lift == pytest.approx(np.ptp(series["lift"][free]) / 8**0.5, rel=2e-2)
    titles = re.findall(r"<h3>(.*?)</h3>", (dfg.folder / "report.html").read_text())
    assert {"The bubble grows back", "The input&#39;s cost", "Energy", "Drag"} <= set(titles)


@pytest.mark.slow
def test_the_step_grows_as_the_wake_dies_and_leaves_the_decay_as_it_was(dfg, dfg_folder):
    series, run = dfg.timeseries(), dfg.simulation
    steps = np.diff(series["t"]) / run.dt
    assert np.allclose(steps[series["t"][1:] <= run.switch_on], 1) and steps[-1] > 1.99
    fixed = sw.run(DFG.updated({"simulation.end": run.end}), dfg_folder, **SIMULATE)
    assert fixed.simulation.steps == round(run.end / run.dt) > run.steps
    assert fixed.simulation.energy_final == pytest.approx(run.energy_final, rel=0.05)


@pytest.mark.slow
def test_the_file_alone_stills_another_phase_at_another_viscosity(dfg, tmp_path):
    path = dfg.folder / "capture.mat"
    assert len(scipy.io.loadmat(path)["K"]) == dfg.capture.laws
    flow = sw.Study(DFG.updated(reynolds=105), tmp_path).simulation(phase=0.7)
    assert flow.t == 0 and flow.energy > 0.9 * dfg.simulation.energy_at_switch_on
    assert replay(path, flow, 50) <= 1e-6


@pytest.mark.slow
def test_the_sensors_alone_do_it_with_sampling_and_noise(dfg_folder):
    changes = {"feedback": "output", "sample_time": 0.005, "noise": 1e-4, "sensor_weight": 0.01}
    case = DFG.updated({f"control.{key}": value for key, value in changes.items()})
    study = sw.Study(case.updated({"control.capture": "always", "control.order": 20}), dfg_folder)
    result = study.run("simulate", skip="reduce")
    assert result.simulation.stabilised and result.capture.steady_law_verdict == "not tried"
    u = result.timeseries()["u1"][1:]
    held = round(0.005 / result.simulation.dt)
    assert held > 1 and not np.ptp(u[: len(u) // held * held].reshape(-1, held), axis=1).any()
    assert replay(dfg_folder / "capture.mat", study.simulation(phase=0.5), 70) <= 1e-6


def assert_goes_on_with_two_ranks(captured, folder, many):
    assert re.search(r"goes on from law [2-9]", stillwake(*COMMAND, "-o", folder, "-n", many))
    found, right = (scipy.io.loadmat(f / "capture.mat") for f in (folder, captured.folder))
    assert np.allclose(found["starts"], right["starts"]) and relative(found["K"], right["K"]) < 1e-3
    assert found["delay"] == DELAY
    found, right = (r.timeseries()["u1"][:1500] for r in (sw.load_result(folder), captured))
    assert right.any() and relative(found, right) < 1e-3
    assert sw.load_result(folder).simulation.stabilised and captured.simulation.stabilised


@pytest.mark.slow
def test_a_stopped_design_with_a_delay_goes_on_with_two_ranks(captured, folder, many):
    forget(folder, "capture_checkpoint")
    with reports("capture: law 2"):
        sw.run(CASE, folder, **SIMULATE)
    assert_goes_on_with_two_ranks(captured, folder, many)


@pytest.mark.slow
def test_a_killed_design_goes_on_with_two_ranks(captured, folder, many):
    forget(folder, "capture_checkpoint")
    with started([BIN / "stillwake", *COMMAND, "-o", folder]) as process:
        wait_for(folder / "stages" / "capture_checkpoint.npz", process)
        kill(process)
    assert_goes_on_with_two_ranks(captured, folder, many)


def test_a_second_run_does_nothing_and_a_lost_file_is_made_again(folder):
    before = stamps(folder)
    sw.run(CASE, folder, **SIMULATE)
    assert stamps(folder) == before
    (folder / "capture.mat").unlink()
    assert sw.run(CASE, folder, **SIMULATE).simulation.stabilised
    assert (folder / "capture.mat").exists() and stamps(folder)["shedding"] == before["shedding"]


@pytest.mark.slow
def test_without_capture_the_steady_law_runs_to_its_end(dfg, dfg_folder):
    result = sw.run(DFG.updated({"control.capture": "off"}), dfg_folder, **SIMULATE)
    assert result.capture is None and not (dfg_folder / "capture.mat").exists()
    run = result.simulation
    assert run.verdict == "not stabilised" and run.end - run.switch_on > 40 * 0.1 / run.strouhal


@pytest.mark.slow
def test_a_design_that_gives_up_says_what_held_it(folder):
    result = sw.run(
        CASE.updated({"control.limit": 0.0002}),
        folder,
        **SIMULATE,
    )
    assert result.simulation.verdict == "not stabilised" and result.capture.held_by == "limit"
    assert "Raise control.limit" in headline(result) and 0.5 < result.capture.energy_reached <= 1


def test_a_flow_that_the_steady_law_stills_gets_no_sequence(folder):
    """With an end time, one experiment runs from t = 0 and takes nothing over."""
    case = sw.load_case(POST, {"control.feedback": "output", "control.order": 12})
    result = sw.run(case, folder, **SIMULATE)
    assert result.simulation.stabilised and result.capture is None
    staged, end = result.timeseries(), result.simulation.switch_on + 10
    (folder / "stages" / "checkpoint.npz").unlink()
    whole = sw.run(case.updated({"simulation.end": end}), folder, **SIMULATE).timeseries()
    assert whole["u1"].any() and np.array_equal(whole["u1"], staged["u1"][: len(whole["u1"])])


def test_a_stable_flow_is_called_that(tmp_path):
    study = sw.Study(sw.load_case(POST, reynolds=20), tmp_path)
    result = study.run("simulate", skip="reduce")
    assert result.simulation.verdict == "stable without feedback"
    assert "stabilised" not in headline(result)
    with pytest.raises(sw.InputError, match="does not shed"):
        study.simulation(phase=0)


@pytest.mark.slow
def test_a_floor_that_the_noise_sets_is_named(tmp_path):
    changes = {"control.feedback": "output", "control.order": 12, "simulation.switch_on": 0}
    changes["simulation.disturbance"] = 1e-3
    floors = []
    for noise in (0.01, 0.02):
        case = sw.load_case(POST, changes | {"control.noise": noise, "simulation.end": 150})
        result = sw.run(case, tmp_path, **SIMULATE)
        assert result.simulation.verdict == "held at a noise floor"
        assert f"{result.simulation.noise_floor:.2g}" in headline(result)
        floors.append(result.simulation.noise_floor)
    assert floors[1] / floors[0] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("change", [{"control.feedback": "none"}, {"simulation.switch_on": 0}])
def test_a_capture_that_cannot_happen_is_refused(tmp_path, change):
    with pytest.raises(sw.InputError, match='control.capture = "always"'):
        sw.run(CASE.updated(change), tmp_path)


def test_a_sweep_captures_at_its_points(captured, tmp_path):
    """The point finds its laws designed, and goes on from there."""
    point = shutil.copytree(captured.folder, tmp_path / "re90")
    forget(point)
    (point / "capture.mat").unlink()
    found = sw.sweep(CASE, [90], **SIMULATE, output=tmp_path)
    assert found.points[0].stabilised and (point / "capture.mat").exists()
