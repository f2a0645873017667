"""A sweep's observed orders and errors as a table, for the terminal and the report."""

from stillwake.reporting.provenance import value_text
from stillwake.store.results import ConvergenceFigures, SweepResult

_NAMES = {"growth_rate": "growth rate", "margin": "closed-loop decay"}
_HEADS = ["figure", "finest mesh", "estimated error", "order", "extrapolated", "trend"]


def convergence_table(result: SweepResult) -> list[list[str]]:
    """The heads, and a row for each figure; nothing if the sweep was not over meshes."""
    entries = result.convergence or []
    series = [_series_text(entry) for entry in entries]
    rows = [
        [
            _NAMES.get(entry.quantity, entry.quantity),
            _text(entry.finest, ".7g"),
            _text(entry.error, ".1e"),
            _text(entry.order, ".1f"),
            _text(entry.limit, ".7g"),
            entry.trend,
        ]
        for entry in entries
    ]
    if len(set(series)) > 1:
        return [["series", *_HEADS], *([a, *b] for a, b in zip(series, rows, strict=True))]
    return [_HEADS, *rows] if rows else []


def convergence_text(result: SweepResult) -> str:
    """The table in columns, after an empty line."""
    table = convergence_table(result)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)
    return "".join(f"\n{line}" for line in lines) + "\n" * bool(table)


def _series_text(entry: ConvergenceFigures) -> str:
    others = (f"{key} = {value_text(value)}" for key, value in entry.settings.items())
    return ", ".join([f"over {entry.over}", *others])


def _text(value: float | None, style: str) -> str:
    return "–" if value is None else format(value, style)
