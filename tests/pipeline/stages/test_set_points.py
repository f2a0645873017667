"""Integral action: a post's lift is held at a set-point, from developed shedding."""

import json
import shutil

import fmpy
import numpy as np
import pytest
import scipy.io
from commands import POST, in_process, stillwake
from compiled_controller import CompiledController
from fmpy.validation import validate_fmu
from fmu_instance import Unit

import stillwake as sw
from stillwake.reporting.verdict import headline

LIFT = 0.1
SENSORS = [*({"type": "velocity-y", "at": [x, 0]} for x in (1.5, 2.5)), {"type": "lift"}]
HOLD = {"control.feedback": "output", "control.set_points.lift": LIFT, "control.limit": 0.3}
# The lift feels the jets at once, so a filter that trusted it would need a shorter time step.
HOLD["control.sensor_weight"] = [1, 1, 100]


def holding(changes=None, **tables):
    return sw.load_case(POST, HOLD | (changes or {}), **{"sensors": SENSORS} | tables)


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    return sw.run(holding(), tmp_path_factory.mktemp("held") / "run", until="simulate")


def again(held, tmp_path, changes, **options):
    """In a copy of the folder, which keeps what the changes do not touch."""
    folder = shutil.copytree(held.folder, tmp_path / "again")
    return sw.run(holding(changes), folder, until="simulate", **options)


def series(result):
    return np.genfromtxt(result.folder / "timeseries.csv", delimiter=",", names=True)


def shedding(held):
    return sw.Study(held.folder / "case.toml", held.folder).simulation(phase=0.3)


@pytest.mark.slow
def test_the_lift_comes_to_rest_at_its_set_point(held):
    run, rows = held.simulation, series(held)
    assert run.verdict == "held at the set-point" and run.stabilised and run.strouhal
    assert abs(held.steady.lift - LIFT) > 0.08
    # The run ends at 1e-7 of the energy. With more time the offset falls on, as for the C code.
    np.testing.assert_allclose(rows["lift"][-60:], LIFT, atol=1e-3 * np.ptp(rows["lift"]))
    assert run.set_points.wanted == {"y3": LIFT} and not run.set_points.saturated
    assert run.set_points.reached["y3"] == pytest.approx(LIFT, rel=1e-3)
    assert run.set_points.inputs == pytest.approx([rows["u1"][-1], rows["u2"][-1]], rel=1e-2)
    assert "The flow is held at the set-point" in headline(held)


@pytest.mark.slow
def test_the_file_s_loop_has_no_offset_and_follows_at_the_integral_time(held):
    stored = scipy.io.loadmat(held.folder / "controller.mat")
    assert stored["set_points"].tolist() == [[3, LIFT]]
    T = held.controller.integral_time
    omegas = np.array([1e-3 / T])
    G = sw.frequency_response(sw.Study(held.folder / "case.toml", held.folder).system, omegas)[0]
    K = sw.StateSpace(*(stored[name] for name in "ABCD")).response(omegas)[0]
    # The offset that a slow wave in the set-point leaves falls with its frequency.
    assert 2e-4 < abs(np.linalg.inv(np.eye(3) - G @ K)[2, 2]) < 5e-3
    assert np.linalg.eigvals(stored["A"] - stored["W"] @ stored["C"]).real.max() < 0


@pytest.mark.slow
def test_the_file_holds_it_at_another_reynolds_number_behind_a_delay(held, tmp_path):
    changes = {"control.file": held.folder / "controller.mat", "control.delay": 0.1}
    case = sw.load_case(POST, changes, reynolds=105, sensors=SENSORS)
    for name, value, more in (("own", LIFT, {}), ("new", -0.05, {"control.set_points.y3": -0.05})):
        result = sw.run(case.updated(more), tmp_path / "run", until="simulate")
        assert result.simulation.verdict == "held at the set-point", name
        assert series(result)["lift"][-1] == pytest.approx(value, abs=3e-4)
    with pytest.raises(sw.InputError, match="your controller holds y3"):
        sw.run(case.updated({"control.set_points.y1": 0}), tmp_path / "run")


