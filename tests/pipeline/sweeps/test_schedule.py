"""`schedule`, and the runs that take its result."""

import itertools
import json
import math
import shutil

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from commands import DUCT, POST, ROOT, in_process, stillwake
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.stages.nonlinear.closed_loop import base_law
from stillwake.store.schedule_result import ScheduleCheck
from stillwake.store.schedules import StoredSchedule, fixed_parts
from stillwake.sweeps.schedules.bisection import NARROWEST, bisect, middle, widest_held


@given(st.floats(0.02, 1), st.floats(45, 200), st.integers(2, 40))
def test_bisection_covers_the_range_and_keeps_only_what_holds(widest, wall, most):
    """Intervals hold up to a width in log Re, and no design exists above the wall."""

    def examine(intervals):
        return [
            ScheduleCheck(
                low=a, high=b, reynolds=middle(a, b), holds=b <= wall and math.log(b / a) <= widest
            )
            for a, b in intervals
        ]

    checks = bisect((50.0, 130.0), most, examine, lambda number: number <= wall)
    assert [c.low for c in checks] + [130] == [50] + [c.high for c in checks]
    assert len(checks) < most
    held = widest_held(checks)
    assert all(check.holds for check in examine(itertools.pairwise(held)))
    if len(checks) + 1 < most and wall > 50 * NARROWEST:
        assert held[0] == 50 and held[-1] * NARROWEST >= min(wall, 130)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--re 20", "LOW:HIGH"),
        ("--re 20:30:5", "LOW:HIGH"),
        ("--re 30:20", "lower end first"),
        ("--re 20:20", "is empty"),
        ("--re 0:20", "reynolds"),
        ("--re 20:nan", "reynolds"),
        ("--re 20:30 --keep 90", "between 0 and 1"),
        ("--re 20:30 --max-points 900", "limits.sweep_points"),
        ("--re 20:30 --set control.feedback=none", '"state" or "output"'),
        ("--re 20:30 --set control.gain_file=other", "Drop control.gain_file"),
    ],
)
def test_bad_input_is_refused_before_a_folder_is_made(arguments, message, tmp_path):
    output = in_process("schedule", DUCT, *arguments.split(), "-o", tmp_path / "s", status=2)
    assert message in output
    assert not (tmp_path / "s").exists()


@pytest.mark.slow
def test_designs_that_fail_are_named_and_leave_no_schedule(tmp_path):
    options = "--re", "20:30", "--set", "control.max_dimension=4", "-o", tmp_path
    output = in_process("schedule", DUCT, *options, status=1)
    assert "warning: Re 30: " in output and "No schedule was written" in output
    assert "There is no design at Re 20." in (tmp_path / "report.html").read_text()
    assert not (tmp_path / "schedule.npz").exists()


@pytest.fixture(scope="module")
def gains(tmp_path_factory):
    return sw.schedule(POST, (70, 130), keep=0.982, output=tmp_path_factory.mktemp("gains"))


def under(schedule, reynolds, changes=None, case=POST):
    keys = {"control.schedule": schedule.folder} | (changes or {})
    return sw.load_case(case, keys, reynolds=reynolds)


@pytest.mark.slow
def test_a_check_is_that_of_a_dense_solve_and_of_a_run_there(gains, tmp_path):
    assert gains.succeeded and len(gains.design_reynolds) > 2
    check = gains.checks[0]
    folders = {design.reynolds: gains.folder / design.folder for design in gains.designs}
    lower, upper, own = (
        scipy.io.loadmat(folders[number] / "gain.mat")["K"]
        for number in (check.low, check.high, check.reynolds)
    )
    s = (check.reynolds - check.low) / (check.high - check.low)
    plant = scipy.io.loadmat(folders[check.reynolds] / "system.mat", spmatrix=False)
    Q = scipy.linalg.null_space(plant["G"].toarray().T)

    def decays(K):
        A = Q.T @ (plant["A"] @ Q - plant["B"] @ K @ Q)
        values = np.linalg.eigvals(np.linalg.solve(Q.T @ plant["M"] @ Q, A))
        return -np.array([values.real.max(), values[values.imag > 1e-6].real.max()])

    blended = decays((1 - s) * lower + s * upper)
    assert check.kept == pytest.approx(min(blended / decays(own)), rel=1e-5)
    result = sw.run(under(gains, check.reynolds), tmp_path, until="gain")
    assert -result.closed_loop[0].real == pytest.approx(blended[0], rel=1e-5)
    assert result.riccati is None


