"""The simulate stage: the experiment with its feedback law, checkpoints and files."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

from threadpoolctl import threadpool_limits

from stillwake.control.laws import (
    Actuation,
    Law,
    SampledCallable,
    SampledController,
    Sampling,
    StateFeedback,
)
from stillwake.control.margins import survives_sampling
from stillwake.core.parallel import on_root_only
from stillwake.core.progress import Progress
from stillwake.flow.stepper import BlowUpError
from stillwake.reduction.statespace import StateSpace
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.experiment import Experiment
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.runner import Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.stages.steady import STEADY
from stillwake.stages.time_scales import TimeScales, disturbed_flow, time_scales
from stillwake.store.fields import nodal
from stillwake.store.fingerprints import fingerprint, values_of
from stillwake.store.folder import Record
from stillwake.store.tables import write_columns


class SimulateStage(Stage[FlowRun, None]):
    name = "simulate"
    files = ("timeseries.csv", "fields/switch_on.vtu", "fields/final.vtu")
    side_records = ("checkpoint",)

    def applies(self, run: FlowRun) -> bool:
        case = run.case
        can_act = case.is_instrumented or (callable(run.given) and bool(case.actuators))
        return can_act or case.control.feedback == "none"

    def require_possible(self, run: FlowRun) -> None:
        if not self.applies(run):
            run.require_devices(self)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        if run.case.control.feedback == "none" or callable(run.given):
            return [SPECTRUM]
        return [SPECTRUM, CONTROLLER if run.samples_sensors else GAIN]

    def fingerprint(self, run: FlowRun) -> str:
        return fingerprint(_start_fingerprint(run), run.case.simulation.end)

    def kept_records(self, run: FlowRun) -> dict[str, str]:
        return super().kept_records(run) | {"checkpoint": _start_fingerprint(run)}

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        return _simulate(run, progress)


SIMULATE = SimulateStage()


def _start_fingerprint(run: FlowRun) -> str:
    """Of all but the end, which a checkpoint does not depend on."""
    control, timing = run.case.control, run.case.simulation
    law: list = []
    if control.feedback != "none":
        law = [run.fingerprint(GAIN)]
        if run.samples_sensors:
            law = [run.fingerprint(CONTROLLER), values_of(control, "sample_time", "noise", "seed")]
        law += values_of(control, "limit", "ramp")
    return fingerprint(
        run.fingerprint(LINEARIZE), law, timing.switch_on, timing.dt, timing.disturbance
    )


def _simulate(run: FlowRun, progress: Progress) -> Record:
    """If a time step of our own choosing blows up, the run starts once more with half of it."""
    scales = run.shared(time_scales)
    checkpoint = run.folder.load("checkpoint", _start_fingerprint(run))
    if checkpoint is None or checkpoint.figures["checkpoint"]["dt"] != scales.dt / 2:
        try:
            return _attempt(run, scales, checkpoint, progress)
        except BlowUpError:
            if run.case.simulation.dt is not None:
                raise
        run.monitor.say(f"note: dt = {scales.dt:g} blew up. Starting again with half of it.")
        checkpoint = None
    finer = replace(scales, dt=scales.dt / 2, steps_per_sample=2 * scales.steps_per_sample)
    return _attempt(run, finer, checkpoint, progress)


def _attempt(
    run: FlowRun, scales: TimeScales, checkpoint: Record | None, progress: Progress
) -> Record:
    folder, domain, spectrum = run.folder, run.flow.domain, run.product(SPECTRUM)
    law, warnings = _law(run, scales)
    mode = domain.P @ spectrum.modes[:, spectrum.leading].real
    # A step's products are so small that more BLAS threads only spin.
    with threadpool_limits(1), closing(disturbed_flow(run, scales.dt, scales.kick)) as flow:
        experiment = Experiment(run.case, scales, flow, law, mode)

        def write_series() -> None:
            path, rows = folder.path / "timeseries.csv", experiment.history[:, :-1]
            on_root_only(folder.comm, lambda: write_columns(path, experiment.names, rows))

        def save(state: Record) -> None:
            folder.save("checkpoint", _start_fingerprint(run), state)
            write_series()

        if checkpoint and experiment.resume(checkpoint):
            run.monitor.say(f"{'simulate':<11} goes on from t = {flow.t:.6g}")
        try:
            experiment.run(progress, save)
        except BlowUpError:
            write_series()
            raise
    arrays = experiment.animation()
    for name, w in (("switch_on", experiment.at_switch_on), ("final", flow.deviation)):
        fields = nodal(domain.space, "velocity", run.product(STEADY).velocity + w)
        fields |= nodal(domain.space, "deviation", w)
        run.write_fields(name, fields)
        arrays[f"{name}_vorticity"] = fields["velocity_vorticity"]
    figures = experiment.figures()
    figures["warnings"] += warnings
    return Record(figures, arrays)


def _law(run: FlowRun, scales: TimeScales) -> tuple[Law | None, list[str]]:
    """The feedback law, and any warning about it."""
    settings, comm = run.case.control, run.folder.comm
    if settings.feedback == "none":
        return None, []
    actuation = Actuation(ramp=scales.ramp, limit=settings.limit or math.inf)
    if not run.samples_sensors:
        unused = settings.noise or settings.sample_time
        warning = 'control.noise and control.sample_time act only with feedback = "output".'
        return StateFeedback(comm, run.product(GAIN), actuation), [warning] if unused else []
    sampling = Sampling(scales.dt, scales.steps_per_sample, settings.noise, settings.seed)
    if callable(run.given):
        inputs = len(run.case.actuators)
        return SampledCallable(comm, run.given, inputs, sampling, actuation), []
    warnings, period = [], sampling.dt * sampling.steps
    if run.given is None:
        stored = comm.bcast(run.record(CONTROLLER).arrays)
        plant = StateSpace(*(stored[f"plant_{name}"] for name in "ABCD"))
        if not survives_sampling(plant, run.product(CONTROLLER), period):
            warnings.append(
                f"Sampled every {period:g}, the linear loop is unstable. "
                "Shorten control.sample_time."
            )
    return SampledController(run.product(CONTROLLER), sampling, actuation), warnings
