import csv
import math

import pytest
from commands import stillwake, summary
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.store.tables import table_text
from stillwake.sweeps.onset import critical_reynolds
from stillwake.sweeps.points import make_points, parse_values, share_of

CASE = sw.load_case("channel", {"mesh.level": 0})


def rows(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))


def test_ranges_and_lists():
    assert parse_values("--re", "200:500:150", CASE) == [200, 350, 500]
    assert parse_values("x", "0.1:0.3:0.1", CASE) == [0.1, 0.2, 0.3]
    assert parse_values("x", "[1,2],[3,4]", CASE) == [[1, 2], [3, 4]]
    assert parse_values("x", "ebara, rational", CASE) == ["ebara", "rational"]


@given(st.integers(1, 30), st.integers(1, 7))
def test_groups_share_out_every_point_once(count, groups):
    shares = [share_of(range(count), group, groups) for group in range(groups)]
    assert sorted(point for share in shares for point in share) == list(range(count))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


def test_users_text_stays_text_in_folder_names_and_tables():
    names = [point.name for point in make_points(CASE, {"name": ["../a", "..?a", "=1+1"]})]
    assert len(set(names)) == 3 and not any("/" in name for name in names)
    assert table_text([{"name": "=1+1", "rate": -1.5}]) == "name,rate\n'=1+1,-1.5\n"


@given(st.floats(20, 2000), st.floats(0.1, 10))
def test_the_onset_is_found_from_either_side(root, factor):
    def rate(reynolds):
        return max(math.log(reynolds / root), -0.3)

    assert critical_reynolds(rate, {root * factor: rate(root * factor)}) == pytest.approx(
        root, rel=1e-3
    )


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    options = {"critical": True, "design_reynolds": 250, "until": "gain"}
    return sw.sweep(CASE, [200, 600], output=tmp_path_factory.mktemp("sweep"), **options)


def test_points_onset_and_robustness_match_single_runs(serial, tmp_path):
    design = sw.Study(CASE.updated(reynolds=250), tmp_path / "design")
    far = sw.Study(CASE.updated(reynolds=600), tmp_path / "far")
    assert serial.points[2].growth_rate == pytest.approx(far.spectrum.eigenvalues[0].real, rel=1e-7)
    under_design = sw.rightmost(far.system.closed_loop(design.gain)).eigenvalues[0].real
    assert serial.points[2].robust_margin == pytest.approx(-under_design, rel=1e-5)
    assert under_design > 0 and serial.robust_range == (200, 250)
    onset = sw.Study(CASE.updated(reynolds=serial.critical_reynolds), tmp_path / "onset")
    assert abs(onset.spectrum.eigenvalues[0].real) < 5e-4


@pytest.mark.parametrize("group_size", [1, 2])
def test_two_ranks_agree_with_one_and_a_repeat_does_nothing(serial, tmp_path, group_size):
    command = ["sweep", "channel", "--level", 0, "--re", "600,200", "--until", "gain", "--critical"]
    command += ["--design-re", 250, "-o", tmp_path, "-n", 2, "--group-size", group_size]
    stillwake(*command)
    assert summary(tmp_path)["critical_reynolds"] == pytest.approx(
        serial.critical_reynolds, rel=1e-6
    )
    for found, right in zip(rows(tmp_path), rows(serial.folder), strict=True):
        for name in ("growth_rate", "frequency", "drag", "gain_norm", "margin", "robust_margin"):
            assert float(found[name]) == pytest.approx(float(right[name]), rel=1e-5)
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    stillwake(*command)
    assert stamps == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}


def test_a_failed_point_is_recorded_and_the_rest_go_on(tmp_path):
    command = ["sweep", "dfg", "--level", 0, "--over", "control.max_dimension=4,1000", "-n", 2]
    command += ["--set", "simulation.switch_on=0", "--set", "reduction.steps=3", "--re", 30]
    assert "1 of 2 points FAILED" in stillwake(*command, "-o", tmp_path, status=1)
    failed, done = rows(tmp_path)
    assert failed["status"] == "failed" and "missed the tolerance" in failed["error"]
    assert failed["growth_rate"] and not failed["gain_norm"]
    assert (done["status"], done["stabilised"]) == ("done", "true")
    assert (tmp_path / "report.html").exists() and (tmp_path / done["folder"] / "gain.mat").exists()
