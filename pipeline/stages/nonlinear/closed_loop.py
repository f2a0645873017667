"""The case's experiment: under the base flow's law, or as the replay of a gain schedule."""

import math

import numpy as np

from stillwake.case.settings import Case
from stillwake.control.loop import Law
from stillwake.control.schedule import Schedule
from stillwake.control.user_law import Harmonic
from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import Simulation
from stillwake.simulation.driver import Observer, loop_around
from stillwake.simulation.set_points import SetPoints
from stillwake.simulation.stabilisation import Stabilisation, before_switch_on
from stillwake.simulation.stopping import DEVELOPED, PERIODIC, StoppingRule
from stillwake.simulation.time_scales import TimeScales, leading_field
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.from_case import (
    follow_inflow,
    frames,
    scales_with_inflow,
    signal_chain,
    time_scales,
)
from stillwake.stages.nonlinear.resuming import finish
from stillwake.stages.nonlinear.scheduled_law import scheduled_law
from stillwake.stages.nonlinear.shedding import SHEDDING
from stillwake.stages.runner import Need, Stage, When
from stillwake.stages.set_points import holding_law
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.checkpoint import Checkpoint
from stillwake.store.fingerprints import fingerprint, values_of
from stillwake.store.schedules import unlike_at_other_speeds
from stillwake.store.snapshots import Snapshots
from stillwake.store.tables import write_columns

CHECKPOINT = "checkpoint"
REPLAY_CHECKPOINT = "replay_checkpoint"
INFLOW_CHECKPOINT = "inflow_checkpoint"
SERIES = "timeseries.csv"


def base_law(run: FlowRun) -> Law | None:
    """The case's feedback about the base flow: designed, borrowed or the user's."""
    if run.case.control.feedback == "none":
        return None
    if callable(run.given):
        return run.given
    if run.schedule and not unlike_at_other_speeds(run.case):
        return scheduled_law(run, run.schedule)
    if not run.samples_sensors:
        return Schedule.fixed(run.product(GAIN))
    if (controller := run.product(CONTROLLER)).set_points is None:
        return Schedule.fixed(controller)
    return holding_law(run, controller, run.comm.bcast(run.record(CONTROLLER).arrays.get("Q")))


def stages_behind_law(run: FlowRun) -> list[Stage]:
    if run.case.control.feedback == "none" or callable(run.given):
        return [SPECTRUM]
    return [SPECTRUM, CONTROLLER if run.samples_sensors else GAIN]


def closed_loop_needs(run: FlowRun) -> list[Need]:
    """Of `run_closed_loop`. With a checkpoint of its own, it has no use for the shedding."""

    def lacks_start() -> bool:
        return _takes_over(run) and not run.folder.has(CHECKPOINT)

    return [*stages_behind_law(run), When(SHEDDING, lacks_start)]


def loop_fingerprint(run: FlowRun) -> str:
    """Of the flow under the base law: all but the end, which a checkpoint does not depend on."""
    control = run.case.control
    timing = run.case.simulation
    law: list = []
    if control.feedback != "none":
        law = [run.fingerprint(GAIN)]
        if run.samples_sensors:
            law = [run.fingerprint(CONTROLLER), values_of(control, "sample_time", "noise", "seed")]
        law += values_of(control, "limit", "ramp")
    start = timing.switch_on, timing.dt, timing.disturbance
    intensities = run.instruments.disturbances.intensities.tolist()
    noise = [intensities, control.seed] if intensities else []
    added = values_of(timing, "continuation")
    return fingerprint(run.fingerprint(LINEARIZE), law, *start, *noise, *added)


def inflow_fingerprint(run: FlowRun) -> str:
    return fingerprint(loop_fingerprint(run), values_of(run.case.simulation, "inflow"))


def loop_checkpoint(run: FlowRun, name: str = CHECKPOINT, key: str | None = None) -> Checkpoint:
    if run.has_function:
        # A checkpoint lacks the function's own state.
        run.folder.discard(name)
    return Checkpoint(run.folder, name, key or loop_fingerprint(run))


def run_closed_loop(
    run: FlowRun,
    stage: str,
    progress: Progress,
    stop_early: bool,
    replay: tuple[Schedule, str] | None = None,
    changes_inflow: bool = False,
) -> Stabilisation:
    """`replay` is a gain schedule with its fingerprint. The caller looks at the `blow_up`.

    With `changes_inflow` the flow follows `simulation.inflow`, which no trial of a design does.
    """
    law = replay[0] if replay else base_law(run)
    if changes_inflow:
        key = inflow_fingerprint(run) + (replay[1] if replay else "")
        checkpoint = loop_checkpoint(run, INFLOW_CHECKPOINT, key)
    elif replay:
        checkpoint = Checkpoint(run.folder, REPLAY_CHECKPOINT, replay[1])
    else:
        checkpoint = loop_checkpoint(run)

    def set_up(scales: TimeScales, flow: Simulation) -> Stabilisation:
        if isinstance(law, Harmonic):
            law.require_resolved(scales.dt * scales.steps_per_sample)
        if changes_inflow:
            # The switch-on will start it.
            follow_inflow(run, flow, math.inf)
        loop = None if law is None else loop_around(flow, law, signal_chain(run, scales))
        observers: list[Observer] = [frames(run, scales, loop)]
        if count := run.case.simulation.snapshots:
            observers.append(Snapshots(run.folder.path, run.flow.mesh, flow, scales.period, count))
        rule = StoppingRule(scales, PERIODIC if loop is None else DEVELOPED, stop_early)
        mode = leading_field(flow.linear, run.product(SPECTRUM))
        seed = run.case.control.seed if run.case.disturbances else None
        return Stabilisation(flow, loop, rule, mode, observers, seed, SetPoints.of(law))

    def write_series(experiment: Stabilisation) -> None:
        names, rows = experiment.history.names, experiment.history.rows[:, :-1]
        if changes_inflow:
            names, rows = [*names, "inflow"], np.column_stack([rows, experiment.inflow_factors])
        if not run.folder.vouches_for(SERIES):
            on_root_only(run.comm, lambda: write_columns(run.folder.path / SERIES, names, rows))

    shedding = run.stored(SHEDDING) if not checkpoint.stored and _takes_over(run) else None
    start = shedding and before_switch_on(shedding)
    scales = run.shared(time_scales)
    if changes_inflow:
        scales = scales_with_inflow(run, scales)
    return finish(run, stage, checkpoint, scales, set_up, progress, start, write_series)


def waits_for_shedding(case: Case) -> bool:
    """Whether its experiment starts from the stored shedding, if the flow sheds.

    Snapshots start at t = 0.
    """
    timing = case.simulation
    waits = timing.switch_on is None and timing.end is None and not timing.snapshots
    return waits and not (case.disturbances and case.control.feedback == "none")


def _takes_over(run: FlowRun) -> bool:
    return waits_for_shedding(run.case) and not run.product(SPECTRUM).stable
