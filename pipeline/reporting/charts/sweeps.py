"""A sweep's figures against the key that varies, with a line for each combination of the rest."""

import io
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from PIL import Image

from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.provenance import value_text
from stillwake.store.results import SweepPoint, SweepResult

QUANTITIES = {
    "growth_rate": ("growth rate", "Without feedback. Above zero, the flow is unstable."),
    "frequency": ("frequency", "The angular frequency of the leading mode, without feedback."),
    "drag": ("drag", "The coefficient of the base flow."),
    "nusselt": ("Nusselt number", "The largest among the base flow's boundaries."),
    "gain_norm": ("gain norm", "The Frobenius norm of the LQR gain K."),
    "margin": ("closed-loop margin", "The slowest decay rate. Above zero, the loop is stable."),
    "robust_margin": ("robust margin", "The margin under the gain of the design point."),
    "harmonic_gain": ("harmonic gain", "The largest ‖v‖/‖f‖ over the frequencies."),
    "transient_growth": ("transient growth", "The largest ratio of energies over the times."),
    "attenuation": ("attenuation", "The mean energy without feedback over that with it."),
    "stabilised": ("stabilised", "In the nonlinear simulation."),
}
_SIGN_MATTERS = ("growth_rate", "margin", "robust_margin")
_MARKERS = "os^Dv"
_MOST_LINES_NAMED = len(canvas.COLOURS) * len(_MARKERS)
# An axis has room for about this many labels, and for this many characters in a row.
_MOST_TICKS = 12
_AXIS_CHARACTERS = 44
# Values that span more than this ratio would crowd at one end of a linear axis.
_LOGARITHMIC_RATIO = 50


def key_text(key: str) -> str:
    return "Re" if key == "reynolds" else key


