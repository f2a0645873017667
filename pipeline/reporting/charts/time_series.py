"""The nonlinear simulation over time."""

import math

import numpy as np
from matplotlib.axes import Axes

from stillwake.reporting.content import Picture
from stillwake.reporting.key_figures import drag_change
from stillwake.reporting.pictures import canvas
from stillwake.reporting.sources import Sources

# More than a chart has pixels across, so that thinning does not show.
_BUCKETS = 1500
# Beyond this the colours repeat, and a legend would mislead.
_MOST_NAMED = len(canvas.COLOURS)


def envelope(values: np.ndarray) -> np.ndarray:
    """The indices of a few thousand samples that draw the same line, with every peak."""
    count = len(values)
    size = math.ceil(count / _BUCKETS)
    buckets = np.pad(values, (0, -count % size), mode="edge").reshape(-1, size)
    starts = size * np.arange(len(buckets))
    extremes = [starts + buckets.argmin(axis=1), starts + buckets.argmax(axis=1)]
    return np.union1d(np.concatenate(extremes), [0, count - 1])


def inflow(sources: Sources) -> list[Picture]:
    if "inflow" not in sources.series:
        return []
    axes = _over_time(sources, _columns(sources, "inflow"), "inflow's speed over the case's")
    caption = "The base flow and the speed in the force coefficients are those of the moment."
    return [Picture("Inflow", "The inflow's speed over time", canvas.finished(axes), caption)]


def energy(sources: Sources) -> list[Picture]:
    lines = _columns(sources, "energy")
    run = sources.result.simulation
    if run and run.attenuation:
        lines = {"controlled": lines["energy"], "free": sources.series["free_energy"]}
    axes = _over_time(sources, lines, "perturbation energy")
    canvas.logarithmic(axes, "y")
    alt = "The energy of the perturbation over time, on a logarithmic scale"
    caption = "Of the perturbation: the velocity less that of the base flow."
    if run and run.set_points:
        caption += " From the switch-on, it is estimated about a flow at rest at the set-points."
    if len(switches := _switches(sources)):
        levels = np.interp(switches, sources.series["t"], sources.series["energy"])
        axes.plot(switches[:-1], levels[:-1], "o", color=canvas.ORANGE, ms=3.5, label="next gain")
        axes.plot(switches[-1], levels[-1], "D", color=canvas.PURPLE, ms=5, label="final gain")
        canvas.legend_above(axes)
        caption += " This is the replay: the gain schedule is fixed, and runs by the clock."
    if run is None:
        caption += " The simulation did not finish; this is how far it came."
    return [Picture("Energy", alt, canvas.finished(axes), caption)]


def forces(sources: Sources) -> list[Picture]:
    pictures = []
    run = sources.result.simulation
    for name in ("drag",) if sources.result.axis else ("drag", "lift", "side_force"):
        if name not in sources.series or not np.isfinite(sources.series[name]).any():
            continue
        force = name.replace("_", " ")
        axes = _over_time(sources, _columns(sources, name), f"{force} coefficient")
        if (steady := getattr(sources.result.steady, name, None)) is not None:
            label = "first base flow" if "inflow" in sources.series else "base flow"
            axes.axhline(steady, color=canvas.GREY, ls=":", lw=1.2, label=label)
            canvas.legend_above(axes)
        change = drag_change(run) if run and name == "drag" else ""
        caption = f"The mean goes {change}." if change else ""
        alt = f"The {force} coefficient over time"
        pictures.append(Picture(force.capitalize(), alt, canvas.finished(axes), caption))
    return pictures


def cost(sources: Sources) -> list[Picture]:
    run = sources.result.simulation
    if not (run and run.input_energy):
        return []
    series = sources.series
    power = np.sum([u**2 for name, u in series.items() if name.startswith("u")], axis=0)
    axes = _over_time(sources, {"cost": np.cumsum(power * np.gradient(series["t"]))}, "∫ uᵀu dt")
    alt = "The integral of the inputs' squares over time"
    caption = ""
    if run.stabilised and not run.set_points:
        caption = f"{run.input_energy:.3g} in all. Holding the base flow costs nothing more."
    return [Picture("The input's cost", alt, canvas.finished(axes), caption)]


def inputs(sources: Sources) -> list[Picture]:
    names = [name for name, u in sources.series.items() if name.startswith("u")]
    if not any(sources.series[name].any() for name in names):
        return []
    axes = _over_time(sources, _columns(sources, *names), "input")
    caption = ""
    limit = sources.setting("control", "limit")
    # A saturation level far above the inputs would flatten their curves.
    if limit and max(np.abs(sources.series[name]).max() for name in names) > 0.5 * limit:
        caption = f"The dotted lines mark saturation, at ±{limit:g}."
        for level in (-limit, limit):
            axes.axhline(level, color=canvas.GREY, ls=":", lw=1.2)
    return [Picture("Inputs", "The actuators' inputs over time", canvas.finished(axes), caption)]


def _columns(sources: Sources, *names: str) -> dict[str, np.ndarray]:
    return {name: sources.series[name] for name in names}


def _switches(sources: Sources) -> np.ndarray:
    """When each later controller of a schedule took over, if the run reached the last."""
    capture = sources.result.capture
    run = sources.result.simulation
    if not (capture and capture.laws and run and run.switch_on is not None):
        return np.zeros(0)
    times = run.switch_on + sources.array("capture", "starts")[1:]
    return times if times[-1] <= run.end else times[:0]


def _over_time(sources: Sources, lines: dict[str, np.ndarray], quantity: str) -> Axes:
    axes = canvas.chart("time", quantity)
    t = sources.series["t"]
    run = sources.result.simulation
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
