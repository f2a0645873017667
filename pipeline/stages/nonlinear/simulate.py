"""The simulate stage: the nonlinear flow under the feedback, and the verdict on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stillwake.control.synthesis.margins import survives_sampling
from stillwake.control.user_law import is_forcing
from stillwake.core.record import Record
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.progress import Progress
from stillwake.flow.heat.nusselt import nusselt_numbers
from stillwake.flow.inflow.base_flows import require_changeable_inflow
from stillwake.flow.stepping.blow_up import BlowUpError
from stillwake.reduction.statespace import StateSpace
from stillwake.simulation.inflow import inflow_figures
from stillwake.simulation.outcome import outcome
from stillwake.simulation.stabilisation import Stabilisation
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.handover import drop_outdated_handover
from stillwake.stages.noise import attenuation
from stillwake.stages.nonlinear.capture import CAPTURE, capture_law, may_be_captured
from stillwake.stages.nonlinear.closed_loop import (
    CHECKPOINT,
    INFLOW_CHECKPOINT,
    REPLAY_CHECKPOINT,
    SERIES,
    closed_loop_needs,
    inflow_fingerprint,
    loop_fingerprint,
    run_closed_loop,
    stages_behind_law,
)
from stillwake.stages.nonlinear.from_case import Steppers, changing_inflow, is_noise_driven
from stillwake.stages.nonlinear.trial import calls_for_capture
from stillwake.stages.runner import Need, Stage, When
from stillwake.store.fields import drawn, nodal
from stillwake.store.fingerprints import fingerprint, values_of
from stillwake.store.siblings import COPIED_FROM
from stillwake.store.snapshots import INDEX, are_whole

VERIFICATION = "verification"
"""The record of `verify`, which lasts as long as the feedback stays the same."""


class SimulateStage(Stage[FlowRun, None]):
    name = "simulate"
    files = (SERIES, "fields/switch_on.vtu", "fields/final.vtu", INDEX, *attenuation.FILES)
    side_records = (CHECKPOINT, REPLAY_CHECKPOINT, INFLOW_CHECKPOINT)

    def applies(self, run: FlowRun) -> bool:
        case = run.case
        can_act = case.can_close_loop or (callable(run.given) and bool(case.actuators))
        return not case.flow.wavenumber and (can_act or case.control.feedback == "none")

    def require_possible(self, run: FlowRun) -> None:
        run.require_nonlinear_flow(f"The {self.name} stage")
        if not self.applies(run):
            run.require_devices(self)

    def prepare(self, run: FlowRun) -> None:
        case = run.case
        if is_forcing(run.given) and (case.disturbances or case.simulation.speeds):
            raise InputError(
                "The response to forcing is judged without noise, and at one speed. Drop "
                f"{'[[disturbances]]' if case.disturbances else 'simulation.inflow'}, or step the "
                "flow with both in Study.simulation."
            )
        if case.simulation.speeds:
            require_changeable_inflow(run.flow.domain)

    def needs(self, run: FlowRun) -> Sequence[Need]:
        capture = [When(CAPTURE, lambda: may_be_captured(run))] if run.may_capture else []
        own = stages_behind_law(run) if run.case.simulation.speeds else closed_loop_needs(run)
        return [*own, *capture]

    def fingerprint(self, run: FlowRun) -> str:
        mode = run.case.control.capture if run.designs_feedback else "auto"
        added = [] if mode == "auto" else [mode]
        added += values_of(run.case.simulation, "snapshots", "inflow")
        return fingerprint(loop_fingerprint(run), run.case.simulation.end, *added)

    def kept_records(self, run: FlowRun) -> dict[str, str]:
        kept = dict.fromkeys([self.name, VERIFICATION], run.fingerprint(self))
        kept[CHECKPOINT] = loop_fingerprint(run)
        kept[INFLOW_CHECKPOINT] = inflow_fingerprint(run)
        return kept | ({REPLAY_CHECKPOINT: run.fingerprint(CAPTURE)} if run.may_capture else {})

    def tidy(self, run: FlowRun) -> None:
        drop_outdated_handover(run)

    def is_current(self, run: FlowRun, record: Record) -> bool:
        if run.has_function:
            return False
        if not are_whole(run.comm, run.folder.path, record.figures):
            run.monitor.say("note: a snapshot is missing or changed, so all are written again.")
            return False
        if replayed := record.figures.get("after_capture"):
            design = run.stored(CAPTURE)
            return design is not None and replayed["design"] == _design_key(run, design)
        figures = record.figures["simulation"]
        return "inflow" in figures or not calls_for_capture(run, figures)

    def can_be_copied(self, run: FlowRun) -> bool:
        """The files of snapshots are not among its `files`."""
        return not run.case.simulation.snapshots

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        figures: dict[str, Any] = {"function": {}} if run.has_function else {}
        changes_inflow = run.case.simulation.speeds is not None
        if is_noise_driven(run):
            if changes_inflow:
                raise InputError(
                    "simulation.inflow: this flow is stable and noise drives it, so its result is "
                    "a mean over a long time at one speed. Drop that key or [[disturbances]], or "
                    "step the flow with both in Study.simulation."
                )
            record = attenuation.attenuation_record(run, progress)
            return Record(figures | record.figures, record.arrays)
        replay, advice = None, None
        stop_early = run.may_capture
        if schedule := capture_law(run):
            design = run.record(CAPTURE)
            replay = schedule, _design_key(run, design)
            figures["after_capture"] = {"design": replay[1]}
            advice = design.figures["capture"].get("advice")
            stop_early = "held_by" in design.figures["capture"] and run.case.simulation.end is None
        stop_early = stop_early and not changes_inflow
        experiment = run_closed_loop(run, self.name, progress, stop_early, replay, changes_inflow)
        if experiment.blow_up and advice:
            raise BlowUpError(f"{experiment.blow_up}\nThe capture had given up. {advice}")
        if experiment.blow_up:
            raise experiment.blow_up
        recorded = experiment.recorded()
        arrays = recorded.arrays | _written_fields(run, experiment)
        nusselt = _nusselt_figures(experiment)
        figures |= outcome(experiment, run.case.force_length / run.case.flow.speed, progress)
        figures["simulation"] |= nusselt
        if inflow := run.shared(changing_inflow):
            moments = experiment.inflow_start, experiment.flow.inflow
            figures["simulation"]["inflow"] = inflow_figures(inflow, *moments)
        figures["warnings"] += _sampling_warnings(run, experiment)
        run.shared(Steppers).close()
        return Record(figures | recorded.figures, arrays)


SIMULATE = SimulateStage()


def _design_key(run: FlowRun, design: Record) -> str:
    """Tells one design from another for the same case, such as one that was lost and made again."""
    figures = {name: block for name, block in design.figures.items() if name != COPIED_FROM}
    return run.fingerprint(CAPTURE) + fingerprint(figures)


def _written_fields(run: FlowRun, experiment: Stabilisation) -> dict[str, np.ndarray]:
    """Returns what the report draws of them."""
    space = run.flow.domain.space
    flow = experiment.flow
    arrays: dict[str, np.ndarray] = {}
    for name, base, w in (
        ("switch_on", flow.linear.steady.velocity, experiment.at_switch_on),
        ("final", flow.base_flow().velocity, flow.deviation),
    ):
        fields = nodal(space, "velocity", base + w) | nodal(space, "deviation", w)
        run.write_fields(name, fields)
        arrays |= drawn(fields, "velocity", f"{name}_")
        if "velocity_q" in fields:
            arrays[f"{name}_q"] = fields["velocity_q"]
            if experiment.scales.inflow:
                arrays |= drawn(fields, "deviation", f"{name}_deviation_")
    return arrays


def _nusselt_figures(experiment: Stabilisation) -> dict[str, Any]:
    linear = experiment.flow.linear
    if linear.domain.heat is None:
        return {}
    base = linear.steady
    moments = {"nusselt_final": experiment.flow.base_flow().velocity + experiment.flow.deviation}
    if experiment.loop is not None and experiment.switch_step is not None:
        moments["nusselt_at_switch_on"] = base.velocity + experiment.at_switch_on
    return {key: nusselt_numbers(linear.domain, w, base.viscosity) for key, w in moments.items()}


def _sampling_warnings(run: FlowRun, experiment: Stabilisation) -> list[str]:
    settings = run.case.control
    if not run.has_gain:
        return []
    if not run.samples_sensors:
        unused = settings.noise or settings.sample_time
        warning = 'control.noise and control.sample_time act only with feedback = "output".'
        return [warning] if unused else []
    stored = run.comm.bcast(run.record(CONTROLLER).arrays)
    plant = StateSpace(*(stored[f"plant_{name}"] for name in "ABCD"))
    period = experiment.scales.dt * experiment.scales.steps_per_sample
    if survives_sampling(plant, run.product(CONTROLLER), period):
        return []
    return [f"Sampled every {period:g}, the linear loop is unstable. Shorten control.sample_time."]
