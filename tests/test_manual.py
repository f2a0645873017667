"""The manual's examples run, its tables list what exists, and its links lead somewhere."""

import re
import shlex
import tomllib
from typing import get_args

import pytest
import typer
from commands import ROOT, python
from markdown_pages import anchors, blocks, code_names, prose, table_rows
from public_surface import surface

import stillwake as sw
from stillwake.cli.app import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ROWS = [row for page in PAGES for row in table_rows(page)]
SURFACE = surface(app)


@pytest.mark.parametrize(
    "page",
    # test_tutorial.py runs that page's blocks after the commands that they need.
    [page for page in PAGES[1:] if blocks(page, "python") and page.name != "tutorial.md"],
    ids=lambda page: page.name,
)
@pytest.mark.slow
def test_python_examples_run(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    assert python("example.py", cwd=tmp_path).strip()


def test_the_readme_is_short_above_its_table_of_pages():
    assert len(PAGES[0].read_text().partition("## Manual")[0].split()) <= 550


def test_the_readme_s_example_is_one_that_runs_with_the_manual():
    assert blocks(PAGES[0], "python") == blocks(ROOT / "docs" / "dolfinx.md", "python")[:1]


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


def rows_of_keys():
    """Each row that defines keys of the case file, with their dotted names.

    Its column is headed "key". That header, or else the heading above, names their TOML table.
    """
    for row in ROWS:
        for header, cell in row.cells.items():
            if re.match(r"key\b", header):
                tables = re.findall(r"`\[+([\w.]+)\]+`", header if "`" in header else row.heading)
                prefixes = [f"{table}." for table in tables] or [""]
                yield row, [prefix + name for prefix in prefixes for name in code_names(cell)]


def leaves(keys):
    return {key for key in keys if not any(re.match(rf"{re.escape(key)}[.[]", k) for k in keys)}


def test_the_tables_of_keys_list_those_of_the_case_file_and_no_others():
    existing = [key for key in SURFACE["keys"]["Case"] if "[" not in key]
    listed = {name for _, names in rows_of_keys() for name in names}
    assert leaves(SURFACE["keys"]["Case"]) & set(existing) - listed == set()
    assert listed - set(existing) == set()


def test_the_listed_defaults_are_the_real_ones():
    checked = 0
    for row, names in rows_of_keys():
        stated = row.cells.get("default", "").strip("`")
        if len(names) != 1 or not re.fullmatch(r'[\d.e-]+|"\w+"', stated):
            continue
        *tables, key = names[0].split(".")
        if len(tables) == 1:
            table = sw.Case.model_fields[tables[0]].annotation
            # A table may be optional.
            default = (*get_args(table), table)[0].model_fields[key].default
            unset = ["auto", "none"] if default is None else [default]
            assert tomllib.loads(f"value = {stated}")["value"] in unset, names
            checked += 1
    assert checked > 20


def test_each_kind_of_boundary_and_device_has_a_row_with_its_keys():
    """A key that a whole family has, such as `label`, may stand in the text instead."""
    listed = {}
    rows = [row.cells for row in ROWS if "`type`" in row.cells]
    # A row that says "as `velocity-x`" has that kind's keys, so it comes last.
    for cells in sorted(rows, key=lambda cells: cells["keys"].startswith("as ")):
        names = set(code_names(" ".join(cells.values())))
        if cells["keys"].startswith("as "):
            names.update(*(listed[other] for other in code_names(cells["keys"])))
        for kind in code_names(cells["`type`"]):
            listed.setdefault(kind, set()).update(names)
    in_text = set(code_names(prose(ROOT / "docs" / "your-flow.md")))
    families = {}
    for family, kind, key in re.findall(
        r"^(\w+)\[([\w-]+)\]\.(\w+)$", "\n".join(SURFACE["keys"]["Case"]), re.M
    ):
        families.setdefault(family, {}).setdefault(kind, set()).add(key)
    assert {"boundaries", "actuators", "sensors"} <= families.keys()
    for kinds in families.values():
        shared = set.intersection(*kinds.values())
        assert shared - in_text == set()
        for kind, keys in kinds.items():
            assert keys - shared - listed[kind] == set(), kind


def test_the_summary_s_table_lists_its_keys_and_no_others():
    listed = set()
    for row in table_rows(ROOT / "docs" / "run-folder.md"):
        if "block" in row.cells:
            prefix = "".join(f"{block}." for block in code_names(row.cells["block"]))
            listed |= {prefix + name for name in code_names(row.cells["keys"])}
    keys = [key for key in SURFACE["keys"]["Result"] if key.count(".") < 2 and key != "folder"]
    assert listed == leaves(keys)


def test_each_public_name_is_in_the_api_s_page_or_in_that_of_new_kinds():
    text = "".join(prose(ROOT / "docs" / f"{n}.md") for n in ("api", "your-flow", "controllers"))
    examples = "".join(block for page in PAGES for block in blocks(page, "python"))
    named = {*code_names(text), *re.findall(r"\(sw\.(\w+)\):", examples)}
    assert set(sw.__all__) - named == set()


def test_each_command_and_flag_is_in_the_manual():
    text = "".join(page.read_text() for page in PAGES)
    written = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", text))
    for name, command in typer.main.get_command(app).commands.items():
        assert f"stillwake {name}" in text
        spellings = [{*o.opts, *o.secondary_opts} for o in command.params if o.opts[0][0] == "-"]
        assert [flags for flags in spellings if not flags & written] == [], name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
