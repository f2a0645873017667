"""Developed shedding that the steady law cannot still, on the coarsest `dfg`."""

import re
import shutil

import numpy as np
import pytest
import scipy.io
from commands import BIN, kill, started, stillwake, wait_for
from dense_reference import relative
from replay import replay

import stillwake as sw
from stillwake.reporting.verdict import headline

CASE = sw.load_case("dfg", {"mesh.level": 0})
COMMAND = ["run", "dfg", "--level", 0, "--skip", "reduce", "--until", "simulate"]


@pytest.fixture(scope="module")
def captured(tmp_path_factory):
    return sw.run(CASE, tmp_path_factory.mktemp("captured"), skip="reduce")


@pytest.fixture
def folder(captured, tmp_path):
    return shutil.copytree(captured.folder, tmp_path / "run")


def stamps(folder):
    return {path.stem: path.stat().st_mtime_ns for path in (folder / "stages").glob("*.npz")}


def test_the_replay_stills_what_the_steady_law_cannot(captured):
    run, series = captured.simulation, captured.timeseries()
    assert (captured.capture.steady_law_verdict, run.verdict) == ("not stabilised", "stabilised")
    assert series["energy"][-1] < 1e-6 * series["energy"][series["t"] <= run.switch_on][-1]
    inputs = np.array([series["u1"], series["u2"]])
    assert series["t"][0] == 0 and not inputs[:, series["t"] <= run.switch_on].any()
    assert np.abs(inputs).max() <= CASE.control.limit
    assert run.input_energy == pytest.approx(np.sum(inputs**2 * np.gradient(series["t"])), rel=1e-4)
    assert run.mean_drag_controlled == pytest.approx(captured.steady.drag, rel=1e-4)
    free = (series["t"] <= run.switch_on) & (series["t"] > run.switch_on - 0.1 / run.strouhal)
    assert run.mean_drag == pytest.approx(series["drag"][free].mean(), rel=1e-3)
    assert run.rms_lift == pytest.approx(np.ptp(series["lift"][free]) / 8**0.5, rel=2e-2)
    titles = re.findall(r"<h3>(.*?)</h3>", (captured.folder / "report.html").read_text())
    assert {"The bubble grows back", "The input&#39;s cost", "Energy", "Drag"} <= set(titles)


def test_the_step_grows_as_the_wake_dies_and_leaves_the_decay_as_it_was(captured, folder):
    series, run = captured.timeseries(), captured.simulation
    steps = np.diff(series["t"]) / run.dt
    assert np.allclose(steps[series["t"][1:] <= run.switch_on], 1) and steps[-1] > 1.99
    fixed = sw.run(
        CASE.updated({"simulation.end": run.end}), folder, until="simulate", skip="reduce"
    )
    assert fixed.simulation.steps == round(run.end / run.dt) > run.steps
    assert fixed.simulation.energy_final == pytest.approx(run.energy_final, rel=0.05)


def test_the_file_alone_stills_another_phase_at_another_viscosity(captured, tmp_path):
    path = captured.folder / "capture.mat"
    assert len(scipy.io.loadmat(path)["K"]) == captured.capture.laws
    flow = sw.Study(CASE.updated(reynolds=105), tmp_path).simulation(phase=0.7)
    assert flow.t == 0 and flow.energy > 0.9 * captured.simulation.energy_at_switch_on
    assert replay(path, flow, 50) <= 1e-6


