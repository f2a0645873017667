"""`simulation.inflow` in runs, scripts and the gym."""

import json
import shutil

import numpy as np
import pytest
from changing_inflows import GUSTY, all_figures
from commands import DUCT, POST, SUPPORT, in_process, python
from stopped_runs import NOISY, SIMULATE, assert_same_records

import stillwake as sw
from stillwake.reporting.verdict import headline

RISING = {"simulation.inflow": [[20, 1], [35, 1.3]], "control.capture": "off"}


@pytest.fixture(scope="module")
def post(tmp_path_factory):
    """A folder with the gain and the shedding."""
    folder = tmp_path_factory.mktemp("post")
    for stage in ("gain", "shedding"):
        sw.run(sw.load_case(POST), folder, until=stage)
    return folder


@pytest.fixture
def folder(post, tmp_path):
    return shutil.copytree(post, tmp_path / "run")


@pytest.mark.parametrize(
    ("pairs", "cause"),
    [
        ([1, 2], "pairs of a time and a factor"),
        ([[0, 2]], "factor at t = 0 is 1"),
        ([[5, 1], [5, 2]], "short ramp"),
        ([[5, 100]], "between 0.05 and 20"),
        ([[-1, 1]], "greater than or equal to 0"),
        ([[1, float("nan")]], "finite"),
    ],
)
def test_a_bad_table_is_refused(pairs, cause):
    with pytest.raises(sw.InputError, match=f"simulation.inflow.*{cause}"):
        sw.load_case(DUCT, {"simulation.inflow": pairs})


@pytest.mark.slow
def test_a_stable_flow_is_followed_until_its_inflow_has_done_changing(tmp_path):
    case = sw.load_case(DUCT, {"simulation": {"inflow": np.array([[9, 1], [10, 0.5]])}})
    result = sw.run(case, tmp_path, **SIMULATE)
    run, series = result.simulation, result.timeseries()
    assert series["energy"][series["t"] < 9][-1] < 1e-7 * series["energy"][0]
    assert run.verdict == "stable without feedback" and run.end > 10 and run.inflow.at_end == 0.5
    assert series["inflow"] == pytest.approx(np.interp(series["t"], [9, 10], [1, 0.5]))
    assert sw.load_case(tmp_path / "case.toml").simulation == case.simulation
    early = sw.run(case.updated({"simulation.end": 8, "simulation.dt": 0.5}), tmp_path, **SIMULATE)
    assert early.simulation.verdict == "inflow still changing" and not early.simulation.stabilised
    assert "does not resolve it" in " ".join(early.warnings)


def test_a_flow_that_noise_drives_has_no_attenuation_under_it(tmp_path):
    case = sw.load_case(DUCT, NOISY)
    case = case.updated({"simulation.inflow": [[1, 2]], "control.feedback": "none"})
    with pytest.raises(sw.InputError, match="a mean over a long time at one speed"):
        sw.run(case, tmp_path, **SIMULATE)
    flow = sw.Study(case, tmp_path).simulation()
    flow.step()
    assert flow.inflow == 1.05 and flow.seed is not None


@pytest.mark.slow
def test_a_gain_settles_the_wake_on_the_base_flow_of_the_last_speed(folder, tmp_path):
    case = sw.load_case(POST, RISING | {"simulation.dt": "auto", "simulation.switch_on": 10})
    result = sw.run(case, folder, skip="reduce")
    run, series = result.simulation, result.timeseries()
    faster = sw.run(sw.load_case(POST, reynolds=1.3 * 90), tmp_path / "faster", until="steady")
    assert run.verdict == "stabilised" and run.end > run.switch_on + 35
    assert series["drag"][-1] == pytest.approx(faster.steady.drag, rel=1e-4)
    assert np.diff(series["t"]).max() > 1.9 * run.dt
    page = (folder / "report.html").read_text()
    assert "ended at Re 117" in page and "speed over time" in page
    assert "simulate    kept" in in_process(
        "run", folder / "case.toml", "-o", folder, "--skip=reduce"
    )


