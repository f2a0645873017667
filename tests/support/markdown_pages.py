"""The parts of a Markdown page."""

import re
from dataclasses import dataclass


@dataclass
class Row:
    """`heading` is the last one above its table, and `cells` go by their column's header."""

    heading: str
    cells: dict[str, str]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def prose(page):
    """The page without its fenced blocks."""
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.S | re.M)


def code_names(text):
    """The name that each code span starts with: `run(case)` and `axis = [0, 1]` name one each."""
    names = (re.match(r"[a-zA-Z][\w.-]*", span) for span in re.findall(r"`([^`]+)`", text))
    return [name[0] for name in names if name]


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def table_rows(page):
    heading = ""
    headers = None
    for line in prose(page).splitlines():
        if line.startswith("#"):
            heading = line
        if not line.startswith("|"):
            headers = None
            continue
        cells = [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
        assert len(cells) == len(headers or cells), f"{page.name}: {line}"
        if headers is None:
            headers = cells
        elif not cells[0].startswith("---"):
            yield Row(heading, dict(zip(headers, cells, strict=True)))