@pytest.mark.slow
def test_a_missed_schedule_holds_only_its_good_part_and_goes_on(gains, tmp_path):
    folder = shutil.copytree(gains.folder, tmp_path / "copy")
    records = {path: path.stat().st_mtime_ns for path in folder.glob("re*/stages/*.npz")}
    command = "schedule", POST, "--re", "70:130", "--keep", 0.982, "-o", folder

    output = in_process(*command, "--max-points", 2, status=1)
    assert "No schedule was written" in output and not (folder / "schedule.npz").exists()

    output = in_process(*command, "--max-points", len(gains.design_reynolds) - 1, status=1)
    held = json.loads((folder / "summary.json").read_text())["design_reynolds"]
    assert f"holds only from Re {held[0]:g} to {held[-1]:g}" in output
    assert "holds only" in (folder / "report.html").read_text()
    assert np.load(folder / "schedule.npz")["reynolds"].tolist() == held != gains.design_reynolds

    assert "The schedule holds from Re 70 to 130" in in_process(*command)
    assert (folder / "schedule.npz").read_bytes() == (gains.folder / "schedule.npz").read_bytes()
    assert {path: path.stat().st_mtime_ns for path in records} == records
    in_process("report", folder)


@pytest.mark.slow
def test_what_a_schedule_was_not_made_for_is_refused(gains, tmp_path):
    (tmp_path / "text.npz").write_text("no arrays")
    for changes, message in [
        ({"reynolds": 131}, "holds from Re 70 to 130, and the case has Re 131"),
        ({"simulation.inflow": [[5, 1.5], [9, 1]]}, "takes the flow to Re 135"),
        ({"simulation.inflow": [[5, 0.5]]}, "takes the flow to Re 45"),
        ({"actuators.1.angles": [45, 100]}, r"in \[\[actuators\]\]"),
        ({"flow.speed": 2}, "in flow.speed"),
        ({"boundaries.Sides.type": "wall"}, r"in \[boundaries\]"),
        ({"mesh.refine": 1}, "on another mesh"),
        ({"control.feedback": "output"}, "need the whole state"),
        ({"control.gain_file": "other"}, "Keep one"),
        ({"control.schedule": tmp_path}, "there is no"),
        ({"control.schedule": tmp_path / "text.npz"}, "damaged"),
        ({"control.schedule": gains.folder / "re70" / "stages" / "gain.npz"}, "holds no schedule"),
    ]:
        with pytest.raises(sw.InputError, match=message):
            sw.run(under(gains, 90).updated(changes), tmp_path / "run", until="mesh")
    with pytest.raises(sw.InputError, match="own folder"):
        sw.run(under(gains, 90), gains.folder, overwrite=True)
    with pytest.raises(sw.InputError, match="the case has Re 140"):
        sw.sweep(under(gains, 90), [90, 140], output=tmp_path / "sweep")
    assert not (tmp_path / "sweep").exists()
    sw.run(under(gains, 90, {"sensors.1.at": [2, 0]}), tmp_path / "run", until="mesh")


@pytest.mark.slow
def test_the_flow_stays_still_while_its_speed_crosses_the_range_on_one_rank_and_two(
    gains, tmp_path
):
    changes = {"simulation.inflow": [[10, 1.8]], "simulation.switch_on": 0, "simulation.end": 30}
    changes |= {"simulation.disturbance": 0.02, "simulation.dt": 0.05}
    result = sw.run(under(gains, 70, changes), tmp_path / "one", until="simulate", skip="reduce")
    series = result.timeseries()
    assert series["energy"][-1] < 1e-4 * series["energy"].max()
    case = tmp_path / "one" / "case.toml"
    stillwake("run", case, "--until=simulate", "--skip=reduce", "-n", 2, "-o", tmp_path / "two")
    shared = sw.load_result(tmp_path / "two").timeseries()
    assert shared["energy"] == pytest.approx(series["energy"], rel=1e-4, abs=1e-10)


def law_of(case, folder):
    run = sw.Study(case, folder)._run
    with run.open():
        return base_law(run)


@pytest.mark.slow
def test_a_gain_at_twice_the_speed_is_the_design_for_that_speed(tmp_path):
    force = {"type": "body-force", "at": [0.8, 0.5], "radius": 0.3, "direction": [0, 1]}
    slot = sw.load_case(DUCT).actuators[0]

    def devices(lag):
        return {"actuators": [slot, force | {"lag": lag}], "control.weights": "scaled"}

    found = sw.schedule(sw.load_case(DUCT, devices(0.2)), (20, 40), keep=0.1, output=tmp_path / "s")
    law = law_of(under(found, 20, devices(0.2), DUCT), tmp_path / "run")
    faster = sw.load_case(DUCT, devices(0.1) | {"flow.speed": 2}, reynolds=40)
    K = sw.Study(faster, tmp_path / "faster").gain
    assert np.abs(law.gain(2.0).Kt.T - K).max() < 1e-5 * np.abs(K).max()


MIXED = {
    "sensors": [
        {"type": "velocity-x", "at": [1.2, 0.5]},
        {"type": "pressure", "at": [1.2, 0.0]},
        {"type": "drag"},
    ],
    "control.feedback": "output",
    "control.weights": "scaled",
    "control.order": 4,
}


