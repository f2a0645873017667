"""What `verify` and `export` leave in a run's folder stays true to its feedback."""

import json
import shutil
import zipfile

import numpy as np
import pytest
from commands import DUCT, POST, ROOT, in_process, python, stillwake
from compiled_controller import CompiledController
from rig_on_ranks import Comb, keep_trials, seen_in

import stillwake as sw
from stillwake.rig import verification
from stillwake.store.fingerprints import hashed

CASE = sw.load_case(DUCT, {"control.limit": 0.3})
OURS = sw.Controller([[-2, 1], [-1, -0.5]], [[1], [0.5]], [[0.1, 0.2]], [[0]])
RELEASED = ROOT / "tests" / "data" / "export-e2ce387"
"""What that release exported for this case and controller."""


def run(folder, changes=None, controller=OURS, until="controller"):
    case = CASE.updated(changes)
    return sw.run(case, folder, controller=controller, until=until, skip="reduce", verbose=True)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.glob("*")}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("handover") / "run"
    run(folder)
    sw.export(folder)
    return folder


@pytest.fixture
def folder(exported, tmp_path_factory):
    """As deep as the original, so that its case.toml still finds the mesh."""
    return shutil.copytree(exported, tmp_path_factory.mktemp("copy") / "run")


@pytest.mark.parametrize("source", ["today", "released"])
def test_an_export_goes_with_each_key_that_it_holds_and_with_no_other(folder, source, capsys):
    export = folder / "export"
    if source == "released":
        shutil.copytree(RELEASED, export, dirs_exist_ok=True)
    right = contents(export)
    run(folder, {"simulation.end": 0.4, "control.noise": 0.1, "control.seed": 3}, until="mesh")
    assert contents(export) == right and "earlier feedback" not in capsys.readouterr().out
    held = {"limit": 0.2, "ramp": 0.5, "sample_time": 0.04}
    changes = [{f"control.{key}": value} for key, value in held.items()]
    for change in [*changes, {"control.limit": "none"}, {"simulation.dt": 0.01}]:
        export.mkdir(exist_ok=True)
        for name, data in right.items():
            (export / name).write_bytes(data)
        run(folder, change, until="mesh")
        assert not export.exists(), change
        assert "earlier feedback, which is deleted" in capsys.readouterr().out


@pytest.mark.parametrize("change", ["gain", "delay", "reynolds"])
def test_what_a_release_left_of_an_earlier_design_goes(folder, change):
    other = sw.Controller(OURS.A, OURS.B, 1.001 * OURS.C, OURS.D)
    changes = {"gain": {}, "delay": {"control.delay": 0.1}, "reynolds": {"reynolds": 21}}[change]
    design = changes, other if change == "gain" else OURS
    run(folder, *design)
    assert not (folder / "export").exists()
    shutil.copytree(RELEASED, folder / "export")
    run(folder, *design)
    assert not (folder / "export").exists()


def test_a_user_s_files_and_edits_stay(folder, tmp_path, capsys):
    export = folder / "export"
    (export / "main.c").write_text("int main;")
    sw.export(folder, tmp_path)
    with (export / "controller.c").open("a") as code:
        code.write("/* my own change */\n")
    edited = contents(export)
    assert "was edited" in in_process("export", folder, status=2)
    run(folder, {"control.limit": 0.2})
    assert contents(export) == edited and "Do not use it" in capsys.readouterr().out
    sw.export(folder, overwrite=True)
    assert "R(0.2)" in (export / "controller.c").read_text()
    run(folder, controller=None, until="mesh")
    assert list(contents(export)) == ["main.c"] and len(contents(tmp_path)) == 3


def test_every_format_and_prefix_follows_the_feedback(folder, monkeypatch):
    export = folder / "export"
    shutil.copy(export / "controller.c", export / "backup.c")
    sw.export(folder, format="fmu", prefix="unit")
    sw.export(folder, format="openfoam", prefix="foam", sample_time=0.05)
    keep_trials(monkeypatch, slice(1))
    sw.verify(folder, span=False)
    header = (export / "foam-openfoam" / "foam.h").read_text()
    assert "held in all 1" in header and "#define FOAM_SAMPLE_TIME 0.05\n" in header
    assert "held in all 1" in zipfile.Path(export / "unit.fmu", "sources/unit.h").read_text()

    files = sorted(export.rglob("*"))
    run(folder, until="mesh")
    assert sorted(export.rglob("*")) == files
    # The FMU alone tells that it is out of date, and takes the rest with it.
    for path in export.glob("controller.*"):
        path.unlink()
    run(folder, {"control.sample_time": 0.04}, until="mesh")
    assert [path.name for path in export.iterdir()] == ["backup.c"]

    run(folder)
    sw.export(folder, format="fmu")
    with zipfile.ZipFile(export / "controller.fmu", "a") as archive:
        archive.writestr("binaries/win64/controller.dll", "mine")
    assert "was edited" in in_process("export", folder, "--format=fmu", status=2)


