"""The figures of a finished experiment, and its verdict."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, part_of, silent
from stillwake.flow.stepper import BlowUpError, Simulation
from stillwake.simulation.driver import advance
from stillwake.simulation.history import History, means_between, peak
from stillwake.simulation.loads import FREE_PERIODS, free_peak_load, peak_load
from stillwake.simulation.set_points import energy_of_motion
from stillwake.simulation.stabilisation import Stabilisation
from stillwake.simulation.stopping import FALLING, NEARLY_PERIODIC, STABILISED

# Under noise the energy wanders. It is level if two means over so many periods are within this
# factor of each other.
_NOISY_PERIODS, _LEVEL = 10, 3
# Noise set the level if, within so many periods without it, the energy falls to this share, which
# is far below that wandering.
_QUIET_PERIODS, _QUIET_SHARE = 30, 0.05
# The forces under feedback are averaged over so many periods. So many such spans give the scatter.
_AVERAGED_PERIODS, _SPANS = 2, 3
# Of the perturbation: what it changes by in a period, in a flow that has come to rest.
_AT_REST = 1e-3


def outcome(
    experiment: Stabilisation, time_unit: float = 1.0, progress: Progress = silent
) -> dict[str, Any]:
    """The blocks of the summary. This may run the flow on, so take its fields first.

    `time_unit` is the D/U of the Strouhal number.
    """
    history = experiment.history
    scales = experiment.scales
    t = history["t"]
    steps = len(history) - 1
    switch = steps if experiment.switch_step is None else experiment.switch_step
    acted = experiment.loop is not None and switch < steps
    energy = history["energy"][switch:]
    is_from_peak = not switch or scales.inflow or experiment.set_points
    reference = energy.max() if is_from_peak else energy[0]
    last = experiment.at_last_speed
    last_unit = time_unit / scales.inflow.final
    figures = {
        "verdict": "no feedback",
        "stabilised": acted and bool(last and energy[-1] <= STABILISED * reference),
        "energy_at_switch_on": energy[0],
        "energy_peak": energy.max(),
        "energy_final": energy[-1],
        "max_input": np.abs(history.u).max(initial=0.0),
        "switch_on": t[switch] if acted else None,
        "end": t[-1],
        "dt": scales.dt,
        "steps": steps,
        "seconds": experiment.seconds,
    }
    warnings = []
    if not last:
        warnings.append("The simulation ended before simulation.inflow had done changing.")
    free = history.until(switch) if acted else last
    if (bounds := free.cycles(NEARLY_PERIODIC)) is not None:
        figures["strouhal"] = (time_unit if acted else last_unit) / np.diff(bounds).mean()
        figures |= _forces_over(free, *bounds[-2:])
    elif acted and switch and not scales.steady_bifurcation:
        warnings.append("The flow was not shedding periodically when the feedback came on.")
    if acted:
        figures["input_energy"] = np.trapezoid(np.sum(history.u**2, axis=1), t)
    if acted and (forced := experiment.forced):
        response, remarks = forced.figures(time_unit)
        figures |= response
        warnings += remarks
    elif acted:
        controlled = history.with_rows(history.rows[switch:])
        figures |= controlled_forces(controlled, free, scales.at_final_speed.period)
        figures |= peak_loads(controlled, free, scales.period)
        left = min(controlled, last, key=len).cycles(NEARLY_PERIODIC)
        if not figures["stabilised"] and left is not None:
            figures["strouhal_controlled"] = last_unit / np.diff(left).mean()
        figures |= _verdict(experiment, switch, figures["stabilised"], progress)
        figures |= _at_set_points(experiment, controlled, figures)
    elif experiment.loop is not None:
        warnings.append("The simulation ended before the switch-on. Raise simulation.end.")
    return {"simulation": figures, "warnings": warnings}


def _forces_over(history: History, start: float, end: float) -> dict[str, float]:
    """Of the last cycle, if any boundary asks for forces."""
    t, drag, lift = (history[name] for name in ("t", "drag", "lift"))
    if math.isnan(drag[-1]):
        return {}
    since = t >= start
    cycle = since & (t < end)
    return {
        "max_drag": peak(drag[since]),
        "max_lift": peak(lift[since]),
        "mean_drag": drag[cycle].mean(),
        "rms_lift": lift[cycle].std(),
    }


def controlled_forces(controlled: History, free: History, period: float) -> dict[str, float]:
    """Over the last periods under feedback, if any boundary asks for forces.

    The scatter is the range of the drag's means over the last such spans, plus that over the last
    free cycles. It is left out if either flow has too few of them.
    """
    t, drag, lift = (controlled[name] for name in ("t", "drag", "lift"))
    if math.isnan(drag[-1]):
        return {}
    spans = t[-1] - _AVERAGED_PERIODS * period * np.arange(_SPANS, -1, -1)
    last = t >= spans[-2]
    figures = {"mean_drag_controlled": drag[last].mean(), "rms_lift_controlled": lift[last].std()}
    if spans[0] >= t[0] and (cycles := free.cycles(NEARLY_PERIODIC)) is not None:
        means = means_between(spans, t, drag), means_between(cycles, free["t"], free["drag"])
        figures["mean_drag_scatter"] = sum(map(np.ptp, means))
    return figures


def peak_loads(controlled: History, free: History, period: float) -> dict[str, float | None]:
    """After the switch-on, and just before it, if the flow has been free for long enough."""
    t = free["t"]
    start = t[-1] - FREE_PERIODS * period
    before = free_peak_load(free.forces[t >= start].tolist()) if start >= 0 else None
    return {"peak_load": peak_load(controlled.forces.tolist()), "free_peak_load": before}


def _verdict(
    experiment: Stabilisation, switch: int, stabilised: bool, progress: Progress
) -> dict[str, Any]:
    scales = experiment.scales.at_final_speed
    if experiment.blow_up:
        return {"verdict": "blew up"}
    if not experiment.at_last_speed:
        return {"verdict": "inflow still changing"}
    if not stabilised:
        ticks = scales.steps(experiment.history["t"][-1]) - switch - scales.changing + 1
        energy = experiment.history.last_energies(ticks, scales.dt)
        if scales.inflow and experiment.flow.rate * scales.period < _AT_REST:
            return {"verdict": "steady elsewhere"}
        if floor := _noise_floor(experiment, energy, progress):
            return {"verdict": "held at a noise floor", "noise_floor": floor}
        span = min(scales.steps(2 * scales.period), max(ticks // 3, 1))
        falling = energy[-span:].max() < FALLING * energy[-2 * span : -span].max()
        if experiment.ending == "stalled" or not falling:
            return {"verdict": "not stabilised"}
    # A stable flow may still shed after a large perturbation, and then the feedback matters.
    # The growth rate is that of the case's own speed, so it says nothing of a faster inflow.
    if scales.growth < 0 and scales.inflow.fastest == 1 and not experiment.was_developed:
        return {"verdict": "stable without feedback"}
    return {"verdict": "stabilised" if stabilised else "decaying"}


def _at_set_points(
    experiment: Stabilisation, controlled: History, figures: dict[str, Any]
) -> dict[str, Any]:
    """Their figures, and the verdict in their terms."""
    if not (experiment.set_points and experiment.loop):
        return {}
    flow, period = experiment.flow, experiment.scales.at_final_speed.period
    verdict = figures["verdict"]
    is_at_rest = energy_of_motion(flow, period) <= STABILISED * figures["energy_peak"]
    if figures["stabilised"]:
        verdict = "held at the set-point"
    elif verdict == "stable without feedback":
        verdict = "decaying"
    elif verdict == "steady elsewhere" or (verdict == "not stabilised" and is_at_rest):
        verdict = "set-point missed"
    t = controlled["t"]
    last = controlled.with_rows(controlled.rows[t >= t[-1] - _AVERAGED_PERIODS * period])
    held = experiment.set_points.figures(last, flow.steady_y, experiment.loop.chain.limit)
    return {"verdict": verdict, "set_points": held}


def _noise_floor(experiment: Stabilisation, energy: Array, progress: Progress) -> float | None:
    """The level at which the energy has settled, if it falls again once the noise is taken away."""
    loop = experiment.loop
    flow = experiment.flow
    scales = experiment.scales.at_final_speed
    span = min(scales.steps(_NOISY_PERIODS * scales.period), len(energy) // 3)
    if loop is None or span < scales.steps(scales.period):
        return None
    if not loop.chain.noise and flow.seed is None:
        return None
    before, level = energy[-2 * span :].reshape(2, -1).mean(axis=1)
    if not (experiment.ending == "stalled" or 1 / _LEVEL < level / before < _LEVEL):
        return None
    loop.chain = replace(loop.chain, noise=0.0)
    flow.seed = None
    period = scales.steps(scales.period)
    start = flow.steps

    def has_fallen(flow: Simulation) -> str | None:
        is_due = (flow.steps - start) % period == 0
        return "quiet" if is_due and experiment.energy(flow) < _QUIET_SHARE * level else None

    with suppress(BlowUpError):
        quiet = part_of(progress, 1.0, "without the noise")
        if advance(flow, _QUIET_PERIODS * period, loop, [has_fallen], quiet):
            return float(level)
    return None
