"""The capture stage: a sequence of laws for shedding that the steady law cannot still alone."""

import math
import time
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from stillwake.control.sequence import LawSequence
from stillwake.core.files.formats.mat_writer import write_mat
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.closed_loop import (
    calls_for_capture,
    may_capture,
    result_fingerprint,
    run_closed_loop,
    starts_from_shedding,
)
from stillwake.stages.nonlinear.course import Steppers
from stillwake.stages.nonlinear.design_record import design_record, stored_design
from stillwake.stages.nonlinear.feedback import loop_fingerprint, stages_behind_law
from stillwake.stages.nonlinear.outcome import outcome
from stillwake.stages.nonlinear.sequence_design import Design, Designer
from stillwake.stages.nonlinear.shortfall import shortfall
from stillwake.stages.runner import Stage
from stillwake.stages.shedding import SHEDDING
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import Record

_CHECKPOINT = "capture_checkpoint"


class CaptureStage(Stage[FlowRun, LawSequence | None]):
    """Its record is empty if the steady law needs no help."""

    name = "capture"
    files = ("capture.mat",)
    side_records = (_CHECKPOINT,)
    on_demand = True

    def applies(self, run: FlowRun) -> bool:
        return may_capture(run)

    def require_possible(self, run: FlowRun) -> None:
        run.require_devices(self)

    def prepare(self, run: FlowRun) -> None:
        if run.case.control.capture == "always" and not run.designs_feedback:
            raise InputError(
                'control.capture = "always" designs laws, so it needs actuators, sensors, and '
                'control.feedback = "state" or "output" with no law of your own. Drop it.'
            )
        if run.case.control.capture == "always" and run.case.simulation.switch_on == 0:
            raise InputError(
                'control.capture = "always" is for developed shedding, but simulation.switch_on '
                "= 0 starts from a small disturbance. Drop one."
            )

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        sheds = not run.product(SPECTRUM).stable
        sure = run.case.control.capture == "always" or self._known_trial(run) is not None
        wanted = starts_from_shedding(run) or (sheds and sure)
        return stages_behind_law(run) + ([SHEDDING] if wanted else [])

    def may_need(self, run: FlowRun) -> Sequence[Stage]:
        return [*stages_behind_law(run), SHEDDING]

    def fingerprint(self, run: FlowRun) -> str:
        return fingerprint(run.shared(loop_fingerprint), run.case.control.capture)

    def kept_records(self, run: FlowRun) -> dict[str, str]:
        names = [self.name, _CHECKPOINT] if may_capture(run) else []
        return dict.fromkeys(names, run.fingerprint(self))

    def is_current(self, run: FlowRun, record: Record) -> bool:
        """A steady law that needed no help within one end time may need it within another."""
        unneeded = record.figures.get("unneeded")
        return unneeded is None or unneeded["end"] == run.case.simulation.end

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        verdict, needed = "not tried", not run.product(SPECTRUM).stable
        if run.case.control.capture == "auto":
            trial = self._known_trial(run) or outcome(
                run_closed_loop(run, self.name, progress, haste=True), progress
            )
            verdict, needed = trial["simulation"]["verdict"], calls_for_capture(run, trial)
        if not needed:
            run.monitor.say("note: there is no shedding that the steady law fails on.")
            return Record({"unneeded": {"end": run.case.simulation.end}})
        return self._design(run, verdict, progress)

    def load(self, run: FlowRun) -> LawSequence | None:
        record = run.record(self)
        if not record.figures.get("capture", {}).get("laws"):
            return None
        return LawSequence.from_matrices(record.arrays, run.product(LINEARIZE).system.velocity)

    def _known_trial(self, run: FlowRun) -> dict | None:
        """The figures of the steady law alone, if the simulate stage has left them."""
        record = run.folder.load("simulate", result_fingerprint(run))
        return None if record is None or "after_capture" in record.figures else record.figures

    def _design(self, run: FlowRun, verdict: str, progress: Progress) -> Record:
        shedding, linear = run.product(SHEDDING), run.product(LINEARIZE)
        flow, started = run.shared(Steppers).disturbed(shedding.scales), time.perf_counter()
        designer = Designer(run, shedding.scales, flow, shedding.period, progress)

        def save(design: Design) -> None:
            record = design_record(design, linear, time.perf_counter() - started)
            run.folder.save(_CHECKPOINT, run.fingerprint(self), record)

        with threadpool_limits(1):
            if stored := run.folder.load(_CHECKPOINT, run.fingerprint(self)):
                design = stored_design(stored, linear)
                started -= stored.figures["design"]["seconds"]
                run.monitor.say(f"{self.name:<11} goes on from law {len(design.energies)}")
            else:
                shedding.restore(flow)
                design = designer.begin(shedding.past)
            arrived = designer.complete(design, save)
        sequence = designer.finished_sequence(design)
        figures = {
            "laws": len(sequence.laws) if design.step.sequence.laws else 0,
            "periods": sequence.starts[-1] / shedding.period,
            "seconds": time.perf_counter() - started,
            "steady_law_verdict": verdict,
            "energy_reached": min(design.energies) / design.free.energy,
        } | ({} if arrived else shortfall(run, design))
        arrays = sequence.matrices(linear.system.velocity)
        if figures["laws"]:
            scales, control = shedding.scales, run.case.control
            usage = {
                "ramp": scales.ramp,
                "limit": control.limit or math.inf,
                "period": shedding.period,
            }
            if run.samples_sensors:
                usage["sample_time"] = scales.dt * scales.steps_per_sample
            path = run.folder.path / "capture.mat"
            on_root_only(run.comm, lambda: write_mat(path, {**arrays, **usage}))
        means = np.stack([linear.domain.space.by_node(w) for w in design.means], axis=1).astype(
            np.float32
        )
        arrays["means"] = linear.domain.space.nodes.gather(means)
        return Record({"capture": figures}, arrays)


CAPTURE = CaptureStage()
