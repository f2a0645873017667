"""What the page of a sweep holds."""

from pathlib import Path
from typing import Any
from urllib.parse import quote

from stillwake.core.files.storage import whole_file
from stillwake.reporting.charts.bifurcation import bifurcation_diagram, nonlinear_quantities
from stillwake.reporting.charts.maps import design_gains, maps
from stillwake.reporting.charts.neutral import neutral_curves
from stillwake.reporting.charts.sweeps import QUANTITIES, contact_sheet, line_charts, trade_off
from stillwake.reporting.content import Section, Tone
from stillwake.reporting.overviews.convergence_table import convergence_table
from stillwake.reporting.overviews.sweep_verdict import sweep_headline
from stillwake.reporting.provenance import key_text, value_text
from stillwake.store.results import SweepPoint, SweepResult


def sweep_sections(result: SweepResult, write: bool) -> list[Section]:
    """To `write` is to leave each section's charts in the folder too, as one image."""
    sections = {
        "neutral.png": Section("The onset of instability", neutral_curves(result)),
        "bifurcation.png": Section("Bifurcation diagram", bifurcation_diagram(result)),
        "trade_off.png": Section("The trade-off over a weight", trade_off(result)),
        "design_gains.png": Section("Which gain holds at which Re", design_gains(result)),
        "maps.png": Section("Maps", maps(result)),
        "sweep.png": Section("Across the sweep", line_charts(result)),
    }
    for name, section in sections.items():
        if write and (section.pictures or name == "sweep.png"):
            with whole_file(result.folder / name) as partial:
                contact_sheet(section.pictures).save(partial, "png")
    return list(sections.values())


def sweep_content(result: SweepResult) -> dict[str, Any]:
    points = result.points
    keys = list(dict.fromkeys(key for point in points for key in point.settings))
    columns = _columns(result)
    rows = [
        {
            "settings": [value_text(point.settings.get(key, "")) for key in keys],
            "figures": [_figure_text(column[index]) for column in columns.values()],
            "error": point.error,
            "link": _link(result.folder, point),
        }
        for index, point in enumerate(points)
    ]
    return {
        "subject": f"a sweep of {len(points)} point{'s' * (len(points) != 1)}",
        "headline": sweep_headline(result),
        "tone": _tone(result),
        "warnings": result.errors,
        "columns": [*map(key_text, keys), "status", *columns],
        "rows": rows,
        "convergence": convergence_table(result),
        "has_case": True,
    }


def _columns(result: SweepResult) -> dict[str, list[Any]]:
    """By their heads, the figures that any point has."""
    columns = {
        label: [getattr(point, name) for point in result.points]
        for name, (label, _) in (QUANTITIES | nonlinear_quantities(result.points)).items()
    }
    columns["response to forcing"] = [point.response for point in result.points]
    columns["least stable wavenumber"] = [point.least_stable for point in result.points]
    for design in result.robust_ranges or ():
        margins = [(point.robust_margins or {}).get(design) for point in result.points]
        columns[f"margin of the gain for Re {design:g}"] = margins
    return {head: cells for head, cells in columns.items() if set(cells) != {None}}


def _figure_text(value: float | bool | str | None) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if value is None else f"{value:.5g}"


def _link(folder: Path, point: SweepPoint) -> str | None:
    if not (folder / point.folder / "report.html").is_file():
        return None
    return f"./{quote(point.folder, safe='')}/report.html"


def _tone(result: SweepResult) -> Tone:
    if not result.succeeded:
        return "bad"
    return "doubtful" if any(point.stabilised is False for point in result.points) else "good"