@pytest.mark.slow
def test_two_readings_are_held_while_the_inflow_changes(tmp_path):
    sensors = [*SENSORS, {"type": "drag"}]
    changes = {"control.set_points.drag": 2.0, "simulation.inflow": [[10, 1], [20, 0.98]]}
    changes["control.sensor_weight"] = [1, 1, 100, 100]
    result = sw.run(holding(changes, sensors=sensors), tmp_path / "run", until="simulate")
    assert result.simulation.verdict == "held at the set-point"
    last = series(result)[-1]
    # A sensor's coefficient keeps the case's speed, and those of the time series follow the inflow.
    assert [0.98**2 * last["lift"], 0.98**2 * last["drag"]] == pytest.approx([LIFT, 2], abs=3e-4)


@pytest.mark.slow
def test_a_set_point_past_the_limit_is_missed_by_name(held, tmp_path):
    result = again(held, tmp_path, {"control.set_points.lift": 2.0, "reynolds": 40})
    assert any("past control.limit" in text for text in result.warnings)
    run = result.simulation
    assert run.verdict == "set-point missed" and not run.stabilised
    assert run.set_points.saturated == ["u1", "u2"] and run.set_points.reached["y3"] < 1.9


@pytest.mark.slow
def test_noise_leaves_a_floor_and_a_short_run_is_still_decaying(held, tmp_path):
    run = again(held, tmp_path / "noisy", {"control.noise": 0.01}).simulation
    assert run.verdict == "held at a noise floor"
    assert run.set_points.reached["y3"] == pytest.approx(LIFT, abs=0.01)
    short = {"reynolds": 40, "simulation.switch_on": 0, "simulation.end": 20}
    assert again(held, tmp_path / "short", short).simulation.verdict == "decaying"


@pytest.mark.slow
def test_the_c_code_holds_it_in_single_precision_with_weak_actuators(held, tmp_path):
    assert "the verdict" not in in_process("export", held.folder, "-o", tmp_path)
    described = json.loads((tmp_path / "controller.json").read_text())["sensors"]
    assert [sensor.get("set_point") for sensor in described] == [None, None, LIFT]
    code, flow = CompiledController(tmp_path, single=True), shedding(held)
    while flow.t < 150:
        flow.step(0.8 * code(flow.steady_y + flow.y + [0.01, -0.02, 0]))
    assert flow.lift == pytest.approx(LIFT, abs=1e-5)


@pytest.mark.slow
def test_the_fmu_follows_a_new_set_point_without_windup(held, tmp_path):
    path = sw.export(held.folder, tmp_path, format="fmu") / "controller.fmu"
    assert validate_fmu(path) == []
    variables = {each.name: each for each in fmpy.read_model_description(path).modelVariables}
    assert variables["tare3"].variability == "tunable" and float(variables["tare3"].start) == LIFT
    flow = shedding(held)
    with Unit(fmpy.extract(path, tmp_path / "unit")) as unit:

        def ask(lift, duration):
            unit.fmu.setReal([variables["tare3"].valueReference], [lift])
            for _ in range(round(duration / flow.dt)):
                flow.step(unit.step(flow.steady_y + flow.y, flow.dt))

        ask(3.0, 300)
        assert np.abs(flow.u) == pytest.approx(0.3)
        # A bare integrator would take over a thousand units of time to come back.
        ask(-0.05, 100)
    assert flow.lift == pytest.approx(-0.05, abs=1e-3)


@pytest.mark.slow
def test_the_gym_s_policy_holds_it(held):
    env = sw.environment(held.folder / "case.toml", held.folder, periods=20)
    policy, (observation, _), over = env.policy(), env.reset(seed=0), False
    while not over:
        observation, _, _, over, info = env.step(policy(observation))
    assert info["lift"] == pytest.approx(LIFT, abs=1e-3)


