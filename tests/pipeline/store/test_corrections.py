"""Of a released folder, just what was wrong is done again.

Commit 162e6da wrote the folders of data/misread-162e6da, with the commands in `FOLDERS`.
"""

import contextlib
import re
import shutil

import pytest
from commands import ROOT, in_process, stillwake

import stillwake as sw

DATA = ROOT / "tests" / "data"
RUN = ["run", "fin.toml", "--skip", "reduce,report"]
GAIN = [*RUN, "--until", "gain"]
FINNED = '{Far = {type = "far-field"}, Finned = {type = "wall", forces = true}}'
FOLDERS = {
    "oblique": RUN,
    "sensor": [*GAIN, "--set", 'sensors=[{type = "lift"}]'],
    "objective": [*GAIN, "--set", 'objectives=[{type = "drag"}]'],
    "finned": [*RUN, "--until", "spectrum", "--set", f"boundaries={FINNED}"],
}


def redone(folder, command):
    """The records that a command writes anew, and what it says."""

    def stamps():
        return {path.stem: path.stat().st_mtime_ns for path in folder.glob("stages/*.npz")}

    before = stamps()
    with contextlib.chdir(folder.parent):
        said = in_process(*command, "-o", folder)
    return {name for name, stamp in stamps().items() if before.get(name) != stamp}, said


@pytest.mark.parametrize(
    ("name", "wrong", "noted"),
    [
        ("oblique", {"steady", "checkpoint", "simulate"}, "along x and y.*The steady stage"),
        ("sensor", {"steady", "linearize", "gain"}, "along x and y.*The linearize stage"),
        ("objective", {"steady", "gain"}, "along x and y.*The gain stage"),
        ("finned", {"mesh", "steady", "linearize", "spectrum"}, "pass through walls"),
    ],
)
def test_what_was_misread_is_done_again_once(tmp_path, name, wrong, noted):
    folder = shutil.copytree(DATA / "misread-162e6da", tmp_path / "copy") / name
    released = sw.load_result(folder)
    records, said = redone(folder, FOLDERS[name])
    assert records == wrong and re.search(f"note: an earlier release .*{noted}", said)
    redone(fresh := folder.with_name("fresh"), FOLDERS[name])
    today, right = sw.load_result(folder), sw.load_result(fresh)
    assert today.steady.drag == pytest.approx(right.steady.drag, rel=1e-9)
    assert today.steady.drag != pytest.approx(released.steady.drag, rel=1e-3)
    if right.riccati:
        assert today.riccati.gain_norm == pytest.approx(right.riccati.gain_norm, rel=1e-6)
    if right.simulation:
        assert today.timeseries()["lift"] == pytest.approx(right.timeseries()["lift"], rel=1e-6)
    (folder / "stages" / "receipt.json").unlink()
    records, said = redone(folder, FOLDERS[name])
    assert not records and "earlier release" not in said


def test_a_wall_at_an_inlet_is_corrected_on_two_ranks(tmp_path):
    folder = shutil.copytree(DATA / "release-0.1", tmp_path / "copy") / "state"
    released = sw.load_result(folder)
    said = stillwake("run", "duct.toml", "-o", folder, "-n", 2, "--skip=report", cwd=folder.parent)
    assert re.findall(r"^(\w+) +done in", said, re.M) == ["mesh", "steady", "simulate"]
    today = sw.load_result(folder)
    assert today.riccati == released.riccati
    # Poiseuille's, on two walls of length 2 at Re 20.
    assert today.steady.drag == pytest.approx(1.6) != released.steady.drag
