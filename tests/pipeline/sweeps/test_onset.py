import csv
import json
import shutil

import numpy as np
import pytest
from commands import DUCT, in_process, stillwake, summary

import stillwake as sw
from stillwake.store.fingerprints import fingerprint
from stillwake.sweeps.onset import lines_along
from stillwake.sweeps.points import make_points

ROTATION = "boundaries.Body.rotation"
TURNING = 'boundaries.Body={type="moving-wall", rotation=3, forces=true}'
CURVE = [
    "sweep",
    "cylinder",
    "--level=0",
    "--set",
    TURNING,
    "--re=80,100",
    "--critical-in",
    ROTATION,
]


def onsets(folder):
    return list(csv.DictReader((folder / "neutral.csv").read_text().splitlines()))


@pytest.fixture(scope="module")
def curve(tmp_path_factory):
    said = in_process(*CURVE, "-o", folder := tmp_path_factory.mktemp("neutral"))
    assert "The neutral curve runs" in said
    return folder


@pytest.mark.slow
def test_a_turning_cylinder_stops_shedding_at_the_known_speed(tmp_path):
    body = {"type": "moving-wall", "rotation": 3, "forces": True}
    case = sw.load_case("cylinder", {"mesh.level": 1, "reynolds": 100, "boundaries.Body": body})
    found = sw.sweep(case, critical_in=ROTATION, until="steady", output=tmp_path)
    assert 0.5 * found.critical_value == pytest.approx(1.83, rel=0.03)
    assert found.critical_reynolds is None


@pytest.mark.slow
def test_a_run_on_the_neutral_curve_has_an_eigenvalue_on_the_axis(curve, tmp_path):
    low, high = onsets(curve)
    assert (low["reynolds"], high["unstable"]) == ("80.0", "below")
    assert float(low["critical_value"]) < float(high["critical_value"])
    case = sw.load_case(curve / "re100" / "case.toml", {ROTATION: float(high["critical_value"])})
    alone = sw.Study(case, tmp_path).spectrum.eigenvalues[0]
    assert alone == pytest.approx(1j * float(high["frequency"]), abs=1e-4)
    assert "critical_value" not in summary(curve)
    assert "Neutral curve" in (curve / "report.html").read_text()


@pytest.mark.slow
def test_two_ranks_find_a_missing_onset_again_and_keep_the_other(curve, tmp_path):
    folder = shutil.copytree(curve, tmp_path / "sweep")
    (folder / "stages" / "critical-2.npz").unlink()
    kept = (folder / "stages" / "critical.npz").stat().st_mtime_ns
    stillwake(*CURVE, "-o", folder, "-n", 2, "--group-size", 2)
    assert (folder / "stages" / "critical.npz").stat().st_mtime_ns == kept
    for found, right in zip(onsets(folder), onsets(curve), strict=True):
        assert float(found["critical_value"]) == pytest.approx(float(right["critical_value"]), 4e-4)


def test_the_onset_that_a_release_stored_is_kept(tmp_path):
    """Its record holds the Reynolds number alone, under a key of the base flow and the points."""
    case = sw.load_case(DUCT)
    sw.sweep(case, [20], until="steady", output=tmp_path)
    steady = json.loads(str(np.load(tmp_path / "re20" / "stages" / "steady.npz")["about"]))
    about = {"key": fingerprint(steady["key"], ["re20"]), "figures": {"reynolds": 77}, "files": {}}
    np.savez(tmp_path / "stages" / "critical.npz", about=json.dumps(about))
    found = sw.sweep(case, [20], critical=True, until="steady", output=tmp_path)
    assert found.critical_reynolds == found.critical_value == 77


def test_a_line_holds_the_points_that_differ_in_its_key_alone():
    case = sw.load_case("benard")
    over = {"temperature.rayleigh": [2000, 3000], "temperature.prandtl": [0.7, 7]}
    lines = lines_along("temperature.rayleigh", list(over), make_points(case, over))
    assert [line.settings for line in lines] == [{"temperature.prandtl": p} for p in (0.7, 7)]
    assert [lines[1].value_of(point) for point in lines[1].points] == [2000, 3000]
    assert lines[1].moved(2800).case.reynolds == pytest.approx(20)


@pytest.mark.parametrize(
    ("case", "options", "cause"),
    [
        ("cylinder", ["--critical-in", ROTATION], "has no value in this case"),
        ("cylinder", ["--critical-in", "sensors.1.at"], "has the value [3, 0]"),
        ("cylinder", ["--critical-in", "mesh.level"], "cannot take values near 0"),
        ("cylinder", ["--critical-in", "control.input_weight"], "does not change the flow"),
        ("cylinder", ["--critical-in", "flow.speed", "--critical"], "Drop one"),
        ("benard", ["--critical-in", "temperature.rayleigh", "--re=50,60"], "one sets the other"),
    ],
)
def test_a_key_without_an_onset_is_refused_before_any_point(tmp_path, case, options, cause):
    assert cause in in_process("sweep", case, "--level=0", *options, "-o", tmp_path, status=2)
    assert not list(tmp_path.glob("re*"))
