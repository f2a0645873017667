"""The figures of a finished experiment, and its verdict."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from stillwake.control.laws import SampledController
from stillwake.control.sequence import SwitchedController
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import BlowUpError
from stillwake.simulation.cycles import peak
from stillwake.stages.nonlinear.experiment import (
    DRAG,
    ENERGY,
    LIFT,
    NEARLY_PERIODIC,
    Experiment,
    T,
    cycles,
)
from stillwake.store.results import STILL, Verdict

# Noise set the level if, within so many periods without it, the energy falls to this share.
_QUIET_PERIODS, _QUIET_SHARE = 30, 0.05


def outcome(experiment: Experiment, progress: Progress) -> dict[str, Any]:
    """The blocks of the summary. This may run the flow on, so take its fields first."""
    flow, history = experiment.flow, experiment.history
    t, steps = history[:, T], len(history) - 1
    switch = steps if experiment.switch_step is None else experiment.switch_step
    acted = experiment.law is not None and switch < steps
    energy, inputs = (
        history[switch:, ENERGY],
        history[:, DRAG + len(flow.forces) :][:, : len(flow.u)],
    )
    figures = {
        "verdict": "no feedback",
        "stabilised": acted and bool(energy[-1] <= STILL * (energy[0] if switch else energy.max())),
        "energy_at_switch_on": energy[0],
        "energy_peak": energy.max(),
        "energy_final": energy[-1],
        "max_input": np.abs(inputs).max(initial=0.0),
        "switch_on": t[switch] if acted else None,
        "end": t[-1],
        "dt": experiment.scales.dt,
        "steps": steps,
        "seconds": experiment.seconds,
    }
    free, warnings = history[: switch + 1] if acted else history, []
    if (bounds := cycles(free, NEARLY_PERIODIC)) is not None:
        figures |= _shedding_figures(experiment, free, bounds)
    elif acted and switch and not experiment.scales.creeps:
        warnings.append("The flow was not shedding periodically when the feedback came on.")
    if acted:
        figures["input_energy"] = np.trapezoid(np.sum(inputs**2, axis=1), t)
        last = history[t >= max(t[switch], t[-1] - 2 * experiment.scales.period), DRAG]
        energy = experiment.energies(experiment.step_at(t[-1]) - switch + 1)
        if not math.isnan(flow.drag):
            figures["mean_drag_controlled"] = last.mean()
        verdict = "stabilised" if figures["stabilised"] else _trend(experiment, energy)
        if verdict != "stabilised" and (floor := _noise_floor(experiment, energy, progress)):
            verdict, figures["noise_floor"] = "held at a noise floor", floor
        # A stable flow may still shed after a large disturbance, and then the feedback matters.
        if verdict in ("stabilised", "decaying") and experiment.scales.growth < 0:
            verdict = verdict if experiment.was_developed else "stable without feedback"
        figures["verdict"] = verdict
    elif experiment.law is not None:
        warnings.append("The simulation ended before the switch-on. Raise simulation.end.")
    return {"simulation": figures, "warnings": warnings}


def _shedding_figures(experiment: Experiment, free: Array, bounds: Array) -> dict[str, float]:
    case = experiment.case
    figures: dict[str, float] = {
        "strouhal": case.force_length / case.flow.speed / np.diff(bounds).mean()
    }
    if not math.isnan(experiment.flow.drag):
        last = free[free[:, T] >= bounds[-2]]
        cycle = last[last[:, T] < bounds[-1]]
        figures |= {"max_drag": peak(last[:, DRAG]), "max_lift": peak(last[:, LIFT])}
        figures |= {"mean_drag": cycle[:, DRAG].mean(), "rms_lift": cycle[:, LIFT].std()}
    return figures


def _trend(experiment: Experiment, energy: Array) -> Verdict:
    if experiment.stalled or experiment.blow_up or len(energy) < 2:
        return "not stabilised"
    span = min(experiment.step_at(2 * experiment.scales.period), max(len(energy) // 3, 1))
    falling = energy[-span:].max() < 0.9 * energy[-2 * span : -span].max()
    return "decaying" if falling else "not stabilised"


def _noise_floor(experiment: Experiment, energy: Array, progress: Progress) -> float | None:
    """The level at which the energy has settled, if it falls again once the noise is taken away."""
    law, flow = experiment.law, experiment.flow
    if not isinstance(law, SampledController | SwitchedController) or not law.sampling.noise:
        return None
    span = min(experiment.step_at(10 * experiment.scales.period), len(energy) // 3)
    if experiment.blow_up or span < experiment.step_at(experiment.scales.period):
        return None
    before, level = energy[-2 * span :].reshape(2, -1).mean(axis=1)
    if not (experiment.stalled or 1 / 3 < level / before < 3):
        return None
    law.sampling = replace(law.sampling, noise=0.0)
    with suppress(BlowUpError):
        for _ in range(_QUIET_PERIODS):
            progress(1.0, f"without the noise: energy {flow.energy:.2e}")
            for _ in range(experiment.step_at(experiment.scales.period)):
                flow.step(law)
            if flow.energy < _QUIET_SHARE * level:
                return float(level)
    return None
