"""The common look of the charts. It is set on each figure, so Matplotlib's defaults stay."""

import io
import math
import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator
from PIL import Image

from stillwake.reporting.pictures.window import Window

INK, GREY, GRID = "#1f2937", "#6b7280", "#e5e7eb"
BLUE, ORANGE, GREEN, PURPLE = "#1f67ad", "#d55e00", "#11875a", "#8e4bb0"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#c99700", "#3aa8d8", "#c2407e", GREY)
# Sharp on a screen with two pixels to the point.
DPI = 170
_SCREEN_DPI = 100
# In inches: the margins of a plan, for its ticks and for a legend above it.
_LEFT, _BELOW, _ABOVE = 0.6, 0.4, 0.3
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Drawing(Figure):
    """A figure that pyplot does not know of, and that a notebook shows all the same."""

    def png(self) -> bytes:
        surface = FigureCanvasAgg(self)
        with warnings.catch_warnings():
            # A user's text may be in any script. The page's tables show it in full.
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            surface.draw()
        stream = io.BytesIO()
        Image.fromarray(np.asarray(surface.buffer_rgba())).convert("RGB").save(stream, "png")
        return stream.getvalue()

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        stream = io.BytesIO()
        # What a user has added, such as a title, may lie outside the fixed margins.
        self.savefig(stream, format="png", bbox_inches="tight")
        return stream.getvalue(), {"width": round(_SCREEN_DPI * self.get_figwidth())}


def blank(width: float, height: float) -> Drawing:
    figure = Drawing((width, height), dpi=DPI, facecolor="white")
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    return figure


def plan(window: Window, inches: float, right: float = 0.2) -> Axes:
    """A part of the plane, to scale and at most `inches` wide. `right` is that margin's width."""
    width, height = window.size * inches / max(window.size[0], 2 * window.size[1])
    figure = blank(_LEFT + inches + right, _BELOW + height + _ABOVE)
    box = np.array([[_LEFT + (inches - width) / 2, _BELOW], [width, height]])
    axes = figure.add_axes(tuple((box / figure.get_size_inches()).ravel()), facecolor="white")
    x_range, y_range = np.transpose(window)
    axes.set(xlim=x_range, ylim=y_range, aspect="equal")
    axes.spines[:].set_color(GREY)
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=10)
    axes.locator_params("x", nbins=int(np.clip(width / 0.7, 1, 6)))
    axes.locator_params("y", nbins=int(np.clip(height / 0.35, 1, 6)))
    axes.ticklabel_format(scilimits=(-3, 5))
    return axes


def chart(x_label: str, y_label: str) -> Axes:
    """Small enough for its text to read on a phone. Fixed margins save a pass of drawing."""
    axes = blank(5.0, 3.4).add_axes((0.16, 0.15, 0.81, 0.73), facecolor="white")
    axes.set_xlabel(x_label, color=INK, fontsize=11, parse_math=False, usetex=False)
    axes.set_ylabel(y_label, color=INK, fontsize=11, parse_math=False, usetex=False)
    axes.set_prop_cycle(color=COLOURS)
    axes.grid(color=GRID, linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=10)
    axes.locator_params(nbins=6)
    axes.ticklabel_format(scilimits=(-3, 5), useOffset=False)
    return axes


def logarithmic(axes: Axes, along: str) -> None:
    """Call it once all is drawn. Plain text labels spare Matplotlib's slow formula parser."""
    axis = axes.xaxis if along == "x" else axes.yaxis
    if not axis.get_data_interval()[1] > 0:
        return
    axes.set(**{f"{along}scale": "log"})
    low, high = axis.get_view_interval()
    if high < 30 * low:
        axis.set_major_locator(MaxNLocator(6) if high < 6 * low else LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}"))
    else:
        axis.set_major_locator(LogLocator(numticks=7))
        axis.set_major_formatter(FuncFormatter(lambda value, _: _power_of_ten(value)))
    axis.set_minor_locator(NullLocator())
    axis.set_minor_formatter(NullFormatter())


def _power_of_ten(value: float) -> str:
    return "10" + str(round(math.log10(value))).translate(_SUPERSCRIPTS) if value > 0 else ""


def legend_above(axes: Axes, handles: Sequence[Artist] | None = None) -> None:
    handles = handles or axes.get_legend_handles_labels()[0]
    if handles:
        axes.legend(
            handles=handles,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=len(handles),
            frameon=False,
            fontsize=9.5,
            labelcolor=INK,
            handlelength=1.3,
            handletextpad=0.4,
            columnspacing=0.9,
            borderaxespad=0.2,
        )


def finished(axes: Axes) -> Drawing:
    """The figure of these axes, with room for their longest tick label."""
    longest = max((len(label.get_text()) for label in axes.get_yticklabels()), default=0)
    extra = 0.018 * max(longest - 5, 0)
    left, bottom, width, height = axes.get_position().bounds
    axes.set_position((left + extra, bottom, width - extra, height))
    assert isinstance(axes.figure, Drawing)
    return axes.figure
