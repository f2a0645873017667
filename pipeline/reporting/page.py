"""report.html, which is one file that needs no network, and its pictures for a script."""

import warnings
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from stillwake.core.files.storage import write_text
from stillwake.core.runtime.errors import InputError
from stillwake.reporting.charts.schedule import schedule_pictures
from stillwake.reporting.content import Section
from stillwake.reporting.overviews.schedule_page import schedule_content
from stillwake.reporting.overviews.sweep_page import sweep_content, sweep_sections
from stillwake.reporting.provenance import settings, versions
from stillwake.reporting.run_page import run_content, run_sections
from stillwake.reporting.sources import read_case
from stillwake.store.results import Result, SweepResult, load_result, read_summary
from stillwake.store.schedule_result import ScheduleResult

type AnyResult = Result | SweepResult | ScheduleResult

TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def write_report(folder: Path) -> Path:
    """Writes report.html, and wake.gif or sweep.png, from what the folder holds. For one rank."""
    result = _load(folder)
    page = rendered(
        result,
        "base.html",
        sections=_sections(result, write=True),
        settings=settings(read_case(folder)),
        versions=versions(),
    )
    path = folder / "report.html"
    write_text(path, page)
    return path


def pictures(source: AnyResult | str | Path) -> dict[str, Figure]:
    """Draw the pictures of a report, but for its animation, as Matplotlib figures.

    They show in a notebook, and can be restyled and saved. This reads the folder, and neither
    changes it nor runs a stage. Under MPI, call it on one rank.

    Args:
        source: The result of a run, a sweep or a schedule, or its folder.

    Returns:
        New figures by their names, in the order of the report.

    Example:
        >>> spectra = sw.pictures(study.run("spectrum"))["Spectra"]
        >>> spectra.axes[0].get_xlabel()
        'real part: growth rate'
        >>> spectra.savefig("spectra.pdf")
    """
    folder = getattr(source, "folder", source)
    if not isinstance(folder, str | Path):
        raise InputError(f"pictures takes a result or its folder, not {source!r:.60}.")
    figures: dict[str, Figure] = {}
    for section in _sections(_load(Path(folder).expanduser()), write=False):
        for gap in section.gaps:
            warnings.warn(gap, stacklevel=2)
        for picture in section.pictures:
            assert isinstance(picture.drawing, Figure)
            name = picture.name or picture.title
            figures[f"{name} ({section.title})" if name in figures else name] = picture.drawing
    return figures


def rendered(result: AnyResult, layout: str, **more: object) -> str:
    """The verdict and the tables of a result, in the template `layout`."""
    if isinstance(result, SweepResult):
        template, content = "sweep.html", sweep_content(result)
    elif isinstance(result, ScheduleResult):
        template, content = "schedule.html", schedule_content(result)
    else:
        template, content = "run.html", run_content(result)
    return TEMPLATES.get_template(template).render(content, result=result, layout=layout, **more)


def _sections(result: AnyResult, write: bool) -> list[Section]:
    """To `write` is to make the animation too, and the other images that the folder keeps."""
    if isinstance(result, SweepResult):
        sections = sweep_sections(result, write)
    elif isinstance(result, ScheduleResult):
        sections = [Section("Across the range", schedule_pictures(result))]
    else:
        sections = list(run_sections(result, animated=write))
    return [section for section in sections if section.pictures or section.gaps]


def _load(folder: Path) -> AnyResult:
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
