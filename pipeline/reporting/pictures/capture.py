"""How gain scheduling took the mean flow back to the base flow."""

import numpy as np
from matplotlib import colormaps
from matplotlib.lines import Line2D

from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.pictures.colours import SOLID
from stillwake.reporting.pictures.raster import Raster
from stillwake.reporting.pictures.scene import STILL_WIDTH, Scene
from stillwake.reporting.pictures.window import around

# With the base flow, so many fit in one row of the legend.
_MOST_MEANS = 7
# Of the top speed. On a wall the velocity is zero, and its sign is rounding.
_BACKWARDS = -1e-3


def bubbles(scene: Scene) -> list[Picture]:
    sources = scene.sources
    capture = scene.sources.result.capture
    if not (capture and capture.laws):
        return []
    steady = sources.field("steady", "velocity")
    means = sources.field("capture", "means")
    stream = steady.mean(axis=0) / (np.linalg.norm(steady.mean(axis=0)) or 1.0)
    speeds = [(steady + w) @ stream for w in (*means.transpose(1, 0, 2), 0.0)]
    level = _BACKWARDS * np.abs(speeds[-1]).max()
    reversed_flow = sources.mesh.points[np.min(speeds, axis=0) < level]
    if not len(reversed_flow):
        return []
    window = around(np.vstack([scene.bodies, reversed_flow]), scene.domain, 0.15)
    raster = Raster(sources.mesh, window, STILL_WIDTH)
    (left, bottom), (right, top) = window
    axes = canvas.plan(window, 6.0)
    axes.set_facecolor(np.divide(SOLID, 255).tolist())
    place: dict = {"extent": (left, right, bottom, top), "origin": "upper"}
    axes.imshow(np.where(raster.fluid, 0.0, np.nan), cmap="Greys", vmin=0, vmax=1, **place)

    last = len(speeds) - 2
    handles = []
    shown = np.unique(np.linspace(0, last, _MOST_MEANS).round().astype(int)).tolist()
    looks = [
        (
            index,
            "open loop" if index == 0 else f"gain {index}",
            colormaps["plasma"](0.8 - 0.8 * index / last),
            "-",
        )
        for index in shown
    ]
    for index, label, colour, style in [*looks, (last + 1, "base flow", canvas.INK, "--")]:
        pixels = np.where(raster.fluid, raster(speeds[index]), np.nan)
        if np.nanmin(pixels) < level:
            axes.contour(
                pixels, [level], colors=[colour], linewidths=1.3, linestyles=style, **place
            )
        handles.append(Line2D([], [], color=colour, ls=style, lw=1.3, label=label))
    canvas.legend_above(axes, handles)
    alt = "The outline of the reversed flow behind the body, for mean flows and the base flow"
    caption = (
        "Inside each line the mean flow runs backwards: that of the open loop, and those that the "
        "scheduled gains left in the design run. The dashed line is the base flow's."
    )
    return [Picture("The bubble grows back", alt, canvas.finished(axes), caption, wide=True)]
