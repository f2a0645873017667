"""The common look of the charts. It is set on each figure, so Matplotlib's defaults stay."""

import io
import math
import warnings
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

INK, GREY, GRID = "#1f2937", "#6b7280", "#e5e7eb"
BLUE, ORANGE, GREEN, PURPLE = "#1f67ad", "#d55e00", "#11875a", "#8e4bb0"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#c99700", "#3aa8d8", "#c2407e", GREY)
# Sharp on a screen with two pixels to the point.
DPI = 170
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def blank(width: float, height: float) -> Figure:
    figure = Figure((width, height), dpi=DPI, facecolor="white")
    FigureCanvasAgg(figure)
    return figure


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


def png(axes: Axes, trim: bool = False) -> bytes:
    figure = axes.figure
    stream = io.BytesIO()
    assert isinstance(figure, Figure)
    with warnings.catch_warnings():
        # A user's text may be in any script. The page's tables show it in full.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        if trim:
            figure.savefig(stream, format="png", dpi=DPI, bbox_inches="tight", facecolor="white")
        else:
            _make_room_for_ticks(axes)
            FigureCanvasAgg(figure).print_png(stream)
    return stream.getvalue()


def _make_room_for_ticks(axes: Axes) -> None:
    longest = max((len(label.get_text()) for label in axes.get_yticklabels()), default=0)
    extra = 0.018 * max(longest - 5, 0)
    left, bottom, width, height = axes.get_position().bounds
    axes.set_position((left + extra, bottom, width - extra, height))
