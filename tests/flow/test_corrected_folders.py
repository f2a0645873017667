"""Commit e2ce387 wrote the folders of data/misread-e2ce387, with the commands in `FOLDERS`."""

import contextlib
import re
import shutil

import pytest
from commands import ROOT, in_process

import stillwake as sw

RUN = ["run", "duct.toml", "--skip", "reduce,report", "--until"]
FOLDERS = {
    "half": [*RUN, "steady", "--set", 'boundaries.Lid={type = "slip"}'],
    "shear": [*RUN, "gain"],
    "drag": [*RUN, "gain", "--set", 'sensors=[{type = "drag"}]'],
}


@pytest.mark.parametrize(
    ("name", "wrong", "noted"),
    [
        ("half", ["steady"], "parabolic inflow.*The steady stage"),
        ("shear", ["linearize", "gain"], "reading at a wall.*The gain stage"),
        ("drag", ["gain"], "reading at a wall.*The gain stage"),
    ],
)
def test_just_the_wrong_stages_are_done_again_once(tmp_path, name, wrong, noted):
    with contextlib.chdir(shutil.copytree(ROOT / "tests/data/misread-e2ce387", tmp_path / "copy")):
        released = sw.load_result(name)
        said, again, _ = (in_process(*FOLDERS[name], "-o", to) for to in (name, name, "fresh"))
        today, right = sw.load_result(name), sw.load_result("fresh")
    assert re.findall(r"^(\w+) +done in", said, re.M) == ["mesh", *wrong]
    assert re.search(f"note: an earlier release .*{noted}", said)
    assert "earlier release" not in again
    if name == "half":
        assert today.steady.drag == pytest.approx(0.4) != released.steady.drag
    else:
        norms = [each.riccati.gain_norm for each in (today, right, released)]
        assert norms[0] == pytest.approx(norms[1]) and norms[0] != pytest.approx(norms[2], rel=0.01)
