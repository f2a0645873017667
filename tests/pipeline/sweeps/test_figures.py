"""The columns of a sweep's table, against the time series and dense algebra."""

import csv
import re
import shutil

import numpy as np
import pytest
import scipy.io
import scipy.optimize
from commands import DUCT, POST, in_process, stillwake, summary
from dense_reference import Dense, matrices_of

import stillwake as sw

pytestmark = pytest.mark.slow


def rows(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("stillwake.sweeps.overview.report", lambda *_: None)


def fitted_shedding(series, end):
    """The Strouhal number, rms lift and mean drag of a Fourier series through the last cycles."""
    last = (series["t"] > end - 15) & (series["t"] <= end)
    t, forces = series["t"][last], np.column_stack([series["lift"][last], series["drag"][last]])

    def fit(frequency):
        angles = 2 * np.pi * frequency * np.outer(t, [1, 2, 3])
        return np.linalg.lstsq(np.column_stack([t**0, np.sin(angles), np.cos(angles)]), forces)

    frequency = scipy.optimize.minimize_scalar(lambda f: fit(f)[1][0], bounds=(0.17, 0.23)).x
    lift, drag = fit(frequency)[0].T
    return frequency, np.sqrt(np.sum(lift[1:] ** 2) / 2), drag[0]


def test_the_table_tells_the_free_flow_from_the_controlled_one(tmp_path):
    over = {"control.feedback": ["none", "state"]}
    found = sw.sweep(POST, [30, 90], over=over, until="simulate", skip="reduce", output=tmp_path)
    calm, free, _, held = found.points
    assert (calm.strouhal, calm.rms_lift, calm.mean_drag) == (None, 0, calm.drag)
    assert (free.mean_drag_controlled, free.input_energy, free.input_cost) == (None, None, None)
    for point in free, held:
        result = sw.load_result(tmp_path / point.folder)
        series = result.timeseries()
        strouhal, lift, drag = fitted_shedding(
            series, result.simulation.switch_on or series["t"][-1]
        )
        assert point.strouhal == pytest.approx(strouhal, rel=2e-3)
        assert point.rms_lift == pytest.approx(lift, rel=2e-2)
        assert point.mean_drag == pytest.approx(drag, rel=5e-4)
    assert held.mean_drag_controlled == pytest.approx(held.drag, rel=1e-5)
    assert held.rms_lift_controlled < 0.01 * held.rms_lift and held.strouhal_controlled is None
    squares = series["u1"] ** 2 + series["u2"] ** 2
    assert held.input_energy == pytest.approx(squares[1:] @ np.diff(series["t"]), rel=1e-3)
    assert float(rows(tmp_path)[3]["mean_drag_controlled"]) == held.mean_drag_controlled


def dense_loop(case, folder):
    system = sw.Study(case, folder).system
    K = scipy.io.loadmat(folder / "gain.mat")["K"][:, system.velocity.ids]
    return system, Dense(matrices_of(system)), K


def test_the_costs_come_with_the_gain_and_trade_against_each_other(tmp_path):
    weights, case = [0.001, 0.1], sw.load_case(DUCT, {"control.output_weight": 4})
    found = sw.sweep(case, over={"control.input_weight": weights}, until="gain", output=tmp_path)
    for weight, point in zip(weights, found.points, strict=True):
        weighed = case.updated({"control.input_weight": weight})
        system, dense, K = dense_loop(weighed, tmp_path / point.folder)
        right = dense.costs(K, system.B)
        assert [point.output_cost, point.input_cost] == pytest.approx(right, rel=1e-4)
    bold, gentle = found.points
    assert bold.output_cost < gentle.output_cost and bold.input_cost > gentle.input_cost


DESIGNS = ["sweep", DUCT, "--re", "20,40", "--until", "gain", "--design-re", "60,20"]


def test_each_design_s_gain_is_tried_at_every_point(tmp_path, many):
    said = in_process(*DESIGNS, "-o", serial := tmp_path / "serial")
    assert "for Re 20 keeps the linear loop stable from Re 20 to 60; that for Re 60 from" in said
    loops = {
        n: dense_loop(sw.load_case(DUCT, {"reynolds": n}), serial / f"re{n}") for n in (20, 60)
    }
    for row, (_, dense, _) in zip(rows(serial)[::2], loops.values(), strict=True):
        for design, (_, _, K) in loops.items():
            margin = -dense.eigenvalues(K).real.max()
            assert float(row[f"robust_margin_re{design}"]) == pytest.approx(margin, rel=1e-6)
    assert summary(serial)["robust_ranges"] == {"20.0": [20, 60], "60.0": [20, 60]}

    stamps = {path: path.stat().st_mtime_ns for path in serial.rglob("*.npz")}
    whole = rows(serial)
    alone = sw.sweep(DUCT, [20, 40], design_reynolds=60, until="gain", output=serial)
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}
    assert (alone.design_reynolds, alone.robust_range, alone.robust_ranges) == (60, (20, 60), None)
    assert alone.points[1].robust_margin == float(whole[1]["robust_margin_re60"])

    shared = shutil.copytree(serial, tmp_path / "shared")
    for record in shared.rglob("robustness.npz"):
        record.unlink()
    stillwake(*DESIGNS, "-o", shared, "--part", "2/2", "-n", many)
    in_process(*DESIGNS, "-o", shared, "--part", "1/2")
    for found, right in zip(rows(shared), whole, strict=True):
        for name in ("robust_margin_re20", "robust_margin_re60"):
            assert float(found[name]) == pytest.approx(float(right[name]), rel=1e-5)


@pytest.mark.parametrize("designs", [[], [20, -1], "many"])
def test_bad_design_points_are_refused_before_any_work(tmp_path, designs):
    with pytest.raises(sw.InputError):
        sw.sweep(DUCT, [20], design_reynolds=designs, output=tmp_path / "sweep")
    assert not (tmp_path / "sweep").exists()


def test_a_gain_of_the_wrong_sign_raises_the_drag_and_the_verdict_opens_with_that(tmp_path):
    sw.run(POST, tmp_path / "right", until="gain")
    K = scipy.io.loadmat(tmp_path / "right" / "gain.mat")["K"]
    scipy.io.savemat(tmp_path / "wrong.mat", {"K": -K})
    changes = [f"control.gain_file={tmp_path / 'wrong.mat'}", "control.limit=0.2"]
    options = [f"--set={change}" for change in changes]
    said = in_process("run", POST, *options, "--skip=reduce,report", "-o", tmp_path / "right")
    result = sw.load_result(tmp_path / "right")
    series, ends = result.timeseries(), (result.simulation.switch_on, result.simulation.end)
    before, after = (series["drag"][abs(series["t"] - end + 8) < 8].mean() for end in ends)
    told = re.search(r"\nThe flow was NOT stabilised, and its mean drag ROSE by (.*)%: ", said)
    assert float(told[1]) == pytest.approx(100 * (after / before - 1), abs=0.2)
