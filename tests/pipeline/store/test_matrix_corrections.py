"""Of the folders that e2ce387 wrote for matrices, just what it got wrong is done again.

`lift` has states in very different units, and `walls` has Dirichlet rows with 2 on the diagonal.
M has two blocks in `first` and `last`, and that row of all matrices is 50 times too large.
"""

import re
import shutil

import pytest
from commands import ROOT, in_process, summary

COMMANDS = [["lqr"], ["reduce"], ["resolvent", "--omega", 0], ["growth", "--times", 1]]


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("lift", ["resolvent", "growth"]),
        ("walls", ["gain", "resolvent", "growth"]),
        ("first", ["resolvent", "growth"]),
        ("last", []),
    ],
)
def test_what_was_misread_is_done_again_once(tmp_path, monkeypatch, name, wrong):
    monkeypatch.setattr("stillwake.study.report", lambda folder, display: None)
    data = shutil.copytree(ROOT / "tests" / "data" / "misread-e2ce387-matrices", tmp_path / "copy")
    folder, file = data / name, data / f"{name}.mat"
    identity = folder / "stages" / "run.json"
    identity.write_text(identity.read_text().replace("PATH", str(file.resolve())))
    released = summary(folder)
    for expected in (wrong, []):
        said = "".join(in_process(first, file, *rest, "-o", folder) for first, *rest in COMMANDS)
        assert re.findall(r"^(\w+) +done in", said, re.M) == expected
        assert re.findall(r"an earlier release .* The (\w+) stage will", said) == expected
    gain = summary(folder)["resolvent"]["gain"]
    if name == "lift":
        assert gain == pytest.approx(5e7) != released["resolvent"]["gain"]
    if name == "first":
        assert gain == pytest.approx(summary(data / "last")["resolvent"]["gain"], rel=1e-4)