class SweepCharts:
    def __init__(self, result: SweepResult) -> None:
        self._result = result
        points = result.points
        keys = dict.fromkeys(key for point in points for key in point.settings)
        texts = {key: list(dict.fromkeys(_text(point, key) for point in points)) for key in keys}
        varied = [key for key in keys if len(texts[key]) > 1] or list(keys)[:1] or ["reynolds"]
        numeric = [key for key in varied if all(_is_number(p.settings.get(key)) for p in points)]
        self._key = (numeric or varied)[0]
        self._categories = None if numeric else texts.get(self._key, [""])
        self._lines: dict[str, list[SweepPoint]] = {}
        for point in sorted(points, key=self._abscissa):
            others = (f"{key_text(k)} = {_text(point, k)}" for k in varied if k != self._key)
            self._lines.setdefault(", ".join(others), []).append(point)

    def pictures(self) -> list[Picture]:
        pictures = [
            self._picture(name)
            for name in QUANTITIES
            if any(getattr(point, name) is not None for point in self._result.points)
        ]
        return [self._legend(), *pictures] if pictures and len(self._lines) > 1 else pictures

    def _abscissa(self, point: SweepPoint) -> float:
        if self._categories is None:
            return point.settings[self._key]
        return self._categories.index(_text(point, self._key))

    def _picture(self, name: str) -> Picture:
        label, caption = QUANTITIES[name]
        axes = canvas.chart(_shortened(key_text(self._key), 50), label)
        for index, points in enumerate(self._lines.values()):
            values = np.array([getattr(point, name) for point in points], float)
            style = _style(index)
            if name == "stabilised":
                # Lines with the same outcome would hide each other.
                values += 0.4 * (index - (len(self._lines) - 1) / 2) / len(self._lines)
            if name == "stabilised" or self._categories:
                style["ls"] = "none"
            axes.plot([self._abscissa(point) for point in points], values, **style)
        if name == "stabilised":
            axes.set_yticks([0, 1], ["no", "yes"])
            axes.set_ylim(-0.5, 1.5)
        if name in _SIGN_MATTERS:
            axes.axhline(0, color=canvas.INK, lw=0.9)
        self._mark(axes, name)
        self._set_ticks(axes)
        alt = f"{label.capitalize()} against {key_text(self._key)}"
        return Picture(label.capitalize(), alt, canvas.png(axes), caption)

    def _mark(self, axes: Axes, name: str) -> None:
        result = self._result
        word, reynolds = {
            "growth_rate": ("critical", result.critical_reynolds),
            "robust_margin": ("design", result.design_reynolds),
        }.get(name, ("", None))
        if reynolds and self._key == "reynolds":
            label = f"{word} Re {reynolds:.4g}"
            axes.axvline(reynolds, color=canvas.ORANGE, ls="--", lw=1.2, label=label)
        if failed := [self._abscissa(point) for point in result.points if point.error]:
            (crosses,) = axes.plot(
                failed, [0] * len(failed), "X", transform=axes.get_xaxis_transform()
            )
            crosses.set(color="#b42318", label="failed", clip_on=False)
        canvas.legend_above(axes)

    def _set_ticks(self, axes: Axes) -> None:
        if self._categories is None:
            places = [self._abscissa(point) for point in self._result.points]
            if self._key != "reynolds" and 0 < _LOGARITHMIC_RATIO * min(places) < max(places):
                canvas.logarithmic(axes, "x")
            elif all(isinstance(place, int) for place in places):
                axes.locator_params("x", integer=True)
            return
        count = len(self._categories)
        ticks = range(0, count, math.ceil(count / _MOST_TICKS))
        room = max(_AXIS_CHARACTERS // len(ticks), 4)
        labels = [textwrap.fill(_shortened(self._categories[i], 2 * room), room) for i in ticks]
        axes.set_xticks(ticks, labels, parse_math=False, usetex=False, fontsize=9)
        axes.set_xlim(-0.5, count - 0.5)
        extra = 0.04 * max(label.count("\n") for label in labels)
        left, bottom, width, height = axes.get_position().bounds
        axes.set_position((left, bottom + extra, width, height - extra))

    def _legend(self) -> Picture:
        names = list(self._lines)[:_MOST_LINES_NAMED]
        axes = canvas.blank(5.0, max(3.4, 0.23 * len(names))).add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        handles = [Line2D([], [], **_style(index)) for index in range(len(names))]
        legend = axes.legend(
            handles, ["line"] * len(names), loc="center", frameon=False, fontsize=9.5
        )
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=_shortened(name, 56), parse_math=False, usetex=False, color=canvas.INK)
        caption = ""
        if len(self._lines) > len(names):
            caption = f"The first {len(names)} of {len(self._lines)} lines; the styles then repeat."
        return Picture("Lines", f"The legend: {'; '.join(names)}", canvas.png(axes), caption)


def contact_sheet(pictures: list[Picture]) -> Image.Image:
    """All charts in one image."""
    if not pictures:
        axes = canvas.chart("", "")
        axes.set_axis_off()
        axes.text(0.45, 0.5, "No point has figures to plot.", ha="center", color=canvas.INK)
        return Image.open(io.BytesIO(canvas.png(axes)))
    tiles = [Image.open(io.BytesIO(picture.image)) for picture in pictures]
    columns = 2 if len(tiles) == 4 else min(len(tiles), 3)
    rows = [tiles[start : start + columns] for start in range(0, len(tiles), columns)]
    tops = np.cumsum([0, *(max(tile.height for tile in row) for row in rows)]).tolist()
    sheet = Image.new("RGB", (columns * tiles[0].width, tops[-1]), "white")
    for row, top in zip(rows, tops, strict=False):
        for column, tile in enumerate(row):
            sheet.paste(tile, (column * tile.width, top))
    return sheet


def _style(index: int) -> dict[str, Any]:
    colour = canvas.COLOURS[index % len(canvas.COLOURS)]
    marker = _MARKERS[index % len(_MARKERS)]
    return {"color": colour, "marker": marker, "ms": 5, "lw": 1.3}


def _text(point: SweepPoint, key: str) -> str:
    return value_text(point.settings.get(key, ""))


def _shortened(text: str, length: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length - 1]}…"


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
