"""The simulate stage: the experiment with its feedback law, checkpoints and files."""

import math
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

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
from stillwake.experiment import Experiment
from stillwake.fields import nodal
from stillwake.flow.stepper import BlowUpError
from stillwake.folder import Record
from stillwake.reduction.statespace import StateSpace
from stillwake.schedule import Schedule
from stillwake.tables import write_columns

if TYPE_CHECKING:
    from stillwake.stages import Stages


def simulate(stages: "Stages", progress: Progress) -> Record:
    """If a time step of our own choosing blows up, the run starts once more with half of it."""
    schedule = stages.schedule
    checkpoint = stages.folder.load("checkpoint", stages.keys["checkpoint"])
    if checkpoint is None or checkpoint.figures["checkpoint"]["dt"] != schedule.dt / 2:
        try:
            return _attempt(stages, schedule, checkpoint, progress)
        except BlowUpError:
            if stages.case.simulation.dt is not None:
                raise
        stages.display.say(f"note: dt = {schedule.dt:g} blew up. Starting again with half of it.")
        checkpoint = None
    finer = replace(schedule, dt=schedule.dt / 2, steps_per_sample=2 * schedule.steps_per_sample)
    return _attempt(stages, finer, checkpoint, progress)


def _attempt(
    stages: "Stages", schedule: Schedule, checkpoint: Record | None, progress: Progress
) -> Record:
    folder, domain, spectrum = stages.folder, stages.rig.domain, stages.spectrum
    law, warnings = _law(stages, schedule)
    mode = domain.P @ spectrum.modes[:, spectrum.leading].real
    # A step's products are so small that more BLAS threads only spin.
    with threadpool_limits(1), closing(stages.simulation(schedule.dt, schedule.kick)) as flow:
        experiment = Experiment(stages.case, schedule, flow, law, mode)

        def write_series() -> None:
            path, rows = folder.path / "timeseries.csv", experiment.history[:, :-1]
            on_root_only(folder.comm, lambda: write_columns(path, experiment.names, rows))

        def save(state: Record) -> None:
            folder.save("checkpoint", stages.keys["checkpoint"], state)
            write_series()

        if checkpoint and experiment.resume(checkpoint):
            stages.display.say(f"{'simulate':<11} goes on from t = {flow.t:.6g}")
        try:
            experiment.run(progress, save)
        except BlowUpError:
            write_series()
            raise
    arrays = experiment.animation()
    for name, w in (("switch_on", experiment.at_switch_on), ("final", flow.deviation)):
        fields = nodal(domain.space, "velocity", stages.steady.velocity + w)
        fields |= nodal(domain.space, "deviation", w)
        stages.write_fields(name, fields)
        arrays[f"{name}_vorticity"] = fields["velocity_vorticity"]
    figures = experiment.figures()
    figures["warnings"] += warnings
    return Record(figures, arrays)


def _law(stages: "Stages", schedule: Schedule) -> tuple[Law | None, list[str]]:
    """The feedback law, and any warning about it."""
    settings, comm = stages.case.control, stages.folder.comm
    if settings.feedback == "none":
        return None, []
    actuation = Actuation(ramp=schedule.ramp, limit=settings.limit or math.inf)
    if "controller" not in stages.keys:
        unused = settings.noise or settings.sample_time
        warning = 'control.noise and control.sample_time act only with feedback = "output".'
        return StateFeedback(comm, stages.gain, actuation), [warning] if unused else []
    sampling = Sampling(schedule.dt, schedule.steps_per_sample, settings.noise, settings.seed)
    if callable(stages.given):
        inputs = len(stages.case.actuators)
        return SampledCallable(comm, stages.given, inputs, sampling, actuation), []
    warnings, period = [], sampling.dt * sampling.steps
    if stages.given is None:
        stored = comm.bcast(stages.record("controller").arrays)
        plant = StateSpace(*(stored[f"plant_{name}"] for name in "ABCD"))
        if not survives_sampling(plant, stages.controller, period):
            warnings.append(
                f"Sampled every {period:g}, the linear loop is unstable. "
                "Shorten control.sample_time."
            )
    return SampledController(stages.controller, sampling, actuation), warnings
