"""Each of a sweep's figures against the key that varies, and the trade-off over a weight."""

import io

import numpy as np
from matplotlib.axes import Axes
from PIL import Image

from stillwake.case.weights import is_cost_weight
from stillwake.reporting.charts.sweep_lines import (
    SweepLines,
    line_style,
    shortened,
    spans_decades,
    values_of,
)
from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.provenance import key_text
from stillwake.store.results import SweepPoint, SweepResult

QUANTITIES = {
    "growth_rate": ("growth rate", "Without feedback. Above zero, the flow is unstable."),
    "frequency": ("frequency", "The angular frequency of the leading mode, without feedback."),
    "drag": ("drag", "The coefficient of the base flow."),
    "nusselt": ("Nusselt number", "The largest among the base flow's boundaries."),
    "gain_norm": ("gain norm", "The Frobenius norm of the LQR gain K."),
    "output_cost": ("output cost", "∫ zᵀz dt in the linear loop, after a unit impulse."),
    "input_cost": ("input cost", "∫ uᵀu dt in the linear loop, after a unit impulse."),
    "margin": ("closed-loop margin", "The slowest decay rate. Above zero, the loop is stable."),
    "robust_margin": ("robust margin", "The margin under the gain of the design point."),
    "harmonic_gain": ("harmonic gain", "The largest ‖v‖/‖f‖ over the frequencies."),
    "transient_growth": ("transient growth", "The largest ratio of energies over the times."),
    "attenuation": ("attenuation", "The mean energy without feedback over that with it."),
    "span_limit": ("span that holds", "No shorter span between slip ends admits a growing wave."),
    "stabilised": ("stabilised", "In the nonlinear simulation."),
}
SIGN_MATTERS = ("growth_rate", "margin", "robust_margin")
_COSTS = ("input_cost", "output_cost")
# More labels than this would run into each other on one curve.
_MOST_WEIGHTS_NAMED = 8


def line_charts(result: SweepResult) -> list[Picture]:
    lines = SweepLines(result.points)
    return lines.with_legend([_chart(result, lines, q) for q in QUANTITIES if lines.has(q)])


def _chart(result: SweepResult, lines: SweepLines[SweepPoint], quantity: str) -> Picture:
    label, caption = QUANTITIES[quantity]
    axes, count = lines.chart(label), len(lines.lines)
    for index, points in enumerate(lines.lines.values()):
        values, style = values_of(points, quantity), line_style(index)
        if quantity == "stabilised":
            # Lines with the same outcome would hide each other.
            values += 0.4 * (index - (count - 1) / 2) / count
            style["ls"] = "none"
        lines.plot(axes, points, values, **style)
    if quantity == "stabilised":
        axes.set_yticks([0, 1], ["no", "yes"])
        axes.set_ylim(-0.5, 1.5)
    if quantity == "growth_rate":
        lines.ring(axes, [p for p in result.points if p.least_stable], quantity, "least stable")
    if quantity in SIGN_MATTERS:
        axes.axhline(0, color=canvas.INK, lw=0.9)
    if quantity in _COSTS and spans_decades(values_of(result.points, quantity)):
        canvas.logarithmic(axes, "y")
    _mark(axes, result, quantity, lines.along.key)
    return lines.picture(axes, title_of(label), caption)


def _mark(axes: Axes, result: SweepResult, quantity: str, along: str) -> None:
    """The onset on the growth rate, and the design point on its gain's margin."""
    onset = result.critical_value if result.critical_key else result.critical_reynolds
    word, key, value = {
        "growth_rate": ("critical", result.critical_key or "reynolds", onset),
        "robust_margin": ("design", "reynolds", result.design_reynolds),
    }.get(quantity, ("", "", None))
    if value is not None and key == along:
        label = f"{word} {key_text(key) if key == 'reynolds' else 'value'} {value:.4g}"
        axes.axvline(value, color=canvas.ORANGE, ls="--", lw=1.2, label=label)


def trade_off(result: SweepResult) -> list[Picture]:
    """The output's cost against the input's, along the first weight of the gain that varies."""
    for key in result.points[0].settings:
        if is_cost_weight(key):
            lines = SweepLines(result.points, key)
            if lines.along.key == key and lines.has("output_cost"):
                return lines.with_legend([_trade_off(lines)])
    return []


def _trade_off(lines: SweepLines[SweepPoint]) -> Picture:
    axes, weight = canvas.chart("input cost", "output cost"), lines.along
    for index, points in enumerate(lines.lines.values()):
        axes.plot(*(values_of(points, cost) for cost in _COSTS), **line_style(index))
    # The labels of one curve tell the direction on all.
    known = [[p for p in line if p.input_cost and p.output_cost] for line in lines.lines.values()]
    named = max(known, key=len)
    for point in named[:: 1 + (len(named) - 1) // _MOST_WEIGHTS_NAMED or 1]:
        place = point.input_cost or 0.0, point.output_cost or 0.0
        label = axes.annotate("", place, (5, 4), textcoords="offset points", fontsize=9)
        label.set(text=shortened(weight.text(point), 14), parse_math=False, usetex=False)
    axes.margins(0.12)
    canvas.logarithmic(axes, "x")
    canvas.logarithmic(axes, "y")
    return Picture(
        "Output against input",
        f"The output cost against the input cost, over {weight.name}",
        canvas.finished(axes),
        "∫ zᵀz dt against ∫ uᵀu dt in the linear loop, after a unit impulse. The labels are "
        f"values of {weight.name}.",
    )


def title_of(label: str) -> str:
    return label[0].upper() + label[1:]


def contact_sheet(pictures: list[Picture]) -> Image.Image:
    """All charts in one image."""
    if not pictures:
        axes = canvas.chart("", "")
        axes.set_axis_off()
        axes.text(0.45, 0.5, "No point has figures to plot.", ha="center", color=canvas.INK)
        return Image.open(io.BytesIO(canvas.finished(axes).png()))
    tiles = [Image.open(io.BytesIO(picture.image)) for picture in pictures]
    columns = 2 if len(tiles) == 4 else min(len(tiles), 3)
    rows = [tiles[start : start + columns] for start in range(0, len(tiles), columns)]
    tops = np.cumsum([0, *(max(tile.height for tile in row) for row in rows)]).tolist()
    sheet = Image.new("RGB", (columns * tiles[0].width, tops[-1]), "white")
    for row, top in zip(rows, tops, strict=False):
        for column, tile in enumerate(row):
            sheet.paste(tile, (column * tile.width, top))
    return sheet
