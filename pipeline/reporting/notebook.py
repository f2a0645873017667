"""The report's tables as a notebook's output.

What they show lies in lower layers, which know no templates. So IPython is told of them here.
"""

import tomllib
from functools import cache, partial
from pathlib import Path
from typing import Any

from stillwake.case.file import case_text
from stillwake.case.settings import Case
from stillwake.core.eigen.spectrum import Spectrum, doubts
from stillwake.reporting.key_figures import Row, eigenvalue_text
from stillwake.reporting.page import TEMPLATES, rendered
from stillwake.reporting.provenance import settings
from stillwake.store.results import Result, SweepResult
from stillwake.store.schedule_result import ScheduleResult


@cache
def register_tables(shell: Any) -> None:
    html = shell.display_formatter.formatters["text/html"]
    for kind in (Result, SweepResult, ScheduleResult):
        html.for_type(kind, partial(rendered, layout="cell.html"))
    html.for_type(Case, _case_html)
    html.for_type(Spectrum, _spectrum_html)


def _case_html(case: Case) -> str:
    return _tables_html(settings(tomllib.loads(case_text(case, Path()))))


def _spectrum_html(spectrum: Spectrum) -> str:
    rows = [
        (eigenvalue_text(value), "unstable" if grows else "stable")
        for value, grows in zip(spectrum.eigenvalues, spectrum.unstable, strict=True)
    ]
    rows += [("warning", text) for text in doubts(spectrum, "given")]
    return _tables_html([("The rightmost eigenvalues", rows)])


def _tables_html(tables: list[tuple[str, list[Row]]]) -> str:
    return TEMPLATES.get_template("cell.html").render(tables=tables)
