"""What the page of a sweep holds."""

from pathlib import Path
from typing import Any
from urllib.parse import quote

from stillwake.core.files.storage import whole_file
from stillwake.reporting.charts.neutral import neutral_curves
from stillwake.reporting.charts.sweeps import QUANTITIES, SweepCharts, contact_sheet
from stillwake.reporting.content import Section, Tone
from stillwake.reporting.convergence_table import convergence_table
from stillwake.reporting.provenance import key_text, value_text
from stillwake.reporting.verdict import sweep_headline
from stillwake.store.results import SweepPoint, SweepResult


def sweep_content(result: SweepResult) -> dict[str, Any]:
    """Also writes sweep.png."""
    points = result.points
    pictures = [*neutral_curves(result), *SweepCharts(result).pictures()]
    with whole_file(result.folder / "sweep.png") as partial:
        contact_sheet(pictures).save(partial, "png")
    keys = list(dict.fromkeys(key for point in points for key in point.settings))
    names = [name for name in QUANTITIES if any(getattr(p, name) is not None for p in points)]
    rows = [
        {
            "settings": [value_text(point.settings.get(key, "")) for key in keys],
            "figures": [_figure_text(getattr(point, name)) for name in names],
            "error": point.error,
            "link": _link(result.folder, point),
        }
        for point in points
    ]
    return {
        "subject": f"a sweep of {len(points)} point{'s' * (len(points) != 1)}",
        "headline": sweep_headline(result),
        "tone": _tone(result),
        "warnings": result.errors,
        "columns": [*map(key_text, keys), *(QUANTITIES[name][0] for name in names)],
        "rows": rows,
        "convergence": convergence_table(result),
        "sections": [Section("Across the sweep", pictures)] if pictures else [],
        "has_case": True,
    }


def _figure_text(value: float | bool | None) -> str:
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