@pytest.mark.slow
def test_a_free_wake_ends_with_the_strouhal_number_of_the_last_speed(folder, tmp_path):
    free = {"control.feedback": "none", "simulation.dt": 0.04}
    rising = {"simulation.inflow": [[10, 1.25]], "simulation.switch_on": 0}
    found = sw.run(sw.load_case(POST, free | rising), folder, **SIMULATE).simulation
    alike = sw.load_case(POST, free | {"simulation.dt": 0.05}, reynolds=1.25 * 90)
    right = sw.run(alike, tmp_path / "faster", **SIMULATE).simulation
    for name in ("strouhal", "mean_drag", "rms_lift"):
        assert getattr(found, name) == pytest.approx(getattr(right, name), rel=3e-3)


@pytest.mark.slow
def test_a_controller_reads_the_drift_of_the_base_flow_as_a_rig_would(folder):
    case = sw.load_case(POST, RISING | {"control.feedback": "output"})
    case = case.updated({"simulation.inflow": [[20, 1], [25, 1.05]]})
    result = sw.run(case, folder, **SIMULATE)
    assert result.simulation.verdict == "steady elsewhere" and "may take" in headline(result)
    faster = sw.Study(sw.load_case(POST, reynolds=1.05 * 90), folder.with_name("faster"))
    study, series = sw.Study(case, folder), result.timeseries()
    drift = 1.05 * faster.simulation().steady_y - study.simulation().steady_y
    y, u = (np.array([series[f"{name}{n}"][-1] for n in (1, 2)]) for name in "yu")
    assert u == pytest.approx(study.controller.response(0.0)[0].real @ (y + drift), rel=1e-4)


@pytest.mark.slow
def test_a_mode_that_the_new_speed_makes_unstable_is_not_missed(tmp_path):
    """The channel's mesh is symmetric, so the ramp itself excites no shedding."""
    keys = {"mesh.level": 0, "control.feedback": "none", "simulation.disturbance": 1e-12}
    case = sw.load_case("channel", keys | {"simulation.inflow": [[1, 3]]}, reynolds=150)
    assert sw.run(case, tmp_path, **SIMULATE).simulation.strouhal > 0


@pytest.mark.slow
def test_a_run_goes_on_from_the_middle_of_a_ramp_on_any_number_of_ranks(folder, tmp_path, many):
    (two := tmp_path / "two").mkdir()
    for each in (tmp_path, two):
        shutil.copytree(folder, each / "post")
    found = all_figures(tmp_path)
    sw.run(sw.load_case(POST, GUSTY), folder, **SIMULATE)
    assert_same_records(tmp_path / "post", folder, "simulate")
    python(SUPPORT / "changing_inflows.py", two, ranks=many)
    np.testing.assert_allclose(json.loads((two / "found.json").read_text()), found, 1e-6, 1e-9)


@pytest.mark.slow
def test_each_episode_of_the_gym_is_the_flow_of_a_script(folder):
    case = sw.load_case(POST, RISING | {"simulation.inflow": [[2, 1.4]]})
    env = sw.environment(case, folder, sample_time=0.08)
    flow = sw.Study(case, folder).simulation(phase=0)
    env.reset(options={"phase": 0})
    flow.restore(**env.simulation.state())
    first = flow.steady_y
    for _ in range(20):
        flow.step([0.1, 0])
    for _ in range(2):
        assert env.reset(options={"phase": 0})[1]["inflow"] == 1
        for _ in range(20):
            seen, _, _, _, info = env.step([0.1, 0])
        assert (info["inflow"], info["energy"]) == pytest.approx((1.32, flow.energy))
        assert seen == pytest.approx(flow.steady_y + flow.y - first, rel=1e-5)
    policy = env.policy()
    for _ in range(500):
        seen, _, _, _, info = env.step(policy(seen))
    assert info["energy"] < 1e-4 * flow.energy