def test_matrices_that_take_the_folder_over_leave_no_export(folder, tmp_path):
    sw.StateSpace(*(np.array([[value]]) for value in (-1.0, 1, 1, 0))).save(tmp_path / "one.mat")
    in_process("lqr", tmp_path / "one.mat", "-o", folder, "--overwrite")
    assert not (folder / "export").exists()


def test_the_header_says_what_was_verified_and_a_failed_trial_is_warned_of(folder, monkeypatch):
    header = folder / "export" / "controller.h"
    assert "NOT verified" in header.read_text() and "not simulated" in header.read_text()
    outcomes = ["stabilised", "stalled"]
    keep_trials(monkeypatch, slice(2))
    row = verification._row
    monkeypatch.setattr(verification, "_row", lambda *of: row(*of) | {"outcome": outcomes.pop()})
    sw.verify(folder, span=False)
    text = header.read_text()
    assert "ONLY 1 of 2 trials (stalled: 1)" in text and text.count("another phase") == 2
    assert "warning: The feedback held in ONLY 1 of 2" in in_process("export", folder)
    assert header.read_text() == text and CompiledController(header.parent)([0.0]).shape == (1,)
    # The trials were those of another limit.
    case = folder / "case.toml"
    case.write_text(case.read_text().replace("limit = 0.3", "limit = 0.1"))
    assert "ONLY" not in in_process("export", folder) and "NOT verified" in header.read_text()


def test_the_trials_go_when_the_controller_is_made_again(folder, monkeypatch):
    keep_trials(monkeypatch, slice(1))
    sw.verify(folder, span=False)
    assert run(folder).verification.trials == 1
    (folder / "controller.mat").unlink()
    assert run(folder).verification is None
    assert not any((folder / n).exists() for n in ("verification.csv", "stages/trials", "export"))


def test_a_schedule_s_export_stays_while_the_schedule_does(tmp_path, monkeypatch):
    folder = shutil.copytree(POST.parent, tmp_path / "copy") / "sensors"
    case = sw.load_case(folder / "case.toml")
    right = contents(sw.export(folder))
    sw.run(case, folder, until="mesh")
    assert contents(folder / "export") == right
    sw.run(case.updated({"control.capture": "off"}), folder, until="mesh")
    assert not (folder / "export").exists() and (folder / "controller.mat").exists()

    def stop(*_):
        raise sw.StoppedError("The design has begun.")

    # The one controller's export is right until a schedule takes its place.
    sw.export(folder)
    scheduled = case.updated({"control.capture": "always"})
    sw.run(scheduled, folder, until="controller")
    assert (folder / "export").exists()
    monkeypatch.setattr("stillwake.stages.nonlinear.capture.Designer", stop)
    with pytest.raises(sw.StoppedError):
        sw.run(scheduled, folder, until="capture")
    assert not (folder / "export").exists()


@pytest.mark.slow
def test_kinds_without_a_type_are_verified_and_exported_on_one_rank_and_two(tmp_path, many):
    python(ROOT / "tests" / "support" / "rig_on_ranks.py", tmp_path / "many", ranks=many)
    one = seen_in(tmp_path / "one")
    for seen in (one, json.loads((tmp_path / "many" / "seen.json").read_text())):
        assert "held in all 1 trials" in seen["header"] and not seen["stale"]
        assert 0 < seen["input_energy"] == pytest.approx(one["input_energy"], rel=1e-6)
        for group in ("sensors", "actuators"):
            (device,), (right,) = seen["described"][group], one["described"][group]
            assert device["place"]["centre"] == pytest.approx(right["place"]["centre"])
            np.testing.assert_allclose(device["table"]["values"], right["table"]["values"])
    assert "script that defines its class" in stillwake("export", tmp_path / "one", status=2)


def test_such_a_kind_keeps_its_class_and_its_released_name():
    class Typed(Comb):
        type = "typed-comb"

    class Wider(Typed):
        pass

    for kind, name in ((Comb, "Comb"), (Wider, "typed-comb")):
        (moved,) = CASE.updated(sensors=[kind(x=1)]).updated({"sensors.1.x": 2}).sensors
        assert type(moved) is kind and moved.x == 2 and hashed(moved)["type"] == name
    assert CASE.updated(sensors=[{"type": "Comb", "x": 1}]).sensors == (Comb(x=1),)
