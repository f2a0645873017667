import csv
import shutil

import pytest
from commands import DUCT, in_process, stillwake, summary

import stillwake as sw
from stillwake.store.tables import table_text
from stillwake.sweeps.points import make_points, parse_values

pytestmark = pytest.mark.slow
CASE = sw.load_case("channel", {"mesh.level": 0})


def rows(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))


def test_ranges_and_lists():
    assert parse_values("--re", "200:500:150", CASE) == [200, 350, 500]
    assert parse_values("x", "0.1:0.3:0.1", CASE) == [0.1, 0.2, 0.3]
    assert parse_values("x", "[1,2],[3,4]", CASE) == [[1, 2], [3, 4]]
    assert parse_values("x", "ebara, rational", CASE) == ["ebara", "rational"]


def test_users_text_stays_text_in_folder_names_and_tables():
    names = [point.name for point in make_points(CASE, {"name": ["../a", "..?a", "=1+1"]})]
    assert len(set(names)) == 3 and not any("/" in name for name in names)
    assert table_text([{"name": "=1+1", "rate": -1.5}]) == "name,rate\n'=1+1,-1.5\n"


@pytest.fixture(scope="module")
def channel_sweep(tmp_path_factory):
    options = {"critical": True, "design_reynolds": 250, "until": "spectrum"}
    return sw.sweep(CASE, [200, 600], output=tmp_path_factory.mktemp("channel"), **options)


def test_points_onset_and_robustness_match_single_runs(channel_sweep, tmp_path):
    found = channel_sweep
    design = sw.Study(CASE.updated(reynolds=250), found.folder / "re250")
    far = sw.Study(CASE.updated(reynolds=600), tmp_path / "far")
    assert found.points[2].growth_rate == pytest.approx(far.spectrum.eigenvalues[0].real, rel=1e-7)
    under_design = sw.rightmost(far.system.closed_loop(design.gain)).eigenvalues[0].real
    assert found.points[2].robust_margin == pytest.approx(-under_design, rel=1e-5)
    assert under_design > 0 and found.robust_range == (200, 250)
    onset = sw.Study(CASE.updated(reynolds=found.critical_reynolds), tmp_path / "onset")
    assert abs(onset.spectrum.eigenvalues[0].real) < 5e-4


def test_the_onset_is_the_same_on_several_ranks_and_is_kept(channel_sweep, tmp_path, many):
    folder = shutil.copytree(channel_sweep.folder, tmp_path / "sweep")
    (record := folder / "stages" / "critical.npz").unlink()
    command = ["sweep", "channel", "--level=0", "--re=200,250,600", "--until=spectrum"]
    command += ["--critical", "-o", folder]
    stillwake(*command, "-n", many, "--group-size", 2)
    onset, stamp = summary(folder)["critical_reynolds"], record.stat().st_mtime_ns
    assert onset == pytest.approx(channel_sweep.critical_reynolds, rel=1e-6)
    assert f"unstable at Re {onset:.4g}" in in_process(*command, "--part=1/1")
    assert record.stat().st_mtime_ns == stamp


SWEEP = ["sweep", DUCT, "--re", "60,20", "--until", "gain", "--design-re", 40, "-o"]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    in_process(*SWEEP, folder := tmp_path_factory.mktemp("serial"))
    return folder


def assert_same_sweep(folder, serial):
    for found, right in zip(rows(folder), rows(serial), strict=True):
        names = ["growth_rate", "frequency", "drag", "gain_norm", "margin", "robust_margin"]
        for name in [*names, "output_cost", "input_cost"]:
            assert float(found[name]) == pytest.approx(float(right[name]), rel=1e-5)


@pytest.mark.parametrize("group_size", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_ranks_agree_with_one_and_a_repeat_does_nothing(
    serial, tmp_path, monkeypatch, many, group_size
):
    monkeypatch.setattr("stillwake.sweeps.overview.report", lambda *_: None)
    stillwake(*SWEEP, tmp_path, "-n", many, "--group-size", group_size)
    assert_same_sweep(tmp_path, serial)
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    in_process(*SWEEP, tmp_path)
    assert stamps == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}


def test_parts_fill_one_folder_and_the_last_writes_the_overview(serial, tmp_path):
    assert "Part 2/2" in in_process(*SWEEP, tmp_path, "--part", "2/2")
    assert sorted(path.name for path in tmp_path.glob("re*")) == ["re40", "re60"]
    assert not (tmp_path / "summary.json").exists()
    assert "from Re 20 to 60" in in_process(*SWEEP, tmp_path, "--part", "1/2")
    assert_same_sweep(tmp_path, serial)


def test_a_failed_point_is_recorded_and_the_rest_go_on(tmp_path, many):
    command = ["sweep", DUCT, "--over", "control.max_dimension=4,1000", "-n", many]
    command += ["--set", "simulation.switch_on=0", "--set", "simulation.end=3", "--until=simulate"]
    assert "1 of 2 points FAILED" in stillwake(*command, "-o", tmp_path, status=1)
    failed, done = rows(tmp_path)
    assert failed["status"] == "failed" and "missed the tolerance" in failed["error"]
    assert failed["growth_rate"] and not failed["gain_norm"]
    assert done["status"] == "done" and done["stabilised"] in ("true", "false")
    assert (tmp_path / "report.html").exists() and (tmp_path / done["folder"] / "gain.mat").exists()