@pytest.fixture(scope="module")
def controllers(tmp_path_factory):
    case = sw.load_case(DUCT, MIXED)
    return sw.schedule(case, (20, 40), keep=0.5, output=tmp_path_factory.mktemp("controllers"))


@pytest.mark.slow
def test_a_controller_at_twice_the_speed_is_the_design_for_that_speed(controllers, tmp_path):
    law = law_of(under(controllers, 20, MIXED, DUCT), tmp_path / "run")
    faster = sw.Study(sw.load_case(DUCT, MIXED | {"flow.speed": 2}, reynolds=40), tmp_path / "fast")
    # The faster case has its own speed in the drag coefficient.
    in_our_units = np.array([1, 1, 4])
    right = faster.controller.response(6.0)[0] / in_our_units
    found = 2**law.input_powers * law.controllers[-1].response(3.0)[0] / 2**law.sensor_powers
    assert found == pytest.approx(right, rel=1e-4)
    assert law.tare(2.0) == pytest.approx(faster.simulation().steady_y * in_our_units, rel=1e-6)
    between = sw.Study(sw.load_case(DUCT, MIXED, reynolds=34), tmp_path / "between")
    assert law.tare(1.7) == pytest.approx(
        between.simulation().steady_y * 1.7**law.sensor_powers, rel=5e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("group_size", [1, 2])
def test_two_ranks_find_the_same_schedule(controllers, group_size, tmp_path):
    options = "--re", "20:40", "--keep", 0.5, "--group-size", group_size, "-n", 2, "-o", tmp_path
    stillwake("schedule", controllers.folder / "case.toml", *options)
    summary = json.loads((tmp_path / "summary.json").read_text())
    kept = [check.kept for check in controllers.checks]
    assert [check["kept"] for check in summary["checks"]] == pytest.approx(kept, rel=1e-4)
    ours, theirs = (np.load(f / "schedule.npz") for f in (controllers.folder, tmp_path))
    assert theirs["readings"] == pytest.approx(ours["readings"], rel=1e-6)


@pytest.mark.slow
def test_controllers_serve_another_mesh_and_verify(controllers, tmp_path):
    changes = MIXED | {"simulation.inflow": [[0.5, 1.5]], "simulation.end": 1}
    case = under(controllers, 25, changes, DUCT)
    with pytest.raises(sw.InputError, match=r"in \[\[sensors\]\]"):
        sw.run(case.updated({"sensors.1.at": [1.0, 0.5]}), tmp_path)
    finer = sw.run(case.updated({"mesh.refine": 1}), tmp_path / "finer", until="controller")
    assert finer.controller.order == 8 and finer.closed_loop[0].real < 0

    result = sw.run(case, tmp_path / "run", until="simulate", skip="reduce")
    assert any("but not the actuators' lag" in warning for warning in result.warnings)
    exact = {"reynolds": [25, 25], "delay": 0, "gain": [1, 1]}
    found = sw.verify(result.folder, envelope=exact, refine=False, span=False).verification
    assert found.passed == found.trials


STORED = ROOT / "tests" / "data" / "schedule" / "format-1.npz"
"""That of the fixture `controllers`, from when the format was new."""


def test_a_schedule_of_the_first_format_gives_the_loop_that_it_gave(tmp_path):
    case = sw.load_case(DUCT, MIXED | {"control.schedule": STORED}, reynolds=28.28)
    found = sw.run(case, tmp_path, until="controller").closed_loop
    assert found[:2] == pytest.approx([-2.30367, -3.54362 + 0.56971j], rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stillwake_format": 2}, "newer Stillwake"),
        ({"reynolds": [40, 20]}, "holds no schedule"),
        ({"reynolds": [20, 30, 40]}, "holds no schedule"),
        ({"made_for": "[1]"}, "holds no schedule"),
        ({"A1": np.full((4, 4), np.nan)}, "holds no schedule"),
        ({"B2": np.ones((4, 2)), "D2": np.zeros((1, 2))}, "holds no schedule"),
        ({"D1": np.ones((1, 3))}, "holds no schedule"),
        ({"readings": np.ones((3, 2))}, "holds no schedule"),
    ],
)
def test_a_changed_file_is_refused(changes, message, tmp_path):
    np.savez(tmp_path / "schedule.npz", **dict(np.load(STORED)) | changes)
    with pytest.raises(sw.InputError, match=message):
        sw.run(sw.load_case(DUCT, MIXED | {"control.schedule": tmp_path}), tmp_path / "run")


def test_a_flow_that_does_not_scale_refuses_a_changing_inflow():
    moving = {"boundaries.Walls": {"type": "moving-wall", "velocity": [0.1, 0]}}
    case = sw.load_case(DUCT, moving | {"simulation.inflow": [[1, 1.1]]})
    stored = StoredSchedule(np.array([20.0, 40.0]), fixed_parts(case, reads_sensors=False))
    stored.require_fit(case.updated({"simulation.inflow": None}))
    with pytest.raises(sw.InputError, match="the moving wall Walls"):
        stored.require_fit(case)
