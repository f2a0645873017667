"""The manual's examples run, its commands parse, and its links lead somewhere."""

import re
import shlex

import pytest
import typer
from commands import ROOT, python

import stillwake as sw
from stillwake.cli.app import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    assert python("example.py", cwd=tmp_path).strip()


def test_case_files_load(tmp_path):
    texts = [text for page in PAGES for text in blocks(page, "toml") if "reynolds" in text]
    texts += [path.read_text() for path in (ROOT / "examples").glob("*.toml")]
    for text in texts:
        (tmp_path / "case.toml").write_text(text)
        assert f"reynolds = {sw.load_case(tmp_path / 'case.toml').reynolds:g}" in text
    assert len(texts) >= 4


def test_commands_parse():
    text = "".join(block for page in PAGES for block in blocks(page, "sh"))
    lines = re.findall(r"^(?:scripts/)?stillwake ([^>#\n]*)", text, re.M)
    for name, *arguments in map(shlex.split, lines):
        typer.main.get_command(app).commands[name].make_context(name, arguments)
    assert len(lines) > 15


def test_every_key_and_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    tables = [sw.Case, *(type(t) for _, t in sw.load_case("dfg") if hasattr(t, "model_dump"))]
    names = [key for table in tables for key in table.model_fields] + sw.__all__
    assert [name for name in names if not re.search(rf"[`.\[]{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
