"""The shedding stage: the free flow, kept once it has developed."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from stillwake.case.limits import check_steps
from stillwake.core.record import Record
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import Simulation
from stillwake.simulation.history import History, cycle_starts
from stillwake.simulation.robust.points import at_phases
from stillwake.simulation.time_scales import TimeScales
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.free_flow import (
    FROM_BASE_FLOW,
    FROM_NEIGHBOUR,
    developed_flow,
    free_scales,
)
from stillwake.stages.nonlinear.from_case import Steppers, scales_with_inflow
from stillwake.stages.runner import Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.fingerprints import fingerprint, values_of

# The period is the mean of so many last cycles, which agree to about 1%.
_CYCLES = 5


@dataclass(frozen=True, eq=False)
class Shedding:
    """`period` is measured."""

    record: Record
    scales: TimeScales
    period: float
    history: History
    w: Array
    """This rank's part of the last perturbation."""

    def restore(self, flow: Simulation) -> None:
        """Put a flow with the same time step where the shedding was left."""
        stored = self.record.arrays
        flow.restore(stored.get("fields"), flow.comm.bcast(stored.get("readings")))


class SheddingStage(Stage[FlowRun, Shedding]):
    """Its record is a checkpoint, from which any experiment can take over."""

    name = "shedding"
    side_records = (FROM_BASE_FLOW, FROM_NEIGHBOUR)
    on_demand = True

    def require_possible(self, run: FlowRun) -> None:
        run.require_nonlinear_flow(f"The {self.name} stage")

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [SPECTRUM]

    def fingerprint(self, run: FlowRun) -> str:
        timing = run.case.simulation
        steps = timing.dt, run.case.control.sample_time if run.samples_sensors else None
        added = values_of(timing, "continuation")
        return fingerprint(run.fingerprint(LINEARIZE), steps, timing.disturbance, *added)

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        return developed_flow(run, run.fingerprint(self), progress)

    def load(self, run: FlowRun) -> Shedding:
        record = run.record(self)
        scales = free_scales(run)
        if record.figures["checkpoint"]["dt"] != scales.dt:
            scales = scales.at_step(scales.dt / 2)
        sizes = run.flow.domain.space.dimension, len(run.case.actuators), len(run.case.sensors)
        history = History(*sizes, run.comm.bcast(record.arrays.get("history")))
        periods = np.diff(cycle_starts(history["t"], history["phase"]))[-_CYCLES:]
        period = float(periods.mean()) if len(periods) > 1 else scales.period
        fields = run.flow.domain.space.unknowns.scatter(record.arrays.get("fields"))
        return Shedding(record, scales, period, history, fields[:, -1].copy())


SHEDDING = SheddingStage()


def require_shedding(run: FlowRun) -> None:
    if run.product(SPECTRUM).stable:
        raise InputError(
            "This flow is stable, so it does not shed. Raise the Reynolds number, or start a "
            "simulation from a disturbance."
        )


def shedding_flows(run: FlowRun, dt: float | None, phases: Sequence[float]) -> list[Simulation]:
    """The developed shedding, so many periods on, as twins at t = 0."""
    require_shedding(run)
    shedding = run.product(SHEDDING)
    run.shared(Steppers).close()
    dt = dt or scales_with_inflow(run, shedding.scales).dt
    flow = Simulation(run.product(LINEARIZE), dt, shedding.w)
    with closing(flow):
        check_steps(run.case, max(phases) * shedding.period, flow.dt)
        return at_phases(flow, phases, shedding.period)
