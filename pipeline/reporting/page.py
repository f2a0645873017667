"""report.html: one file that needs no network."""

from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from stillwake.core.files.storage import write_text
from stillwake.core.runtime.errors import InputError
from stillwake.reporting.overviews.schedule_page import schedule_content
from stillwake.reporting.overviews.sweep_page import sweep_content
from stillwake.reporting.provenance import settings, versions
from stillwake.reporting.run_page import run_content
from stillwake.reporting.sources import read_case
from stillwake.store.results import Result, SweepResult, load_result, read_summary
from stillwake.store.schedule_result import ScheduleResult


def write_report(folder: Path) -> Path:
    """Writes report.html, and wake.gif or sweep.png, from what the folder holds. For one rank."""
    result = _load(folder)
    if isinstance(result, SweepResult):
        template = "sweep.html"
        content = sweep_content(result)
    elif isinstance(result, ScheduleResult):
        template = "schedule.html"
        content = schedule_content(result)
    else:
        template = "run.html"
        content = run_content(result)
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template(template).render(
        content, result=result, settings=settings(read_case(folder)), versions=versions()
    )
    path = folder / "report.html"
    write_text(path, page)
    return path


def _load(folder: Path) -> Result | SweepResult | ScheduleResult:
    summary = read_summary(folder)
    if not summary.keys() & {"points", "checks"}:
        return load_result(folder)
    kind = SweepResult if "points" in summary else ScheduleResult
    try:
        return kind.model_validate(summary | {"folder": folder})
    except ValueError:
        raise InputError(
            f"{folder / 'summary.json'} is not the summary of a sweep or a schedule. Running its "
            "command again rebuilds it."
        ) from None
