"""A sweep's figures as coloured cells: over two or more keys, and for each design's gain."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, NullLocator

from stillwake.core.runtime.parallel import Array
from stillwake.reporting.charts.bifurcation import nonlinear_quantities
from stillwake.reporting.charts.sweep_lines import (
    RED,
    SweepLines,
    SweptKey,
    shortened,
    spans_decades,
)
from stillwake.reporting.charts.sweeps import QUANTITIES, SIGN_MATTERS
from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.store.results import SweepResult

# A whole chart has room for so many characters of the cells' numbers, and for text in so many rows.
_CHARACTERS, _MOST_ROWS = 72, 14
# Points that share a stage differ by less than this in its figures.
_SAME = 1e-5


def maps(result: SweepResult) -> list[Picture]:
    """Of each figure that changes both ways. The rows are the combinations of the other keys."""
    lines = SweepLines(result.points)
    if not lines.others:
        return []
    keys = ", ".join(key.name for key in lines.others)
    pictures = []
    for quantity, (label, caption) in (QUANTITIES | nonlinear_quantities(result.points)).items():
        cells = np.full((len(lines.lines), len(lines.along.texts)), np.nan)
        failed = []
        for row, points in enumerate(lines.lines.values()):
            for point in points:
                column = lines.along.index(point)
                cells[row, column] = getattr(point, quantity)
                failed += [(column, row)] if point.error and np.isnan(cells[row, column]) else []
        if not (_changes(cells) and _changes(cells.T)):
            continue
        axes = _map(cells, quantity, label, lines.along, keys, list(map(", ".join, lines.lines)))
        if len(lines.others) > 1:
            block = len(lines.others[0].texts)
            for row in range(block, len(cells), block):
                axes.axhline(row - 0.5, color=canvas.INK, lw=1.2)
        if failed:
            axes.plot(*np.transpose(failed), "X", color=RED)
            caption += " A cross marks a point that failed."
        alt = f"A map of {label} over {lines.along.name}, {keys}"
        pictures.append(Picture(f"Map: {label}", alt, canvas.finished(axes), caption))
    return pictures


def design_gains(result: SweepResult) -> list[Picture]:
    """Which gain holds at which Reynolds number, if there are several."""
    designs = list(result.robust_ranges or ())
    if not designs:
        return []
    along = SweptKey("reynolds", result.points)
    margins = [point.robust_margins or {} for point in result.points]
    cells = np.array([[known.get(design) for known in margins] for design in designs], float)
    rows = [f"{design:g}" for design in designs]
    axes = _map(cells, "robust_margin", "margin", along, "Re of the design", rows)
    for column, point in enumerate(result.points):
        if (reynolds := point.settings["reynolds"]) in designs:
            corner = column - 0.5, designs.index(reynolds) - 0.5
            axes.add_patch(Rectangle(corner, 1, 1, fill=False, lw=1.8, clip_on=False, zorder=3))
    return [
        Picture(
            "Margin of each gain",
            "The margin of each design's gain at each Re",
            canvas.finished(axes),
            "The slowest decay rate of the linear loop: a gain holds where its row is blue. A "
            "frame marks its design point.",
        )
    ]


def _changes(cells: Array) -> bool:
    """Whether any row has different values."""
    rows = (row[~np.isnan(row)] for row in cells)
    return any(row.size and np.ptp(row) > _SAME * np.abs(row).max() for row in rows)


def _map(
    cells: Array, quantity: str, label: str, along: SweptKey, keys: str, rows: Sequence[str]
) -> Axes:
    axes = canvas.chart(shortened(along.name, 50), shortened(keys, 36))
    ticks = range(0, len(rows), math.ceil(len(rows) / _MOST_ROWS))
    labels = [shortened(rows[row], 16) for row in ticks]
    left = 0.1 + 0.014 * max(map(len, labels))
    axes.set_position((left, 0.15, 0.83 - left, 0.73))
    axes.set_title(label, loc="left", color=canvas.INK, fontsize=11)
    axes.grid(False)
    shades, norm = _colours(cells, quantity)
    edges = (np.arange(count + 1) - 0.5 for count in cells.shape[::-1])
    mesh = axes.pcolormesh(*edges, cells, cmap=shades, norm=norm, edgecolors="white", lw=0.3)
    along.label_indices(axes)
    axes.set_yticks(ticks, labels, parse_math=False, usetex=False, fontsize=9)
    if len(rows) <= _MOST_ROWS:
        _write_numbers(axes, mesh, cells, quantity)
    bar = axes.figure.colorbar(mesh, axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_ticks([norm.inverse(share) for share in (0.0, 0.5, 1.0)])
    bar.formatter = FuncFormatter(lambda value, _: _text(value, quantity, 3))
    bar.minorlocator = NullLocator()
    bar.ax.tick_params(color=canvas.GREY, labelcolor=canvas.INK, labelsize=8.5)
    return axes


def _write_numbers(axes: Axes, mesh: QuadMesh, cells: Array, quantity: str) -> None:
    """With three digits, or two, or not at all, as the cells have room."""
    room = _CHARACTERS * axes.get_position().width / cells.shape[1]
    rows, columns = np.nonzero(~np.isnan(cells))
    values = cells[rows, columns]
    for digits in (3, 2):
        texts = [_text(value, quantity, digits) for value in values]
        if max(map(len, texts), default=0) < room:
            break
    else:
        return
    are_dark = mesh.to_rgba(values)[:, :3] @ (0.3, 0.6, 0.1) < 0.5
    for row, column, text, is_dark in zip(rows, columns, texts, are_dark, strict=True):
        colour = "white" if is_dark else canvas.INK
        axes.text(int(column), int(row), text, ha="center", va="center", fontsize=8, color=colour)


def _colours(cells: Array, quantity: str) -> tuple[str, Normalize]:
    """Where the sign matters, blue is stable and red is not."""
    if quantity == "stabilised":
        return "RdBu", Normalize(0, 1)
    known = cells[~np.isnan(cells)]
    if quantity in SIGN_MATTERS:
        # Each sign has its own scale, since a growth can be far faster than the slowest decay.
        size = np.abs(known).max(initial=0.0) or 1.0
        low, high = known.min(initial=0.0) or -size, known.max(initial=0.0) or size
        return "RdBu_r" if quantity == "growth_rate" else "RdBu", TwoSlopeNorm(0.0, low, high)
    return "YlGnBu", (LogNorm if spans_decades(known) else Normalize)(known.min(), known.max())


def _text(value: float, quantity: str, digits: int) -> str:
    if quantity == "stabilised":
        return ("no", "", "yes")[round(2 * value)]
    return f"{value:.{digits}g}".replace("-", "−").replace("e−0", "e−").replace("e+0", "e")
