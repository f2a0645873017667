"""The bifurcation diagram: where the nonlinear flow settles, without and with feedback."""

from collections.abc import Sequence
from typing import Any

from matplotlib.lines import Line2D

from stillwake.reporting.charts.sweep_lines import (
    RED,
    SweepLines,
    line_style,
    spans_decades,
    values_of,
)
from stillwake.reporting.charts.sweeps import title_of
from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.store.results import SweepPoint, SweepResult

_QUANTITIES = {
    "strouhal": ("Strouhal number", "Of periodic shedding. A steady flow has none."),
    "strouhal_controlled": ("Strouhal number with feedback", "Of the shedding that it leaves."),
    "rms_lift": ("rms lift", "Of the coefficient, about its mean."),
    "rms_lift_controlled": ("rms lift with feedback", "Over the last two periods."),
    "mean_drag": ("mean drag", "The time average of the coefficient."),
    "mean_drag_controlled": ("mean drag with feedback", "Over the last two periods."),
    "input_energy": ("input energy", "∫ uᵀu dt, from the switch-on to the simulation's end."),
}
_FORCED_QUANTITIES = {
    "strouhal_controlled": ("Strouhal number with forcing", "The wake's own, or the locked one."),
    "rms_lift_controlled": ("rms lift with forcing", "After the transient."),
    "mean_drag_controlled": ("mean drag with forcing", "After the transient."),
}
_FREE = {"ls": "--", "mfc": "white", "ms": 7}
_BASE = {"ls": ":", "marker": ""}
_RING = {"ls": "none", "marker": "o", "ms": 12, "mfc": "none", "color": RED}


def nonlinear_quantities(points: Sequence[SweepPoint]) -> dict[str, tuple[str, str]]:
    """The label and the caption of each."""
    return _QUANTITIES | _FORCED_QUANTITIES if _are_forced(points) else _QUANTITIES


def _are_forced(points: Sequence[SweepPoint]) -> bool:
    return any(point.response for point in points)


def bifurcation_diagram(result: SweepResult) -> list[Picture]:
    lines = SweepLines(result.points)
    if not (lines.has("strouhal") or lines.has("input_energy") or lines.has("mean_drag")):
        return []
    charts = [
        ("strouhal", "strouhal_controlled"),
        ("rms_lift", "rms_lift_controlled"),
        ("mean_drag", "mean_drag_controlled"),
        ("", "input_energy"),
    ]
    drawn = [pair for pair in charts if any(name and lines.has(name) for name in pair)]
    # A body of revolution sheds rings without any lift.
    if any(point.strouhal and point.rms_lift == 0 for point in lines.points):
        drawn.remove(("rms_lift", "rms_lift_controlled"))
    return lines.with_legend([_chart(lines, *pair) for pair in drawn])


def _chart(lines: SweepLines[SweepPoint], free: str, controlled: str) -> Picture:
    label, caption = nonlinear_quantities(lines.points)[free or controlled]
    control = "forcing" if _are_forced(lines.points) else "feedback"
    axes, is_alone = lines.chart(label), len(lines.lines) == 1
    branches: list[tuple[str, str, str, dict[str, Any]]] = [
        ("drag" if free == "mean_drag" else "", "base flow", canvas.GREY, _BASE),
        (free, f"no {control}", canvas.ORANGE, _FREE),
        (controlled, control, canvas.BLUE, {}),
    ]
    handles = []
    for quantity, name, colour, look in branches:
        if not (quantity and lines.has(quantity)):
            continue
        # With several lines, the colours tell those apart, and the dashes the branches.
        key = line_style(0) | look
        key["color"] = colour if is_alone else canvas.INK
        handles.append(Line2D([], [], label=name, **key))
        for index, points in enumerate(lines.lines.values()):
            style = key if is_alone else line_style(index) | look
            lines.plot(axes, points, values_of(points, quantity), **style)
    lost = [p for p in lines.points if p.stabilised is False and getattr(p, controlled) is not None]
    if lost:
        # Only the last chart's legend has room for it.
        name = "" if free else "not stabilised"
        lines.plot(axes, lost, values_of(lost, controlled), label=name, **_RING)
        caption += " A red ring marks a flow that was not stabilised."
    if not free and spans_decades(values_of(lines.points, controlled)):
        canvas.logarithmic(axes, "y")
    return lines.picture(axes, title_of(label), caption, handles)
