"""`--import` lets the command line know a user's classes, and nothing else runs their code."""

import sys

import pytest
import typer
from commands import DUCT, in_process, stillwake, summary

import stillwake as sw
from stillwake.cli.app import app

KINDS = """
import stillwake as sw


class Tailwind(sw.Term):
    type = "tailwind"
    strength: float

    def form(self, flow, v):
        return flow.constant(self.strength) * FACTOR * v[0] * flow.dx


if __name__ == "__main__":
    raise SystemExit("only as a script")
"""
TERM = "terms=[{type='tailwind', strength=1}]"


@pytest.fixture(autouse=True)
def forget_the_kinds(monkeypatch):
    monkeypatch.setattr(sw.Term, "members", dict(sw.Term.members))
    monkeypatch.setattr("sys.path", [*sys.path])


def test_every_command_that_reads_a_case_or_a_run_takes_it():
    commands = typer.main.get_command(app).commands
    without = {
        name for name, c in commands.items() if all("--import" not in p.opts for p in c.params)
    }
    assert without == {"lqr", "reduce", "init", "doctor"}


def test_a_file_that_cannot_be_run_is_refused(tmp_path):
    for text, words in [
        (None, "is no file"),
        ("a b", "SyntaxError"),
        ("\n1 / 0", "in line 2: Zero"),
    ]:
        if text:
            (tmp_path / "kinds.py").write_text(text)
        assert words in in_process("run", DUCT, "--import", tmp_path / "kinds.py", status=2)
    assert "--import FILE" in in_process("run", DUCT, "--set", TERM, status=2)


@pytest.mark.slow
def test_a_user_s_term_is_run_swept_and_reported_on_two_ranks_and_on_one(tmp_path):
    kinds, folder = tmp_path / "kinds.py", tmp_path / "run"
    kinds.write_text(KINDS.replace("FACTOR", "flow.x[1]"))
    options = "--import", kinds, "--until", "steady"
    stillwake("run", DUCT, "--set", TERM, *options, "-o", folder, "-n", 2)
    drag = summary(folder)["steady"]["drag"]
    assert "kept" in in_process("run", folder / "case.toml", *options, "-o", folder)
    assert "report.html" in stillwake("report", folder, "--import", kinds)

    over = "--over", "terms.1.strength=0,1"
    stillwake("sweep", folder / "case.toml", *over, *options, "-o", tmp_path / "sweep", "-n", 2)
    drags = [point["drag"] for point in summary(tmp_path / "sweep")["points"]]
    assert drags == pytest.approx([1.6, drag]) and drag != pytest.approx(1.6)

    kinds.write_text(KINDS.replace("FACTOR", "0"))
    in_process("run", folder / "case.toml", *options, "-o", folder)
    assert summary(folder)["steady"]["drag"] == pytest.approx(1.6)
