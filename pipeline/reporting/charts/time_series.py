"""The nonlinear simulation over time."""

import numpy as np
from matplotlib.axes import Axes

from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.sources import Sources
from stillwake.reporting.verdict import drag_change

_BUCKETS = 1500
_MOST_NAMED = 7


def envelope(values: np.ndarray) -> np.ndarray:
    """The indices of a few thousand samples that draw the same line, with every peak."""
    count, size = len(values), -(-len(values) // _BUCKETS)
    buckets = np.pad(values, (0, -count % size), mode="edge").reshape(-1, size)
    starts = size * np.arange(len(buckets))
    extremes = [starts + buckets.argmin(axis=1), starts + buckets.argmax(axis=1)]
    return np.union1d(np.concatenate(extremes), [0, count - 1])


def energy(sources: Sources) -> list[Picture]:
    axes = _over_time(sources, _columns(sources, "energy"), "energy of the deviation")
    canvas.logarithmic(axes, "y")
    alt = "The energy of the deviation from the steady state over time, on a logarithmic scale"
    caption = "Of the deviation from the steady state."
    if len(switches := _switches(sources)):
        levels = np.interp(switches, sources.series["t"], sources.series["energy"])
        axes.plot(switches[:-1], levels[:-1], "o", color=canvas.ORANGE, ms=3.5, label="next law")
        axes.plot(switches[-1], levels[-1], "D", color=canvas.PURPLE, ms=5, label="steady law")
        canvas.legend_above(axes)
        caption += " This is the replay: the laws are frozen, and take over by the clock."
    if sources.result.simulation is None:
        caption += " The simulation did not finish; this is how far it came."
    return [Picture("Energy", alt, canvas.png(axes), caption)]


def forces(sources: Sources) -> list[Picture]:
    pictures = []
    for name in [name for name in ("drag", "lift", "side_force") if name in sources.series]:
        if np.isfinite(sources.series[name]).any():
            axes = _over_time(
                sources, _columns(sources, name), f"{name} coefficient".replace("_", " ")
            )
            if (steady := getattr(sources.result.steady, name, None)) is not None:
                axes.axhline(steady, color=canvas.GREY, ls=":", lw=1.2, label="steady state")
                canvas.legend_above(axes)
            alt, caption = f"The {name} coefficient over time", ""
            if name == "drag" and sources.result.simulation:
                caption = drag_change(sources.result.simulation)
                caption = f"The mean goes {caption}." if caption else ""
            pictures.append(
                Picture(name.capitalize().replace("_", " "), alt, canvas.png(axes), caption)
            )
    return pictures


def cost(sources: Sources) -> list[Picture]:
    run = sources.result.simulation
    if not (run and run.input_energy):
        return []
    series = sources.series
    power = np.sum([u**2 for name, u in series.items() if name.startswith("u")], axis=0)
    axes = _over_time(sources, {"cost": np.cumsum(power * np.gradient(series["t"]))}, "∫ uᵀu dt")
    alt = "The integral of the inputs' squares over time"
    caption = f"{run.input_energy:.3g} in all. Holding the steady state costs nothing more."
    return [Picture("The input's cost", alt, canvas.png(axes), caption if run.stabilised else "")]


def inputs(sources: Sources) -> list[Picture]:
    names = [name for name, u in sources.series.items() if name.startswith("u")]
    if not any(sources.series[name].any() for name in names):
        return []
    axes, caption = _over_time(sources, _columns(sources, *names), "input"), ""
    limit = sources.setting("control", "limit")
    if limit and max(np.abs(sources.series[name]).max() for name in names) > 0.5 * limit:
        caption = f"The dotted lines are the limit, ±{limit:g}."
        for level in (-limit, limit):
            axes.axhline(level, color=canvas.GREY, ls=":", lw=1.2)
    return [Picture("Inputs", "The actuators' inputs over time", canvas.png(axes), caption)]


def _columns(sources: Sources, *names: str) -> dict[str, np.ndarray]:
    return {name: sources.series[name] for name in names}


def _switches(sources: Sources) -> np.ndarray:
    """When each later law of a sequence took over, if the simulation reached the last."""
    capture, run = sources.result.capture, sources.result.simulation
    if not (capture and capture.laws and run and run.switch_on is not None):
        return np.zeros(0)
    times = run.switch_on + sources.array("capture", "starts")[1:]
    return times if times[-1] <= run.end else times[:0]


def _over_time(sources: Sources, lines: dict[str, np.ndarray], quantity: str) -> Axes:
    axes, t, run = canvas.chart("time", quantity), sources.series["t"], sources.result.simulation
    for name, values in lines.items():
        shown = envelope(values)
        label = name if 1 < len(lines) <= _MOST_NAMED else None
        axes.plot(t[shown], values[shown], lw=1.3, label=label)
    if run and run.switch_on is not None:
        axes.axvspan(run.switch_on, t[-1], color=canvas.GREEN, alpha=0.06, lw=0)
        axes.axvline(run.switch_on, color=canvas.GREEN, ls="--", lw=1.2, label="switch-on")
    axes.margins(x=0)
    canvas.legend_above(axes)
    return axes
