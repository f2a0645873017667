"""The capture stage: gain scheduling, for shedding that one controller cannot stabilise."""

from collections.abc import Mapping, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from stillwake.case.weights import design_options
from stillwake.control.schedule import Schedule
from stillwake.core.files.formats.mat_writer import write_mat
from stillwake.core.record import Record
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.simulation.capture.design import Designer
from stillwake.simulation.capture.diagnosis import diagnose
from stillwake.simulation.capture.record import design_record, stored_design
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.closed_loop import base_law, loop_fingerprint, stages_behind_law
from stillwake.stages.nonlinear.from_case import Steppers, signal_chain
from stillwake.stages.nonlinear.shedding import SHEDDING
from stillwake.stages.nonlinear.trial import TRIAL, is_tried
from stillwake.stages.runner import Need, Stage, When
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.checkpoint import Checkpoint
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import KeyStart
from stillwake.store.released import blames_flow_for_failure

_CHECKPOINT = "capture_checkpoint"


class CaptureStage(Stage[FlowRun, Schedule | None]):
    """It has no product if the base flow's controller needs no help."""

    name = "capture"
    files = ("capture.mat",)
    side_records = (_CHECKPOINT,)
    on_demand = True

    def applies(self, run: FlowRun) -> bool:
        return run.may_capture

    def require_possible(self, run: FlowRun) -> None:
        run.require_nonlinear_flow(f"The {self.name} stage")
        run.require_devices(self)

    def prepare(self, run: FlowRun) -> None:
        if run.case.control.capture != "always":
            return
        if not run.may_capture:
            raise InputError(
                'control.capture = "always" designs a gain schedule, so it needs actuators, '
                'sensors, and control.feedback = "state" or "output" with no controller of your '
                "own. Drop it."
            )
        if run.case.simulation.switch_on == 0:
            raise InputError(
                'control.capture = "always" is for developed shedding, but simulation.switch_on '
                "= 0 starts from a small perturbation. Drop one."
            )

    def needs(self, run: FlowRun) -> Sequence[Need]:
        trial = [When(TRIAL, lambda: is_tried(run))] if TRIAL.applies(run) else []
        return [*stages_behind_law(run), *trial, When(SHEDDING, lambda: bool(_reason(run)))]

    def fingerprint(self, run: FlowRun) -> str:
        return fingerprint(loop_fingerprint(run), run.case.control.capture)

    def kept_records(self, run: FlowRun) -> Mapping[str, KeyStart]:
        return super().kept_records(run) if run.may_capture else {}

    def is_current(self, run: FlowRun, record: Record) -> bool:
        """A controller that needed no help within one end time may need it within another."""
        if unneeded := record.figures.get("unneeded"):
            return unneeded["end"] == run.case.simulation.end
        return not blames_flow_for_failure(record.figures["capture"])

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        if (verdict := _reason(run)) is None:
            run.monitor.say("note: no gain schedule is needed.")
            return Record({"unneeded": {"end": run.case.simulation.end}})
        run.folder.forget_feedback()
        shedding = run.product(SHEDDING)
        linear = run.product(LINEARIZE)
        space = linear.domain.space
        chain = signal_chain(run, shedding.scales)
        flow = run.shared(Steppers).perturbed(shedding.scales)
        checkpoint = Checkpoint(run.folder, _CHECKPOINT, run.fingerprint(self))
        base = base_law(run)
        assert isinstance(base, Schedule)
        options = design_options(run.case)
        designer = Designer(flow, base.laws[0], chain, options, shedding.period, progress)
        with threadpool_limits(1):
            if stored := checkpoint.stored:
                design = stored_design(stored, linear)
                checkpoint.go_on_from(stored)
                run.monitor.say(f"{self.name:<11} goes on from law {len(design.energies)}")
            else:
                shedding.restore(flow)
                history = shedding.history
                design = designer.begin(np.hstack([history.y[:-1], history.u[1:]]))
            arrived = designer.complete(
                design, lambda: checkpoint.save(design_record(design, linear))
            )
        schedule = designer.finished_schedule(design)
        figures = {
            "laws": len(schedule.laws),
            "periods": schedule.starts[-1] / shedding.period,
            "seconds": checkpoint.seconds,
            "steady_law_verdict": verdict,
            "energy_reached": design.energy_reached,
        }
        if not arrived:
            figures |= diagnose(design, space, chain.limit, not run.case.objectives)
        arrays = schedule.matrices(linear.system.velocity)
        usage = {"ramp": chain.ramp, "limit": chain.limit, "period": shedding.period}
        if run.samples_sensors:
            usage["sample_time"] = chain.sample_time
        if chain.delay:
            usage["delay"] = chain.delay
        on_root_only(run.comm, lambda: write_mat(run.folder.path / self.files[0], arrays | usage))
        means = np.stack([space.velocities(w) for w in design.means], axis=1)
        arrays["means"] = space.nodes.gather(means.astype(np.float32))
        return Record({"capture": figures}, arrays)

    def load(self, run: FlowRun) -> Schedule | None:
        record = run.record(self)
        if "capture" not in record.figures:
            return None
        return Schedule.from_matrices(record.arrays, run.product(LINEARIZE).system.velocity)


CAPTURE = CaptureStage()


def may_be_captured(run: FlowRun) -> bool:
    """Whether the capture stage has a say in the case's feedback."""
    return run.case.control.capture == "always" or is_tried(run)


def capture_law(run: FlowRun) -> Schedule | None:
    return run.product(CAPTURE) if may_be_captured(run) else None


def _reason(run: FlowRun) -> str | None:
    """The verdict on the base flow's controller, if a schedule is to be designed."""
    if run.case.control.capture == "always":
        return None if run.product(SPECTRUM).stable else "not tried"
    return run.product(TRIAL) if is_tried(run) else None
