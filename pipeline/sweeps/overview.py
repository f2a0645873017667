"""A sweep's result, and the files that show it."""

import itertools
import json
from importlib.metadata import version

from stillwake.case.settings import Case
from stillwake.core.runtime.hosts import hosts_of
from stillwake.reporting.display import Display
from stillwake.reporting.final_step import report
from stillwake.store.folder import RunFolder
from stillwake.store.results import SweepPoint, SweepResult
from stillwake.store.tables import table_text
from stillwake.sweeps.convergence import convergence
from stillwake.sweeps.points import Point
from stillwake.sweeps.wavenumbers import with_least_stable


def sweep_result(
    case: Case,
    folder: RunFolder,
    points: list[Point],
    rows: list[SweepPoint],
    errors: list[str],
    designs: list[float],
) -> SweepResult:
    places = {point.name: place for place, point in enumerate(points)}
    rows = with_least_stable(sorted(rows, key=lambda row: places[row.folder]))
    ranges = {design: _robust_range(rows, design) for design in designs}
    alone = designs[0] if len(designs) == 1 else None
    return SweepResult(
        folder=folder.path,
        version=version("stillwake"),
        name=case.name,
        ranks=folder.comm.size,
        hosts=len(hosts_of(folder.comm)),
        points=rows,
        design_reynolds=alone,
        robust_range=ranges[alone] if alone else None,
        robust_ranges=ranges if len(designs) > 1 else None,
        convergence=convergence(points, rows) or None,
        errors=errors,
    )


def _robust_range(rows: list[SweepPoint], design: float) -> tuple[float, float] | None:
    """The unbroken run of stable points around the design point."""

    def holds(row: SweepPoint) -> bool:
        return (row.robust_margin or (row.robust_margins or {}).get(design) or 0.0) > 0

    for stable, run in itertools.groupby(rows, holds):
        numbers = [row.settings["reynolds"] for row in run]
        if stable and design in numbers:
            return numbers[0], numbers[-1]
    return None


def write_overview(result: SweepResult, folder: RunFolder, display: Display) -> None:
    left_out = {"settings", "folder", "error", "robust_margins"}
    for rare in ("nusselt", "response", "span_limit", "least_stable"):
        if all(getattr(point, rare) is None for point in result.points):
            left_out.add(rare)
    rows = [
        {key: _cell(value) for key, value in point.settings.items()}
        | point.model_dump(exclude=left_out)
        | {
            f"robust_margin_re{design:.12g}": (point.robust_margins or {}).get(design)
            for design in result.robust_ranges or ()
        }
        | {
            "status": "failed" if point.error else "done",
            "error": point.error,
            "folder": point.folder,
        }
        for point in result.points
    ]
    folder.write("sweep.csv", table_text(rows))
    if result.convergence:
        # Series over the level and over the refinement have different other keys.
        keys = result.points[0].settings
        orders = [
            {key: _cell(entry.settings.get(key)) for key in keys}
            | entry.model_dump(exclude={"settings"})
            for entry in result.convergence
        ]
        folder.write("convergence.csv", table_text(orders))
    if result.onsets:
        unused = set() if any(onset.first for onset in result.onsets) else {"first"}
        onsets = [
            {key: _cell(value) for key, value in onset.settings.items()}
            | {"critical_value": onset.value}
            | onset.model_dump(exclude={"settings", "value"} | unused)
            for onset in result.onsets
        ]
        folder.write("neutral.csv", table_text(onsets))
    folder.write("summary.json", result.model_dump_json(indent=2, exclude_none=True) + "\n")
    report(folder, display)


def _cell(value: object) -> object:
    return json.dumps(value) if isinstance(value, list | dict) else value
