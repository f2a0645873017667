"""Points of a sweep copy the stages that they have in common."""

import json
import shutil
from collections import Counter

import numpy as np
import pytest
import scipy.io
from commands import DUCT, stillwake
from hypothesis import given, settings
from hypothesis import strategies as st

import stillwake as sw
from stillwake.reduction.krylov import BlockArnoldi
from stillwake.stages.runner import Run
from stillwake.sweeps.points import make_points, working_order

WEIGHT = "control.input_weight"
CASE = sw.load_case(DUCT)


@pytest.fixture
def computed(monkeypatch):
    """How often each stage was computed."""
    monkeypatch.setattr("stillwake.sweeps.overview.report", lambda *_: None)
    counts, compute = Counter(), Run._computed

    def counting(run, stage):
        counts[stage.name] += 1
        return compute(run, stage)

    monkeypatch.setattr(Run, "_computed", counting)
    return counts


def origins(folder):
    return sw.load_result(folder).copied_from or {}


@settings(max_examples=8)
@given(st.permutations([WEIGHT, "control.output_weight", "mesh.refine", "flow.speed"]))
def test_points_that_share_follow_each_other(keys):
    points = make_points(CASE, {key: [2, 1] for key in keys} | {"reynolds": [30, 20]})
    nested = ["mesh.refine", "flow.speed", "reynolds", "control.output_weight", WEIGHT]
    found = [[point.settings[key] for key in nested] for point in working_order(points)]
    assert found == sorted(found, key=lambda v: (-v[0], -v[1], v[2], -v[3], -v[4]))


@pytest.mark.slow
def test_a_stage_is_computed_once_and_each_folder_stands_alone(tmp_path, computed, monkeypatch):
    went_on, go_on = [], BlockArnoldi.go_on_from
    monkeypatch.setattr(BlockArnoldi, "go_on_from", lambda *both: went_on.append(go_on(*both)))
    found = sw.sweep(DUCT, [20, 30], over={WEIGHT: [1, 9]}, until="gain", output=tmp_path / "all")
    assert len(went_on) == 2
    assert [computed[name] for name in ("steady", "linearize", "spectrum", "gain")] == [2, 2, 2, 4]
    assert [point.settings["reynolds"] for point in found.points] == [20, 30, 20, 30]
    first, last = (found.folder / found.points[index].folder for index in (1, 3))
    assert origins(first) == {}
    assert origins(last) == dict.fromkeys(["steady", "linearize", "spectrum"], first.name)

    with (first / "system.mat").open("r+b") as file:
        file.write(b"edited in place")
    (tmp_path / "elsewhere").mkdir()
    moved = last.rename(tmp_path / "elsewhere" / "moved")
    shutil.rmtree(found.folder)
    computed.clear()
    kept = sw.run(moved / "case.toml", moved, until="gain")
    assert not computed
    alone = sw.run(moved / "case.toml", tmp_path / "alone", until="gain")
    K, right = (scipy.io.loadmat(run.folder / "gain.mat")["K"] for run in (kept, alone))
    assert np.linalg.norm(K - right) < 1e-6 * np.linalg.norm(right)


def with_about(path, **changes):
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | {"about": json.dumps(json.loads(str(arrays["about"])) | changes)})


@pytest.mark.parametrize(
    "spoil",
    [
        lambda folder: (folder / "fields" / "steady.vtu").write_text("edited"),
        lambda folder: (folder / "fields" / "steady.vtu").unlink(),
        lambda folder: (folder / "stages" / "steady.npz").write_bytes(b"PK"),
        lambda folder: with_about(folder / "stages" / "steady.npz", revision=0),
        lambda folder: with_about(folder / "stages" / "steady.npz", key="of another case"),
        shutil.rmtree,
    ],
)
def test_a_doubtful_record_is_neither_copied_nor_touched(tmp_path, computed, spoil):
    def sweep(weight):
        found = sw.sweep(DUCT, over={WEIGHT: [weight]}, until="steady", output=tmp_path)
        return tmp_path / found.points[0].folder

    spoil(first := sweep(1))
    files = {path: path.stat().st_mtime_ns for path in first.rglob("*")}
    assert origins(second := sweep(2)) == {}
    assert origins(sweep(3)) == {"steady": second.name} and computed["steady"] == 2
    assert files == {path: path.stat().st_mtime_ns for path in first.rglob("*")}


def test_a_sweep_over_the_solver_tries_each(tmp_path, computed):
    sw.sweep(DUCT, over={"solver.direct": ["auto", "mumps"]}, until="steady", output=tmp_path)
    assert computed["steady"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("group_size", [1, 2])
def test_groups_and_parts_compute_a_stage_once_among_them(tmp_path, group_size):
    command = ["sweep", DUCT, f"--over={WEIGHT}=1,2,3", "--until=spectrum", "-o", tmp_path]
    stillwake(*command, "--part=2/2", "-n", 2, "--group-size", group_size)
    sw.sweep(DUCT, over={WEIGHT: [1, 2, 3]}, until="spectrum", part="1/2", output=tmp_path)
    copies = Counter(stage for folder in tmp_path.glob("re*=*") for stage in origins(folder))
    assert copies == {"steady": 2, "linearize": 2, "spectrum": 2}
