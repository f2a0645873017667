"""Runs of flows with disturbances: a coarse step, and a duct that is small enough for the rest."""

import shutil

import numpy as np
import pytest
import scipy.io
from commands import DUCT, POST, in_process, stillwake
from stopped_runs import NOISE, NOISY, SIMULATE

import stillwake as sw


def noisy_duct(changes=None):
    return sw.load_case(DUCT, NOISY).updated(changes)


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    return sw.run(noisy_duct(), tmp_path_factory.mktemp("designed"), until="gain").folder


@pytest.fixture
def folder(designed, tmp_path):
    return shutil.copytree(designed, tmp_path / "run")


@pytest.mark.slow
def test_a_coarse_step_is_attenuated_as_predicted(tmp_path):
    keys = ["mesh.level=0", "simulation.end=450", "control.order=5"]
    keys += ["envelope.reynolds=[500, 500]", "envelope.delay=0", "envelope.gain=[1, 1]"]
    keys = [f"--set={key}" for key in keys]
    said = in_process("run", "step", *keys, "--skip=reduce", "-o", tmp_path)
    result = sw.load_result(tmp_path)
    run = result.simulation
    assert "The noise was attenuated" in said and run.verdict == "attenuated"
    assert result.controller.order <= 12 and result.riccati is None
    low, high = run.attenuation_interval
    assert 10 < low < run.predicted_attenuation < high < 3 * low
    for name in ("spectra", "energy_profile"):
        x, free, controlled = np.loadtxt(tmp_path / f"{name}.csv", delimiter=",", skiprows=1).T
        assert np.trapezoid(free, x) == pytest.approx(run.free_energy, rel=0.03)
        assert np.trapezoid(free / run.attenuation - controlled, x) < 0.1 * np.trapezoid(
            controlled, x
        )
    page = (tmp_path / "report.html").read_text()
    assert "Energy spectra" in page and "Energy along the flow" in page and "or damaged" not in page
    assert scipy.io.loadmat(tmp_path / "system.mat")["Bw"].shape == (result.sizes.velocity, 1)
    assert "verdict" not in in_process("export", tmp_path, "-o", tmp_path / "rig")
    assert "noise drives it" in in_process("verify", tmp_path, status=2)


@pytest.mark.parametrize(
    "feedback", ["state", *(pytest.param(f, marks=pytest.mark.slow) for f in ("output", "robust"))]
)
def test_each_feedback_attenuates_as_its_linear_loop_does(folder, feedback):
    changes = {"control.feedback": feedback, "simulation.end": 60, "control.delay": 0.05}
    if feedback != "state":
        changes["control.noise"] = 1e-3
    if feedback == "robust":
        changes |= {"control.order": 4, "envelope.gain": [1, 1], "envelope.delay": 0}
    run = sw.run(noisy_duct(changes), folder, **SIMULATE).simulation
    assert run.verdict == "attenuated" and not run.stabilised
    assert run.attenuation == pytest.approx(run.predicted_attenuation, rel=0.1)


@pytest.mark.slow
def test_a_run_that_goes_on_with_two_ranks_meets_the_noise_of_an_unbroken_one(tmp_path, many):
    jet = {"type": "slot", "boundary": "Walls", "between": [[0.3, 0], [0.9, 0]], "intensity": 1e-5}
    changes = {"control.feedback": "output", "control.noise": 1e-3, "control.seed": 5}
    case = noisy_duct(changes | {"disturbances": [NOISE, jet], "simulation.end": 24})
    whole = sw.run(case, tmp_path / "whole", **SIMULATE)
    sw.run(case.updated({"simulation.end": 20}), tmp_path / "cut", **SIMULATE)
    command = "run", tmp_path / "whole" / "case.toml", "--until=simulate", "--skip=reduce"
    assert "goes on from t = 20" in stillwake(*command, "-o", tmp_path / "cut", "-n", many)
    resumed = sw.load_result(tmp_path / "cut")
    for name in ("attenuation", "attenuation_interval", "predicted_attenuation", "free_rms"):
        assert getattr(resumed.simulation, name) == pytest.approx(getattr(whole.simulation, name))
    for name in ("timeseries.csv", "spectra.csv", "energy_profile.csv"):
        found, right = (
            np.loadtxt(r.folder / name, delimiter=",", skiprows=1) for r in (resumed, whole)
        )
        np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-11)


def free_energy(folder, intensity, dt, end):
    changes = {"disturbances.1.intensity": intensity, "simulation": {"dt": dt, "end": end}}
    case = noisy_duct(changes | {"objectives": [], "control": {"feedback": "none"}})
    result = sw.run(case, folder, **SIMULATE)
    assert result.simulation.verdict == "no feedback"
    assert not any("no effect" in text for text in result.warnings)
    return result.simulation.free_energy


