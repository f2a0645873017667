"""The simulate stage: the nonlinear flow under the feedback, and the verdict on it."""

from collections.abc import Sequence

from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.stages.capture import CAPTURE
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.closed_loop import (
    CHECKPOINT,
    REPLAY_CHECKPOINT,
    calls_for_capture,
    may_capture,
    result_fingerprint,
    run_closed_loop,
    starts_from_shedding,
)
from stillwake.stages.nonlinear.course import Steppers
from stillwake.stages.nonlinear.feedback import law_warnings, loop_fingerprint, stages_behind_law
from stillwake.stages.nonlinear.outcome import outcome
from stillwake.stages.nonlinear.snapshots import INDEX, are_whole, remove_snapshots
from stillwake.stages.runner import Stage
from stillwake.stages.shedding import SHEDDING
from stillwake.stages.steady import STEADY
from stillwake.store.fields import nodal
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import Record


class SimulateStage(Stage[FlowRun, None]):
    """It tries the steady law. If that fails, it is done again after the capture stage."""

    name = "simulate"
    files = ("timeseries.csv", "fields/switch_on.vtu", "fields/final.vtu", INDEX)
    side_records = (CHECKPOINT, REPLAY_CHECKPOINT)

    def applies(self, run: FlowRun) -> bool:
        case = run.case
        can_act = case.can_close_loop or (callable(run.given) and bool(case.actuators))
        return can_act or case.control.feedback == "none"

    def require_possible(self, run: FlowRun) -> None:
        if not self.applies(run):
            run.require_devices(self)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        needed = stages_behind_law(run)
        key = run.shared(loop_fingerprint)
        takes_over = starts_from_shedding(run) and not run.case.simulation.snapshots
        if takes_over and run.folder.load(CHECKPOINT, key) is None:
            needed.append(SHEDDING)
        return [*needed, CAPTURE] if run.case.control.capture == "always" else needed

    def may_need(self, run: FlowRun) -> Sequence[Stage]:
        return [*stages_behind_law(run), SHEDDING, *([CAPTURE] if may_capture(run) else [])]

    def fingerprint(self, run: FlowRun) -> str:
        return result_fingerprint(run)

    def kept_records(self, run: FlowRun) -> dict[str, str]:
        kept = super().kept_records(run) | {CHECKPOINT: run.shared(loop_fingerprint)}
        return kept | ({REPLAY_CHECKPOINT: run.fingerprint(CAPTURE)} if may_capture(run) else {})

    def tidy(self, run: FlowRun) -> None:
        if not (run.case.simulation.snapshots and any(map(run.folder.has, self.side_records))):
            on_root_only(run.comm, lambda: remove_snapshots(run.folder.path))

    def is_current(self, run: FlowRun, record: Record) -> bool:
        if not are_whole(run, record.figures):
            run.monitor.say("note: a snapshot is missing or changed, so all are written again.")
            return False
        if "after_capture" in record.figures:
            return record.figures["after_capture"]["design"] == _design_fingerprint(run)
        if not calls_for_capture(run, record.figures):
            return True
        run.monitor.say("note: the steady law alone fails on this shedding, so more laws follow.")
        # If nothing was designed, another simulation would only end like this one.
        return "capture" not in run.record(CAPTURE).figures

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        captured = may_capture(run) and run.folder.load(CAPTURE.name, run.fingerprint(CAPTURE))
        figures, replay, haste = {}, None, may_capture(run)
        if captured and "capture" in captured.figures:
            figures["after_capture"] = {"design": (key := _design_fingerprint(run))}
            if (sequence := run.product(CAPTURE)) is not None:
                replay = sequence, key
            gave_up = "held_by" in captured.figures["capture"]
            haste = bool(replay) and gave_up and run.case.simulation.end is None
        experiment = run_closed_loop(run, self.name, progress, haste, replay)
        space, steady = run.flow.domain.space, run.product(STEADY).velocity
        arrays = experiment.animation()
        for name, w in (
            ("switch_on", experiment.at_switch_on),
            ("final", experiment.flow.deviation),
        ):
            fields = nodal(space, "velocity", steady + w) | nodal(space, "deviation", w)
            run.write_fields(name, fields)
            arrays[f"{name}_vorticity"] = fields["velocity_vorticity"]
            if "velocity_q" in fields:
                arrays[f"{name}_q"] = fields["velocity_q"]
        figures |= experiment.series().figures
        blocks = outcome(experiment, progress)
        blocks["warnings"] += law_warnings(run, experiment.scales)
        run.shared(Steppers).close()
        return Record(blocks | figures, arrays)


SIMULATE = SimulateStage()


def _design_fingerprint(run: FlowRun) -> str:
    """Tells one design from another for the same case, such as one that was lost and made again."""
    return run.fingerprint(CAPTURE) + fingerprint(run.record(CAPTURE).figures)
