"""A sweep's points as lines along one key, with a line for each combination of the other keys."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from stillwake.core.runtime.parallel import Array
from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.provenance import key_text, value_text
from stillwake.store.results import Onset, SweepPoint

type Point = SweepPoint | Onset

RED = "#b42318"
_MARKERS = "os^Dv"
_MOST_LINES_NAMED = len(canvas.COLOURS) * len(_MARKERS)
# An axis has room for about this many labels, and a whole chart for this many characters in a row.
_MOST_TICKS = 12
_CHART_CHARACTERS = 55
# Values that span more than this ratio would crowd at one end of a linear axis.
_LOGARITHMIC_RATIO = 50


class SweptKey:
    """The `texts` of a key's values: rising if all are numbers, and else as they were given."""

    def __init__(self, key: str, points: Sequence[Point]) -> None:
        self.key, self.name = key, key_text(key)
        self.is_numeric = all(_is_number(point.settings.get(key)) for point in points)
        if self.is_numeric:
            points = sorted(points, key=lambda point: point.settings[key])
        self.texts = list(dict.fromkeys(map(self.text, points)))

    def text(self, point: Point) -> str:
        return value_text(point.settings.get(self.key, ""))

    def index(self, point: Point) -> int:
        return self.texts.index(self.text(point))

    def place(self, point: Point) -> float:
        return point.settings[self.key] if self.is_numeric else self.index(point)

    def label_indices(self, axes: Axes) -> None:
        """Name the values along x, for what is drawn at their indices."""
        left, bottom, width, height = axes.get_position().bounds
        count, characters = len(self.texts), int(_CHART_CHARACTERS * width)
        room = min(max(map(len, self.texts)), 6) + 1
        ticks = range(0, count, math.ceil(count / min(_MOST_TICKS, characters // room)))
        room = characters // len(ticks)
        labels = [textwrap.fill(shortened(self.texts[i], 2 * room), room) for i in ticks]
        axes.set_xticks(ticks, labels, parse_math=False, usetex=False, fontsize=9)
        axes.set_xlim(-0.5, count - 0.5)
        extra = 0.04 * max(label.count("\n") for label in labels)
        axes.set_position((left, bottom + extra, width, height - extra))


class SweepLines[P: Point]:
    """The `lines` run `along` the given key, or else the first that varies, a number if any is.

    Each is named by its values of the `others` that vary.
    """

    def __init__(self, points: Sequence[P], key: str | None = None) -> None:
        self.points: Sequence[P] = points
        names = dict.fromkeys(name for point in points for name in point.settings)
        keys = [SweptKey(name, points) for name in names or ["reynolds"]]
        varied = [each for each in keys if len(each.texts) > 1] or keys[:1]
        rest = [each for each in varied if each.key != "reynolds"]
        # In a case that gives a viscosity, the Reynolds number follows from other keys.
        if rest and len({tuple(each.text(p) for each in rest) for p in points}) == len(points):
            varied = rest
        self.along = min(varied, key=lambda each: (each.key != key, not each.is_numeric))
        self.others = [each for each in varied if each is not self.along]
        self.lines: dict[tuple[str, ...], list[P]] = {}
        order = [*reversed(self.others), self.along]
        for point in sorted(points, key=lambda point: [each.index(point) for each in order]):
            self.lines.setdefault(tuple(each.text(point) for each in self.others), []).append(point)

    def has(self, quantity: str) -> bool:
        return any(getattr(point, quantity) is not None for point in self.points)

    def chart(self, label: str) -> Axes:
        return canvas.chart(shortened(self.along.name, 50), label)

    def plot(self, axes: Axes, points: Sequence[P], values: Array, **style: Any) -> None:
        if not self.along.is_numeric:
            style["ls"] = "none"
        axes.plot([self.along.place(point) for point in points], values, **style)

    def ring(self, axes: Axes, points: Sequence[P], quantity: str, label: str) -> None:
        if points:
            style = {"marker": "o", "ms": 12, "mfc": "none", "color": canvas.INK, "ls": "none"}
            self.plot(axes, points, values_of(points, quantity), label=label, **style)

    def picture(
        self, axes: Axes, title: str, caption: str, handles: Sequence[Line2D] = ()
    ) -> Picture:
        """Once the lines are drawn: marks the points that failed, and labels the key's values."""
        along = self.along
        if failed := [along.place(point) for point in self.points if getattr(point, "error", None)]:
            (crosses,) = axes.plot(
                failed, [0] * len(failed), "X", transform=axes.get_xaxis_transform()
            )
            crosses.set(color=RED, label="failed", clip_on=False)
        canvas.legend_above(axes, [*handles, *axes.get_legend_handles_labels()[0]])
        places = [along.place(point) for point in self.points]
        # All charts span the whole sweep, also where some points lack their figure.
        axes.update_datalim([(place, 0) for place in places], updatey=False)
        axes.autoscale_view()
        if not along.is_numeric:
            along.label_indices(axes)
        elif along.key != "reynolds" and spans_decades(np.array(places)):
            canvas.logarithmic(axes, "x")
        elif all(isinstance(place, int) for place in places):
            axes.locator_params("x", integer=True)
        return Picture(title, f"{title} against {along.name}", canvas.finished(axes), caption)

    def with_legend(self, pictures: list[Picture]) -> list[Picture]:
        return [self._legend(), *pictures] if pictures and len(self.lines) > 1 else pictures

    def _legend(self) -> Picture:
        names = [
            ", ".join(f"{key.name} = {text}" for key, text in zip(self.others, line, strict=True))
            for line in list(self.lines)[:_MOST_LINES_NAMED]
        ]
        axes = canvas.blank(5.0, max(3.4, 0.23 * len(names))).add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        handles = [Line2D([], [], **line_style(index)) for index in range(len(names))]
        legend = axes.legend(
            handles, ["line"] * len(names), loc="center", frameon=False, fontsize=9.5
        )
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=shortened(name, 56), parse_math=False, usetex=False, color=canvas.INK)
        caption = ""
        if len(self.lines) > len(names):
            caption = f"The first {len(names)} of {len(self.lines)} lines; the styles then repeat."
        return Picture("Lines", f"The legend: {'; '.join(names)}", canvas.finished(axes), caption)


def values_of(points: Sequence[Point], quantity: str) -> Array:
    """With NaN where a point lacks it."""
    return np.array([getattr(point, quantity) for point in points], float)


def spans_decades(values: Array) -> bool:
    known = values[~np.isnan(values)]
    return bool(known.size and 0 < _LOGARITHMIC_RATIO * known.min() < known.max())


def line_style(index: int) -> dict[str, Any]:
    colour = canvas.COLOURS[index % len(canvas.COLOURS)]
    marker = _MARKERS[index % len(_MARKERS)]
    return {"color": colour, "marker": marker, "ms": 5, "lw": 1.3}


def shortened(text: str, length: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length - 1]}…"


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