def test_the_free_energy_follows_the_intensity(folder):
    weak, strong = (free_energy(folder, intensity, 0.1, 15) for intensity in (1e-6, 4e-6))
    assert strong == pytest.approx(4 * weak, rel=1e-3)


@pytest.mark.slow
def test_the_free_energy_does_not_follow_the_step(folder):
    coarse, fine = (free_energy(folder, 1e-6, dt, 150) for dt in (0.1, 0.04))
    assert fine == pytest.approx(coarse, rel=0.15)


def test_strong_noise_halves_the_step_until_it_holds_and_a_later_run_keeps_that(folder, capsys):
    changes = {"disturbances.1.intensity": 20, "simulation": {"end": 10}}
    case = noisy_duct(changes | {"objectives": [], "control": {"feedback": "none"}})
    first = sw.run(case, folder, verbose=True, **SIMULATE).simulation
    halvings = capsys.readouterr().out.count("Starting again with half of it")
    assert halvings > 1 and first.dt == 0.1 / 2**halvings
    (folder / "stages" / "simulate.npz").unlink()
    again = sw.run(case, folder, verbose=True, **SIMULATE).simulation
    assert "blew up" not in capsys.readouterr().out and again.free_energy == first.free_energy
    with pytest.raises(sw.ComputationError, match="blew up"):
        sw.run(case.updated({"simulation.dt": 0.1}), folder, **SIMULATE)


def test_a_feedback_that_does_nothing_is_not_called_attenuating(folder):
    case = noisy_duct({"simulation.end": 10})
    run = sw.run(case, folder, controller=lambda t, y: 0, **SIMULATE).simulation
    assert run.verdict == "not attenuated" and run.predicted_attenuation is None
    assert run.attenuation == pytest.approx(1)


def test_a_design_that_drowns_its_sensor_says_so(tmp_path):
    changes = {"control.feedback": "robust", "control.order": 3, "control.sensor_weight": 100}
    case = noisy_duct(changes | {"envelope.reynolds": [100, 100]})
    assert (
        "Multiply control.sensor_weight" in sw.run(case, tmp_path, until="controller").warnings[-1]
    )


@pytest.mark.slow
def test_an_unstable_flow_is_held_at_the_floor_of_its_disturbances(tmp_path):
    noise = {"type": "body-force", "at": [-1, 0.2], "radius": 0.3, "intensity": 1e-4}
    changes = {"simulation.switch_on": 0, "simulation.disturbance": 1e-2, "simulation.end": 300}
    run = sw.run(sw.load_case(POST, changes, disturbances=[noise]), tmp_path, **SIMULATE).simulation
    assert run.verdict == "held at a noise floor"


def test_an_episode_s_noise_follows_its_seed(folder):
    env = sw.environment(noisy_duct(), folder, periods=2)

    def rewards(seed, act=lambda y: [0.0]):
        y, _ = env.reset(seed=seed, options={"phase": 0})
        found = []
        for _ in range(150):
            y, reward, *_ = env.step(act(y))
            found.append(reward)
        return found

    free = rewards(1)
    assert free == rewards(1) != rewards(2)
    assert -2 < np.mean(free) < np.mean(rewards(1, env.policy())) < 0


@pytest.mark.slow
def test_places_are_chosen_against_the_disturbances(tmp_path):
    found = sw.place(noisy_duct(), tmp_path, aim="cost").placement
    assert found.after.h2_cost < found.before.h2_cost
    assert sw.load_case(tmp_path / "placed.toml").disturbances == noisy_duct().disturbances


def test_a_step_without_its_devices_stays_so_in_its_folder(tmp_path):
    case = sw.load_case("step", {"mesh.level": 0}, disturbances=[], objectives=[])
    sw.run(case, tmp_path, until="mesh")
    stored = sw.load_case(tmp_path / "case.toml")
    assert stored.disturbances == stored.objectives == ()


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("actuators.1.intensity=1", "under [[disturbances]]"),
        ('sensors.1={type="energy"}', "under [[objectives]]"),
        ("disturbances.1.intensity=0", "disturbances.1.intensity"),
        ("disturbances.1.at=[-5, -5]", "disturbances.1:"),
        ("objectives.1.box=[[-9, -1], [-8, -0.5]]", "holds no fluid"),
        ("objectives.1.modes=500", "objectives.1.modes"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, key, words):
    assert words in in_process("run", "step", "--level=0", f"--set={key}", "-o", tmp_path, status=2)