@pytest.mark.slow
def test_verify_judges_by_the_state_of_rest(held):
    exact = {"reynolds": [90, 90], "delay": 0, "gain": [1, 1]}
    found = sw.verify(held.folder, envelope=exact, refine=False).verification
    assert found.passed == found.trials > 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pole", "verdict"), [(0, "held at the set-point"), (-1, "set-point missed")]
)
def test_a_controller_of_one_s_own_needs_an_integrator(tmp_path, pole, verdict):
    law = sw.Controller([[pole]], [[0, 0, 1]], [[0.02], [-0.02]], 0)
    case = holding({"reynolds": 40, "simulation.disturbance": 0.01})
    assert sw.run(case, tmp_path, controller=law, until="simulate").simulation.verdict == verdict


@pytest.mark.slow
def test_two_ranks_agree_with_one(tmp_path):
    case = holding({"simulation.switch_on": 0, "simulation.end": 4, "control.order": 8})
    one = sw.run(case, tmp_path / "one", until="simulate")
    stillwake("run", one.folder / "case.toml", "-o", tmp_path / "two", "--until=simulate", "-n", 2)
    two = sw.load_result(tmp_path / "two")
    assert two.controller.integral_time == pytest.approx(one.controller.integral_time, rel=1e-5)
    for name in ("energy", "lift", "u1"):
        np.testing.assert_allclose(series(two)[name], series(one)[name], atol=1e-6)


@pytest.mark.parametrize(
    ("set_points", "words"),
    [
        ({"y4": 0}, r"set_points.y4.*y3 \(lift\)"),
        ({"velocity-y": 0}, "2 sensors have that type"),
        ({"y3": 0, "Lift": 1}, "y3 has a set-point already"),
        (0.1, "give each value its sensor's name"),
        ({"y1": True}, "a number is needed"),
    ],
)
def test_a_set_point_names_one_sensor(set_points, words):
    with pytest.raises(sw.InputError, match=words):
        sw.load_case(POST, {"control.set_points": set_points}, sensors=SENSORS)


@pytest.mark.parametrize("rows", [[1, 0.1], [[0, 1]], [[1.5, 1]], [[1, 1], [1, 2]], [[1, np.nan]]])
def test_a_controller_s_set_points_are_checked(rows):
    with pytest.raises(sw.InputError, match=r"row \[number, reading\]"):
        sw.Controller([[0]], [[1, 0]], [[1]], 0, set_points=rows)


@pytest.mark.slow
def test_what_cannot_hold_them_is_refused_by_name(tmp_path):
    noise = [{"type": "body-force", "at": [-1, 0], "radius": 0.5, "direction": [0, 1]}]
    for words, changes in {
        "3 readings are to be held": {"control.set_points.y1": 0, "control.set_points.y2": 0},
        "a robust controller has no gain": {"control.feedback": "robust"},
        "part of the LQG design": {"control.feedback": "state"},
        "gain scheduling": {"control.capture": "always"},
        "moves y1 and y3 independently.*s = 0": {
            "sensors.1": {"type": "lift", "boundary": "Post"},
            "control.set_points": {"y1": 0, "y3": 0},
            "control.set_points.lift": "none",
        },
        'integral_time = 0.01 the loop is unstable.*"auto"': {
            "control.integral_time": 0.01,
            "control.delay": 0.5,
        },
        "noise drives it": {"reynolds": 30, "disturbances": noise},
    }.items():
        with pytest.raises(sw.StillwakeError, match=words):
            sw.run(holding(changes), tmp_path / "run", until="controller")
    with pytest.raises(sw.InputError, match="a controller function is not told"):
        sw.run(holding(), tmp_path / "run", controller=lambda t, y: [0, 0])
    with pytest.raises(sw.InputError, match="place stage moves the sensors"):
        sw.run(holding(), tmp_path / "run", until="place")
    with pytest.raises(sw.InputError, match="A schedule has no integral action"):
        sw.schedule(holding(), (80, 100), output=tmp_path / "schedule")
