"""Programs that were written against a release, and folders that it wrote, keep working.

Commit aca9e31 made data/format-1 and data/release-0.1. Commits 162e6da and e2ce387 made the folders
with their names, by the commands in `FOLDERS` and `THIRD_FOLDERS`.
"""

import contextlib
import json
import re
import shutil

import numpy as np
import pytest
from commands import ROOT, in_process, python, stillwake, summary
from dense_reference import relative
from markdown_pages import blocks
from public_surface import fingerprints, returned, surface

import stillwake as sw
from stillwake.cli.app import app

DATA = ROOT / "tests" / "data"
RELEASES = ("release-0.1", "release-162e6da", "release-e2ce387")
TODAY = surface(app)
# What went through **options.
RICCATI_OPTIONS = {"method", "tolerance", "input_weight", "output_weight", "max_dimension"}
OPTIONS = {"run": {"controller", "overwrite", "verbose", "comm"}, "stabilize": RICCATI_OPTIONS}
FOLDERS = {
    "state": "run post.toml --re 300 --skip reduce",
    "sensors": "run post.toml --skip reduce --set control.capture=always "
    "--set control.feedback=output --set control.order=8",
    "placement": "place post.toml --sensors 1 --set placement.slot_width=0.8",
    "solid": "run box.toml",
}
THIRD_FOLDERS = {
    "robust": [
        "run robust.toml --skip reduce",
        "verify robust --no-refine --no-span",
        "export robust",
    ],
    "noisy": [
        "run noisy.toml --skip reduce",
        "resolvent noisy.toml --omega 0,1,2",
        "growth noisy.toml --times 0.1,0.5,1 --forcing [[0,0],[1,1]]",
    ],
    "matrices": [
        "resolvent noisy/system.mat --omega 0,1",
        "growth noisy/system.mat --times 0.1,0.5",
    ],
}


def stored(release, name):
    return json.loads((DATA / release / f"{name}.json").read_text())


def released_programs():
    """The Python blocks of each released page, joined, unless today's page has the same."""
    programs = {}
    for release in RELEASES:
        for page, texts in stored(release, "manual").items():
            if texts != blocks(ROOT / "docs" / page, "python"):
                programs.setdefault("\n".join(texts), f"{release}/{page}")
    return [pytest.param(text, id=name) for text, name in programs.items()]


def assert_takes_the_same_calls(name, released, today):
    by_name = {parameter[0]: parameter for parameter in today}
    for place, parameter in enumerate(released):
        if parameter[1] == "VAR_KEYWORD" and name in OPTIONS:
            assert OPTIONS[name] <= by_name.keys()
        elif parameter[1].startswith("POSITIONAL"):
            assert today[place] == parameter, name
        else:
            assert by_name[parameter[0]] == parameter, name
    added = by_name.keys() - {parameter[0] for parameter in released}
    assert [extra for extra in added if by_name[extra][2] is None] == [], name


def assert_has_the_same_members(owner, released, today):
    assert released.keys() - today.keys() == set(), owner
    for name, parameters in released.items():
        assert_takes_the_same_calls(f"{owner}.{name}", parameters or [], today[name] or [])


@pytest.mark.parametrize("release", RELEASES)
def test_functions_and_classes_take_the_released_calls(release):
    released = stored(release, "surface")
    for name, parameters in released["functions"].items():
        assert_takes_the_same_calls(name, parameters, TODAY["functions"][name])
    for name, members in released["classes"].items():
        assert_has_the_same_members(name, members, TODAY["classes"][name])


def test_what_the_calls_return_has_the_released_attributes(tmp_path):
    today = returned(tmp_path)
    for release in RELEASES[1:]:
        for call, members in stored(release, "surface")["returned"].items():
            assert_has_the_same_members(call, members, today[call])


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("kind", ["keys", "flags"])
def test_every_key_and_flag_is_still_there(release, kind):
    for owner, released in stored(release, "surface")[kind].items():
        assert set(released) - set(TODAY[kind][owner]) == set()


@pytest.mark.slow
@pytest.mark.parametrize("program", released_programs())
def test_the_released_manual_still_runs(program, tmp_path):
    (tmp_path / "example.py").write_text(program)
    assert python("example.py", cwd=tmp_path).strip()


@pytest.mark.parametrize(
    ("release", "entry"),
    [(release, entry) for release in RELEASES for entry in stored(release, "fingerprints")],
    ids=lambda x: x if isinstance(x, str) else "-".join([x["case"], *x["changes"]]),
)
def test_fingerprints_are_the_released_ones(release, entry, tmp_path):
    with contextlib.chdir(DATA / release):
        today = fingerprints(sw.load_case(entry["case"], entry["changes"]), tmp_path)
    same = {name for name, key in entry["records"].items() if today.get(name) == key}
    assert same == set(entry["records"]) - corrected_records(entry)


def corrected_records(entry):
    sensors = {sensor["type"] for sensor in entry["changes"].get("sensors", [])}
    after_spectrum = set(entry["records"]) - {"mesh", "steady", "spectrum"}
    # This sensor read the inlet's pressure too.
    if entry["case"] == "box.toml" and "drag" in sensors:
        return after_spectrum
    # Its wall actuators lacked the lag that a shear sensor needs.
    if entry["case"] == "cylinder" and "wall-shear" in sensors:
        return after_spectrum
    # The cost weighed the slots' lifting, which these sensors feel.
    if entry["case"] in ("dfg", "post.toml") and sensors:
        open_loop = {"linearize", "robustness", "reduce", "shedding", "shedding_checkpoint"}
        return after_spectrum - open_loop
    return set()


