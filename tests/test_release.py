"""Programs that were written against release 0.1, and folders that it wrote, keep working.

Everything under data/format-1 and data/release-0.1 was made by that release.
"""

import contextlib
import json
import shutil

import pytest
from commands import ROOT, in_process, python, stillwake, summary
from public_surface import surface

import stillwake as sw
from stillwake.cli.app import app

DATA = ROOT / "tests" / "data"


def stored(name):
    return json.loads((DATA / "release-0.1" / f"{name}.json").read_text())


RELEASED, TODAY = stored("surface"), surface(app)
# What went through **options.
RICCATI_OPTIONS = {"method", "tolerance", "input_weight", "output_weight", "max_dimension"}
OPTIONS = {"run": {"controller", "overwrite", "verbose", "comm"}, "stabilize": RICCATI_OPTIONS}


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


def test_functions_and_classes_take_the_released_calls():
    for name, released in RELEASED["functions"].items():
        assert_takes_the_same_calls(name, released, TODAY["functions"][name])
    for cls, members in RELEASED["classes"].items():
        for name, released in members.items():
            today = TODAY["classes"][cls][name]
            assert_takes_the_same_calls(f"{cls}.{name}", released or [], today or [])


@pytest.mark.parametrize("kind", ["keys", "flags"])
def test_every_key_and_flag_is_still_there(kind):
    for owner, released in RELEASED[kind].items():
        assert set(released) - set(TODAY[kind][owner]) == set()


@pytest.mark.parametrize("page", stored("manual"))
def test_the_released_manual_still_runs(page, tmp_path):
    """test_manual.py runs the blocks that today's page still has word for word."""
    blocks, today = stored("manual")[page], (ROOT / "docs" / page).read_text()
    if not all(block in today for block in blocks):
        (tmp_path / "example.py").write_text("\n".join(blocks))
        assert python("example.py", cwd=tmp_path).strip()


@pytest.mark.parametrize("entry", stored("fingerprints"), ids=lambda entry: entry["case"])
def test_fingerprints_are_the_released_ones(entry, tmp_path):
    run = sw.Study(sw.load_case(entry["case"], entry["changes"]), tmp_path)._run
    run.prepare()
    today = {name: key for stage in run.stages for name, key in stage.kept_records(run).items()}
    assert {name: today.get(name) for name in entry["records"]} == entry["records"]


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(DATA / "format-1", tmp_path / "output")
    shutil.copytree(DATA / "release-0.1", tmp_path, dirs_exist_ok=True)
    return tmp_path


def assert_reused_whole(folder, *commands):
    def results():
        files = [p for kind in ("npz", "mat", "vtu", "csv") for p in folder.rglob(f"*.{kind}")]
        return {path: path.stat().st_mtime_ns for path in files if path.name != "sweep.csv"}

    before, figures = results(), summary(folder)
    for command in commands:
        with contextlib.chdir(folder.parent):
            in_process(*command, "-o", folder)
    assert results() == before and (folder / "report.html").exists()
    assert {
        name: summary(folder)[name] for name in figures if name not in ("version", "ranks")
    } == {name: block for name, block in figures.items() if name not in ("version", "ranks")}


def test_a_run_with_state_feedback_is_reused_whole(copy):
    assert_reused_whole(copy / "state", ["run", "duct.toml"])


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


def test_lqr_and_reduce_are_reused_whole(copy):
    system, identity = copy / "output" / "system.mat", copy / "lqr" / "stages" / "run.json"
    identity.write_text(identity.read_text().replace("PATH", str(system.resolve())))
    reduce = ["reduce", system, "--steps", 2, "--gain", "lqr/gain.mat"]
    assert_reused_whole(copy / "lqr", ["lqr", system], reduce)
