"""Where devices could go, and what the chosen places gain."""

import numpy as np

from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.pictures.colours import Scale, robust_limit
from stillwake.reporting.pictures.raster import Raster
from stillwake.reporting.pictures.scene import STILL_WIDTH, Scene
from stillwake.reporting.pictures.window import around, core_of
from stillwake.reporting.sources import Sources

# Three rows of the page.
_MOST_WALLS = 6
_AXES = {"angle": "degrees from the x axis", "x": "x", "arc": "distance along the wall"}
_FIELDS = (
    ("adjoint_size", "The adjoint mode", "|w|", "Where a force moves the leading mode."),
    ("wavemaker", "The wavemaker", "|w| |v|", "Where a local feedback moves its eigenvalue."),
)
_FIGURES = {
    "h2_cost": "H2 cost",
    "disk_margin": "disk\nmargin",
    "decay_rate": "decay\nrate",
    "input_effort": "input\neffort",
}


def sensitivities(scene: Scene) -> list[Picture]:
    sources = scene.sources
    if not sources.holds("spectrum", "wavemaker"):
        return []
    fields = [sources.field("spectrum", name) for name, *_ in _FIELDS]
    cores = [core_of(sources.mesh, field, 0.9) for field in fields]
    window = around(np.vstack([scene.bodies, *cores]), scene.domain, 0.4)
    raster = Raster(sources.mesh, window, STILL_WIDTH * 3 // 5)
    pictures = []
    for pixels, (_, title, quantity, meaning) in zip(map(raster, fields), _FIELDS, strict=True):
        scale = Scale(robust_limit(pixels, 99.9), signed=False)
        caption = f"{meaning} {scene.described(window)}"
        figure = scale.figure(raster, pixels, quantity)
        pictures.append(Picture(title, f"{title} over the domain", figure, caption))
    return pictures


def reaches(scene: Scene) -> list[Picture]:
    """A chart for each wall, those with most controllability first."""
    sources = scene.sources
    pictures = []
    if not sources.holds("spectrum", "walls"):
        return []
    walls = dict(enumerate(map(str, sources.array("spectrum", "walls"))))
    tables = {number: sources.array("spectrum", f"reach{number}") for number in walls}
    for number in sorted(walls, key=lambda n: -tables[n][:, 2].max())[:_MOST_WALLS]:
        table = tables[number]
        axis = str(sources.array("spectrum", f"reach_axis{number}"))
        axes = canvas.chart(_AXES[axis], "controllability, per unit flux")
        for piece in np.unique(table[:, 0]):
            _, places, values = table[table[:, 0] == piece].T
            axes.plot(np.sort(places), values[np.argsort(places)], lw=1.5)
        axes.set_ylim(bottom=0)
        if axis == "angle":
            axes.set_xticks(range(-180, 181, 60))
        alt = f"The leading mode's controllability from a slot along {walls[number]}"
        caption = "How fast blowing there drives the leading mode."
        pictures.append(
            Picture(f"Controllability along {walls[number]}", alt, canvas.finished(axes), caption)
        )
    return pictures


def trade_off(sources: Sources) -> list[Picture]:
    if not (placement := sources.result.placement):
        return []
    scores = sources.array("place", "scores")
    cost, margin = scores[np.argsort(scores[:, 0])].T
    front = margin >= np.maximum.accumulate(margin)
    axes = canvas.chart("disk margin", "H2 cost")
    axes.plot(margin, cost, ".", c="#c3cad4", ms=2.5)
    axes.plot(margin[front], cost[front], c=canvas.BLUE, lw=1.3, drawstyle="steps-pre")
    picks = np.array(
        [sources.array("place", f"pick_{aim}") for aim in ("cost", "balanced", "margin")]
    )
    axes.plot(picks[:, 1], picks[:, 0], "o", c=canvas.BLUE, mfc="white", label="the three aims")
    top = picks[:, 0].max()
    for label, loop, marker, colour in (
        ("given", placement.before, "s", canvas.INK),
        ("chosen", placement.after, "*", canvas.ORANGE),
    ):
        if loop:
            size = 13 if marker == "*" else 7
            top = max(top, loop.h2_cost)
            axes.plot(loop.disk_margin, loop.h2_cost, marker, c=colour, ms=size, label=label)
    axes.set_ylim(0.85 * cost[0], 1.4 * top)
    canvas.logarithmic(axes, "y")
    canvas.legend_above(axes)
    caption = (
        f"The {placement.layouts} layouts that were tried on reduced models, and the best of them "
        "on the line. The given and the chosen places are from the full system. For several "
        "actuators the margin is a lower bound."
    )
    alt = "The H2 cost against the disk margin of all layouts that were tried"
    return [Picture("Cost against margin", alt, canvas.finished(axes), caption)]


def before_and_after(sources: Sources) -> list[Picture]:
    placement = sources.result.placement
    if not (placement and placement.before):
        return []
    before, after = (
        np.array([getattr(loop, name) for name in _FIGURES])
        for loop in (placement.before, placement.after)
    )
    axes = canvas.chart("", "over that of the given places")
    for label, values, shift, colour in (
        ("given", before, -0.2, canvas.GREY),
        ("chosen", after, 0.2, canvas.ORANGE),
    ):
        bars = axes.bar(
            np.arange(len(values)) + shift, values / before, 0.38, color=colour, label=label
        )
        axes.bar_label(bars, [f"{value:.3g}" for value in values], fontsize=8.5, color=canvas.INK)
    axes.set_xticks(range(len(_FIGURES)), _FIGURES.values())
    axes.margins(y=0.12)
    axes.grid(False, axis="x")
    canvas.legend_above(axes)
    alt = "The H2 cost, disk margin, decay rate and input effort, before and after"
    caption = "Less cost and effort are better, and more margin and decay."
    return [Picture("Before and after", alt, canvas.finished(axes), caption)]
