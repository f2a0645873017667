"""The shedding stage: the free flow, kept once it has developed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stillwake.case.limits import check_steps
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import Simulation
from stillwake.simulation.cycles import cycle_starts
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.course import Course, Steppers, halved
from stillwake.stages.nonlinear.experiment import DRAG, PHASE, Experiment, T
from stillwake.stages.runner import Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.stages.time_scales import KICK_TO_SHED, TimeScales, leading_field, time_scales
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import Record

_CHECKPOINT = "shedding_checkpoint"


@dataclass(frozen=True, eq=False)
class Shedding:
    """`period` is measured. `past` has a row for each step: the reading before it, its input."""

    record: Record
    scales: TimeScales
    period: float
    past: Array

    def restore(self, flow: Simulation) -> None:
        """Put a flow with the same time step where the shedding was left."""
        stored = self.record.arrays
        flow.restore(stored.get("fields"), flow.comm.bcast(stored.get("readings")))


class SheddingStage(Stage[FlowRun, Shedding]):
    """Its record is a checkpoint, from which any experiment can take over."""

    name = "shedding"
    side_records = (_CHECKPOINT,)
    on_demand = True

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [SPECTRUM]

    def fingerprint(self, run: FlowRun) -> str:
        timing, sample_time = run.case.simulation, run.case.control.sample_time
        steps = timing.dt, sample_time if run.samples_sensors else None
        return fingerprint(run.fingerprint(LINEARIZE), steps, timing.disturbance)

    def kept_records(self, run: FlowRun) -> dict[str, str]:
        return dict.fromkeys([self.name, _CHECKPOINT], run.fingerprint(self))

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        def set_up(scales: TimeScales, flow: Simulation) -> Experiment:
            return Experiment(run.case, scales, flow, None, leading_field(run))

        course = Course(self.name, _CHECKPOINT, run.fingerprint(self), set_up)
        experiment = course.follow(run, _free_scales(run), progress)
        if experiment.blow_up:
            raise experiment.blow_up
        return experiment.checkpoint()

    def load(self, run: FlowRun) -> Shedding:
        record, scales = run.record(self), _free_scales(run)
        if record.figures["checkpoint"]["dt"] != scales.dt:
            scales = halved(scales)
        history = run.comm.bcast(record.arrays.get("history"))
        starts = cycle_starts(history[:, T], history[:, PHASE])[-6:]
        period = float(np.diff(starts).mean()) if len(starts) > 2 else scales.period
        u, y = np.hsplit(
            history[:, DRAG + run.flow.domain.space.dimension : PHASE], [len(run.case.actuators)]
        )
        return Shedding(record, scales, period, np.hstack([y[:-1], u[1:]]))


SHEDDING = SheddingStage()


def require_shedding(run: FlowRun) -> None:
    if run.product(SPECTRUM).stable:
        raise InputError(
            "This flow is stable, so it does not shed. Raise the Reynolds number, or start a "
            "simulation from a disturbance."
        )


def shedding_flow(run: FlowRun, dt: float | None, phase: float) -> Simulation:
    """The developed shedding, `phase` periods on, as a flow at t = 0."""
    require_shedding(run)
    shedding, linear = run.product(SHEDDING), run.product(LINEARIZE)
    fields = linear.domain.space.unknowns.scatter(shedding.record.arrays.get("fields"))
    run.shared(Steppers).close()
    flow = Simulation(linear, dt or shedding.scales.dt, fields[:, -1].copy())
    check_steps(run.case, phase * shedding.period, flow.dt)
    for _ in range(round(phase * shedding.period / flow.dt)):
        flow.step()
    flow.start_from(flow.deviation)
    return flow


def _free_scales(run: FlowRun) -> TimeScales:
    """The case's, but for when it switches on and ends."""
    kick = run.case.simulation.disturbance or KICK_TO_SHED
    return replace(run.shared(time_scales), switch_on=None, end=None, kick=kick)