def with_forces_taken_as_right(folder):
    """Walls at an inlet had a wrong drag (see test_corrections.py). Here the formats are tested."""
    for path in folder.glob("**/stages/*.npz"):
        arrays = dict(np.load(path))
        about = json.loads(str(arrays["about"])) | {"revision": 1}
        np.savez(path, **arrays | {"about": json.dumps(about)})
    return folder


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(DATA / "format-1", tmp_path / "output")
    shutil.copytree(DATA / "release-0.1", tmp_path, dirs_exist_ok=True)
    return with_forces_taken_as_right(tmp_path)


@pytest.fixture
def second_copy(tmp_path):
    folder = shutil.copytree(DATA / "release-162e6da", tmp_path / "copy")
    with_forces_taken_as_right(folder / "solid")
    return folder


def assert_reused_whole(folder, *commands):
    def results():
        files = [p for kind in ("npz", "mat", "vtu", "csv") for p in folder.rglob(f"*.{kind}")]
        return {path: path.stat().st_mtime_ns for path in files if path.name != "sweep.csv"}

    before, figures = results(), summary(folder)
    for command in commands:
        with contextlib.chdir(folder.parent):
            in_process(*command, *([] if command[0] in ("verify", "export") else ["-o", folder]))
    assert results() == before and (folder / "report.html").exists()
    assert {
        name: summary(folder)[name] for name in figures if name not in ("version", "ranks")
    } == {name: block for name, block in figures.items() if name not in ("version", "ranks")}


def test_a_run_with_state_feedback_is_reused_whole(copy):
    assert_reused_whole(copy / "state", ["run", "duct.toml"])


@pytest.mark.slow
def test_a_run_with_output_feedback_is_reused_whole_and_goes_on(copy):
    folder = copy / "output"
    assert_reused_whole(folder, ["run", "output/case.toml"])
    gain = sw.load_result(folder).riccati
    output = stillwake(
        "run",
        folder / "case.toml",
        "-o",
        folder,
        "--set",
        "simulation.end=0.4",
        "-n",
        2,
        "--skip=report",
    )
    assert output.count("kept from an earlier run") == 6 and "goes on from t = 0.2" in output
    assert sw.load_result(folder).riccati == gain


def test_a_sweep_is_reused_whole(copy):
    command = ["sweep", "duct.toml", "--re", "15,25", "--design-re", 15, "--until", "gain"]
    assert_reused_whole(copy / "sweep", command)


def name_system(folder, system):
    identity = folder / "stages" / "run.json"
    identity.write_text(identity.read_text().replace("PATH", str(system.resolve())))


def test_lqr_and_reduce_are_reused_whole(copy):
    name_system(copy / "lqr", system := copy / "output" / "system.mat")
    reduce = ["reduce", system, "--steps", 2, "--gain", "lqr/gain.mat"]
    assert_reused_whole(copy / "lqr", ["lqr", system], reduce)


@pytest.mark.parametrize("name", FOLDERS)
@pytest.mark.slow
def test_a_folder_of_the_second_release_is_reused_whole(second_copy, name):
    assert_reused_whole(second_copy / name, FOLDERS[name].split())
    assert "damaged" not in (second_copy / name / "report.html").read_text()


@pytest.fixture
def third_copy(tmp_path):
    folder = shutil.copytree(DATA / "release-e2ce387", tmp_path / "copy")
    name_system(folder / "matrices", folder / "noisy" / "system.mat")
    return folder


@pytest.mark.parametrize("name", THIRD_FOLDERS)
@pytest.mark.slow
def test_a_folder_of_the_third_release_is_reused_whole(third_copy, name):
    commands = [command.split() for command in THIRD_FOLDERS[name]]
    assert_reused_whole(third_copy / name, *commands)
    assert "damaged" not in (third_copy / name / "report.html").read_text()


@pytest.mark.parametrize(("name", "ranks"), [("state", 1), ("sensors", 2)])
@pytest.mark.slow
def test_a_stored_gain_schedule_gives_the_released_inputs(second_copy, name, ranks):
    folder = second_copy / name
    released = sw.load_result(folder)
    series = released.timeseries()
    designed = (folder / "stages" / "capture.npz").stat().st_mtime_ns
    for record in ("simulate", "replay_checkpoint"):
        (folder / "stages" / f"{record}.npz").unlink()
    command = [*FOLDERS[name].split(), "--until", "simulate", "-o", name, "-n", ranks]
    stillwake(*command, cwd=second_copy)
    today = sw.load_result(folder)
    assert (folder / "stages" / "capture.npz").stat().st_mtime_ns == designed
    assert today.simulation.verdict == "stabilised"
    assert today.simulation.steps == released.simulation.steps
    for column in ("t", "energy", "lift", "u1", "u2", "y1"):
        assert (
            np.any(series[column]) and relative(today.timeseries()[column], series[column]) < 1e-6
        )


@pytest.mark.slow
def test_a_stored_3d_run_goes_on(second_copy):
    with contextlib.chdir(second_copy):
        said = in_process("run", "box.toml", "-o", "solid", "--set", "simulation.end=0.3")
    # The mesh is always announced, since the case is checked on it.
    assert re.findall(r"^(\w+) +done in", said, re.M) == ["mesh", "simulate", "report"]
    assert "goes on from t = 0.2" in said
