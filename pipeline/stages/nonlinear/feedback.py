"""A case's feedback as the nonlinear flow meets it."""

import math

import numpy as np

from stillwake.control.laws import (
    Actuation,
    SampledCallable,
    SampledController,
    Sampling,
    StateFeedback,
)
from stillwake.control.sequence import (
    LawSequence,
    OutputLaw,
    StateLaw,
    SwitchedController,
    SwitchedStateFeedback,
)
from stillwake.control.synthesis.margins import survives_sampling
from stillwake.reduction.statespace import StateSpace
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.runner import Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.stages.time_scales import TimeScales
from stillwake.store.fingerprints import fingerprint, values_of

type Law = (
    StateFeedback | SampledController | SampledCallable | SwitchedStateFeedback | SwitchedController
)


def stages_behind_law(run: FlowRun) -> list[Stage]:
    if run.case.control.feedback == "none" or callable(run.given):
        return [SPECTRUM]
    return [SPECTRUM, CONTROLLER if run.samples_sensors else GAIN]


def loop_fingerprint(run: FlowRun) -> str:
    """Of the flow under the steady law: all but the end, which a checkpoint does not depend on."""
    control, timing = run.case.control, run.case.simulation
    law: list = []
    if control.feedback != "none":
        law = [run.fingerprint(GAIN)]
        if run.samples_sensors:
            law = [run.fingerprint(CONTROLLER), values_of(control, "sample_time", "noise", "seed")]
        law += values_of(control, "limit", "ramp")
    start = timing.switch_on, timing.dt, timing.disturbance
    return fingerprint(run.fingerprint(LINEARIZE), law, *start)


def actuation_of(run: FlowRun, scales: TimeScales) -> Actuation:
    """Not yet switched on."""
    return Actuation(math.inf, scales.ramp, run.case.control.limit or math.inf)


def steady_law(run: FlowRun) -> StateLaw | OutputLaw:
    """As the last of a sequence."""
    if run.samples_sensors:
        return OutputLaw(run.product(CONTROLLER), np.zeros(len(run.case.sensors)))
    Kt = np.asfortranarray(run.product(GAIN).T)
    return StateLaw(Kt, np.zeros(len(Kt)))


def law_of(
    run: FlowRun, scales: TimeScales, sequence: LawSequence | None, noisy: bool = True
) -> Law | None:
    """The sequence if there is one, or else the case's one law."""
    settings, actuation = run.case.control, actuation_of(run, scales)
    if settings.feedback == "none":
        return None
    if not run.samples_sensors:
        if sequence is not None:
            return SwitchedStateFeedback(run.comm, sequence, actuation)
        return StateFeedback(run.comm, run.product(GAIN), actuation)
    sampling = Sampling(scales.dt, scales.steps_per_sample, noisy * settings.noise, settings.seed)
    if callable(run.given):
        return SampledCallable(run.comm, run.given, len(run.case.actuators), sampling, actuation)
    if sequence is not None:
        return SwitchedController(sequence, sampling, actuation)
    return SampledController(run.product(CONTROLLER), sampling, actuation)


def law_warnings(run: FlowRun, scales: TimeScales) -> list[str]:
    settings, period = run.case.control, scales.dt * scales.steps_per_sample
    if not run.has_gain:
        return []
    if not run.samples_sensors:
        unused = settings.noise or settings.sample_time
        warning = 'control.noise and control.sample_time act only with feedback = "output".'
        return [warning] if unused else []
    stored = run.comm.bcast(run.record(CONTROLLER).arrays)
    plant = StateSpace(*(stored[f"plant_{name}"] for name in "ABCD"))
    if survives_sampling(plant, run.product(CONTROLLER), period):
        return []
    return [f"Sampled every {period:g}, the linear loop is unstable. Shorten control.sample_time."]