def test_the_sensors_alone_do_it_with_sampling_and_noise(folder):
    changes = {"feedback": "output", "sample_time": 0.005, "noise": 1e-4, "sensor_weight": 0.01}
    case = CASE.updated({f"control.{key}": value for key, value in changes.items()})
    study = sw.Study(case.updated({"control.capture": "always", "control.order": 20}), folder)
    result = study.run("simulate", skip="reduce")
    assert result.simulation.stabilised and result.capture.steady_law_verdict == "not tried"
    u = result.timeseries()["u1"][1:]
    held = round(0.005 / result.simulation.dt)
    assert held > 1 and not np.ptp(u[: len(u) // held * held].reshape(-1, held), axis=1).any()
    assert replay(folder / "capture.mat", study.simulation(phase=0.5), 70) <= 1e-6


@pytest.mark.validation
def test_a_killed_design_goes_on_with_two_ranks(captured, folder):
    for name in ("simulate", "replay_checkpoint", "capture", "capture_checkpoint"):
        (folder / "stages" / f"{name}.npz").unlink()
    with started([BIN / "stillwake", *COMMAND, "-o", folder]) as process:
        wait_for(folder / "stages" / "capture_checkpoint.npz", process)
        kill(process)
    output = stillwake(*COMMAND, "-o", folder, "-n", 2)
    assert re.search(r"goes on from law [2-9]", output)
    found, right = (scipy.io.loadmat(f / "capture.mat") for f in (folder, captured.folder))
    assert np.allclose(found["starts"], right["starts"]) and relative(found["K"], right["K"]) < 1e-3
    found, right = (r.timeseries()["u1"][:2800] for r in (sw.load_result(folder), captured))
    assert right.any() and relative(found, right) < 1e-3
    assert sw.load_result(folder).simulation.stabilised


def test_a_second_run_does_nothing_and_a_lost_file_is_made_again(folder):
    before = stamps(folder)
    sw.run(CASE, folder, until="simulate", skip="reduce")
    assert stamps(folder) == before
    (folder / "capture.mat").unlink()
    assert sw.run(CASE, folder, until="simulate", skip="reduce").simulation.stabilised
    assert (folder / "capture.mat").exists() and stamps(folder)["shedding"] == before["shedding"]


def test_without_capture_the_steady_law_runs_to_its_end(captured, folder):
    result = sw.run(
        CASE.updated({"control.capture": "off"}), folder, until="simulate", skip="reduce"
    )
    assert result.capture is None and not (folder / "capture.mat").exists()
    run = result.simulation
    assert run.verdict == "not stabilised" and run.end - run.switch_on > 40 * 0.1 / run.strouhal


def test_a_design_that_gives_up_says_what_held_it(folder):
    result = sw.run(
        CASE.updated({"control.limit": 0.01, "control.capture": "always"}),
        folder,
        until="simulate",
        skip="reduce",
    )
    assert result.simulation.verdict == "not stabilised" and result.capture.held_by == "limit"
    assert "Raise control.limit" in headline(result) and 0.5 < result.capture.energy_reached <= 1


def test_a_flow_that_the_steady_law_stills_gets_no_sequence(tmp_path):
    """With an end time, one experiment runs from t = 0 and takes nothing over."""
    case = CASE.updated({"control.feedback": "output", "control.order": 12}, reynolds=65)
    result = sw.run(case, tmp_path, until="simulate", skip="reduce")
    assert result.simulation.stabilised and result.capture is None
    staged, end = result.timeseries(), result.simulation.switch_on + 0.5
    (tmp_path / "stages" / "checkpoint.npz").unlink()
    whole = sw.run(
        case.updated({"simulation.end": end}), tmp_path, until="simulate", skip="reduce"
    ).timeseries()
    assert whole["u1"].any() and np.array_equal(whole["u1"], staged["u1"][: len(whole["u1"])])


def test_a_stable_flow_is_called_that(tmp_path):
    study = sw.Study(CASE.updated(reynolds=20), tmp_path)
    result = study.run("simulate", skip="reduce")
    assert result.simulation.verdict == "stable without feedback"
    assert "stabilised" not in headline(result)
    with pytest.raises(sw.InputError, match="does not shed"):
        study.simulation(phase=0)


def test_a_floor_that_the_noise_sets_is_named(tmp_path):
    changes = {"control.feedback": "output", "control.order": 12, "simulation.switch_on": 0}
    floors = []
    for noise in (0.01, 0.02):
        case = CASE.updated(
            changes | {"control.noise": noise, "simulation.end": 8, "simulation.dt": 0.008},
            reynolds=65,
        )
        result = sw.run(case, tmp_path, until="simulate", skip="reduce")
        assert result.simulation.verdict == "held at a noise floor"
        assert f"{result.simulation.noise_floor:.2g}" in headline(result)
        floors.append(result.simulation.noise_floor)
    assert floors[1] / floors[0] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("change", [{"control.feedback": "none"}, {"simulation.switch_on": 0}])
def test_a_capture_that_cannot_happen_is_refused(tmp_path, change):
    with pytest.raises(sw.InputError, match='control.capture = "always"'):
        sw.run(CASE.updated(change | {"control.capture": "always"}), tmp_path)


def test_a_sweep_captures_at_its_points(captured, tmp_path):
    """The point finds its laws designed, and goes on from there."""
    point = shutil.copytree(captured.folder, tmp_path / "re100")
    for name in ("simulate", "replay_checkpoint", "capture"):
        (point / "stages" / f"{name}.npz").unlink()
    (point / "capture.mat").unlink()
    found = sw.sweep(CASE, [100], until="simulate", skip="reduce", output=tmp_path)
    assert found.points[0].stabilised and (point / "capture.mat").exists()
