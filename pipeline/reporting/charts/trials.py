"""The trials of `verify`."""

import numpy as np
from matplotlib.lines import Line2D

from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.sources import Sources
from stillwake.simulation.stopping import STABILISED

_GROUPS = {
    "another phase": ("phases", canvas.BLUE),
    "corner": ("corners", canvas.GREY),
    "sensor offsets": ("sensors", canvas.GREEN),
    "sensor noise": ("sensors", canvas.GREEN),
    "shedding put back": ("put back", canvas.PURPLE),
    "gust": ("gust", canvas.COLOURS[4]),
    "finer mesh": ("mesh", canvas.ORANGE),
}


def energies(sources: Sources) -> list[Picture]:
    found = sources.result.verification
    rows = [row for row in found.rows if row.energies] if found else []
    if not rows:
        return []
    axes = canvas.chart("periods after the switch-on", "energy over the shedding's")
    for row in sorted(rows, key=lambda row: row.trial != "corner"):
        colour = _GROUPS[row.trial][1]
        periods = 1 + np.arange(len(row.energies))
        axes.plot(periods, row.energies, color=colour, lw=1.2)
        if row.outcome != "stabilised":
            axes.plot(periods[-1], row.energies[-1], "x", color=canvas.INK, ms=7)
    axes.axhline(STABILISED, color=canvas.INK, ls=":", lw=1.2)
    canvas.logarithmic(axes, "y")
    shown = dict(_GROUPS[row.trial] for row in rows)
    canvas.legend_above(axes, [Line2D([], [], color=c, label=name) for name, c in shown.items()])
    alt = "The perturbation's energy in each trial, on a logarithmic scale"
    caption = "Each period's largest energy. A trial holds at the dotted line; a cross fails."
    return [Picture("What held", alt, canvas.finished(axes), caption)]
