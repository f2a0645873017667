"""The controller stage: designs the LQG or the robust controller, or checks the user's."""

import math
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from stillwake.case.weights import design_options
from stillwake.control.controller import Controller, stored_controller
from stillwake.control.riccati.hidden_modes import GrowingModes
from stillwake.control.synthesis.integral import IntegralAction, integral_time
from stillwake.control.synthesis.lqg import (
    balanced_design,
    check_order,
    design_lqg,
    order_warnings,
    with_margins,
)
from stillwake.control.synthesis.margins import Margins
from stillwake.control.synthesis.stability import check_controller
from stillwake.core.eigen.spectrum import Spectrum, doubts
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.simulation.plants import measured_plant, plant_of
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.noise.tuning import tuned_against_noise
from stillwake.stages.nonlinear import robust
from stillwake.stages.nonlinear.from_case import is_noise_driven
from stillwake.stages.nonlinear.shedding import SHEDDING
from stillwake.stages.runner import Need, Stage, When
from stillwake.stages.set_points import (
    given_controller,
    integral_action,
    refuse_misplaced_set_points,
)
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.fingerprints import fingerprint, hashed, values_of
from stillwake.store.folder import Record
from stillwake.store.results import pairs

_DECIDING = ("order", "max_order", "order_rule", "sensor_weight", "delay")
# The longest delay, in times that the flow takes to cross the domain, and in units of D/U. No
# reading is of use after a small share of the greater.
_MOST_CROSSINGS, _MOST_TIME_UNITS = 5, 100
# BFGS holds a matrix whose size goes with the fourth power of the order: here a gigabyte.
_MOST_TUNED_STATES = 100


class ControllerStage(Stage[FlowRun, Controller]):
    name = "controller"
    files = ("controller.mat",)
    side_records = (robust.CHECKPOINT,)
    solves_response = True

    def applies(self, run: FlowRun) -> bool:
        return run.case.is_instrumented and run.samples_sensors and not callable(run.given)

    def prepare(self, run: FlowRun) -> None:
        control = run.case.control
        refuse_misplaced_set_points(run)
        if control.feedback != "none":
            check_delays(run, run.case.envelope.delay if run.is_robust else None)
        if run.is_robust:
            robust.check_load_bound(run, run.case)
        if control.order and run.designs_feedback and control.reads_sensors:
            if run.is_robust and control.order > _MOST_TUNED_STATES:
                raise InputError(
                    f"control.order = {control.order} is past the limit of {_MOST_TUNED_STATES} "
                    "for a robust controller, whose every entry is tuned. About 14 is usual."
                )
            check_order("control.order", control.order, control.max_dimension)

    def require_possible(self, run: FlowRun) -> None:
        run.require_devices(self, reads_sensors=True)

    def needs(self, run: FlowRun) -> Sequence[Need]:
        if run.is_robust:
            shedding = When(SHEDDING, lambda: robust.starts_from_shedding(run))
            return [SPECTRUM, shedding, When(GAIN, lambda: not is_noise_driven(run))]
        return [SPECTRUM, GAIN] if run.given is None else [SPECTRUM]

    def fingerprint(self, run: FlowRun) -> str:
        control = run.case.control
        if run.is_robust:
            return fingerprint(_tuning_key(run), hashed(run.case.envelope))
        if run.given is None:
            integral = ("set_points", "integral_time") if control.set_points else ()
            return fingerprint(run.fingerprint(GAIN), values_of(control, *_DECIDING, *integral))
        if run.schedule:
            return fingerprint(run.fingerprint(LINEARIZE), run.schedule.key, control.delay)
        if isinstance(run.given, Controller):
            matrices = {name: X.tolist() for name, X in given_controller(run).matrices().items()}
            return fingerprint(run.fingerprint(LINEARIZE), matrices, *values_of(control, "delay"))
        if forcing := run.case.forcing:
            return fingerprint(hashed(forcing), control.delay)
        # Nothing tells whether a function still does what it did.
        return run.comm.bcast(uuid.uuid4().hex)

    def kept_records(self, run: FlowRun) -> dict[str, str]:
        kept = {self.name: run.fingerprint(self)} if run.samples_sensors else {}
        return kept | ({robust.CHECKPOINT: _tuning_key(run)} if run.is_robust else {})

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        run.instruments.require_readings("sensors")
        integral, steady = integral_action(run)
        if isinstance(run.given, Controller):
            controller = given_controller(run)
            record = _checked(run, controller, progress)
        elif run.is_robust and is_noise_driven(run):
            controller, closed_loop, margins, blocks = tuned_against_noise(
                run, _tuning_key(run), progress
            )
            record = Record(_blocks(controller, closed_loop, margins, **blocks))
        else:
            controller, record = _designed(run, integral, progress)
        on_root_only(run.comm, lambda: controller.save(run.folder.path / "controller.mat"))
        record = record.with_warnings(*steady.figures["warnings"])
        return Record(record.figures, record.arrays | steady.arrays | controller.matrices())

    def load(self, run: FlowRun) -> Controller:
        return stored_controller(run.comm.bcast(run.record(self).arrays))


CONTROLLER = ControllerStage()


def check_delays(run: FlowRun, further: float | None) -> None:
    """`further` is the envelope's."""
    case = run.case
    extent = np.ptp(run.flow.domain.outline.points, axis=0).max()
    longest = max(_MOST_CROSSINGS * extent, _MOST_TIME_UNITS * case.force_length) / case.flow.speed
    for key, delay in (("control", case.control.delay), ("envelope", further or 0.0)):
        if delay > longest:
            raise InputError(
                f"{key}.delay = {delay:g} is past the limit of {longest:.3g} for this flow, which "
                f"crosses its domain in {extent / case.flow.speed:.3g}. Give the delay in the "
                "case's unit of time."
            )


def _checked(run: FlowRun, controller: Controller, progress: Progress) -> Record:
    plant = measured_plant(run.product(LINEARIZE), run.case.control.delay)
    closed_loop = check_controller(plant, controller, progress)
    name = "The controller of control.schedule" if run.schedule else "Your controller"
    failure = f"{name} does not stabilise the full linear system."
    warnings = [] if closed_loop.stable else [failure]
    return Record(_blocks(controller, closed_loop, warnings=warnings))


def _designed(
    run: FlowRun, integral: IntegralAction | None, progress: Progress
) -> tuple[Controller, Record]:
    plant = plant_of(run.product(LINEARIZE), run.case.control.delay)
    if plant.has_objectives:
        GrowingModes(plant.measured, plant.measured, run.product(SPECTRUM)).refuse_hidden()
    lqr = run.product(GAIN), run.take_unsaved(GAIN), design_options(run.case), progress
    blocks: dict[str, Any] = {}
    if run.is_robust:
        controller, closed_loop, blocks["robust"] = robust.tuned_controller(
            run, _tuning_key(run), progress
        )
        design = with_margins(plant, balanced_design(plant, *lqr), controller, closed_loop)
    else:
        design = design_lqg(plant, *lqr, integral)
        order = run.case.control.order
        blocks["warnings"] = order_warnings("control.order", order, design.controller)
    figures = _blocks(design.controller, design.closed_loop, design.margins, **blocks)
    figures["controller"]["estimator_residual"] = design.estimator_residual
    if integral:
        figures["controller"]["integral_time"] = integral_time(design.controller)
    arrays = {f"plant_{name}": matrix for name, matrix in design.plant.matrices().items()}
    return design.controller, Record(figures, arrays)


def _blocks(
    controller: Controller, closed_loop: Spectrum, margins: Margins | None = None, **others: Any
) -> dict[str, Any]:
    doubted = [] if closed_loop.is_bounded else doubts(closed_loop, "closed")
    warnings = [*others.get("warnings", []), *doubted]
    return {
        "controller": _figures(controller, closed_loop, margins),
        **others,
        "warnings": warnings,
    }


def _figures(
    controller: Controller, closed_loop: Spectrum, margins: Margins | None = None
) -> dict[str, object]:
    figures = {"order": controller.order, "closed_loop": pairs(closed_loop.eigenvalues)}
    if margins is None:
        return figures
    return figures | {
        "disk_margin": margins.disk,
        "gain_margin": [None if math.isinf(end) else end for end in margins.gain],
        "phase_margin": margins.phase,
    }


def _tuning_key(run: FlowRun) -> str:
    """Of all that a robust controller depends on, but the envelope."""
    settings = values_of(run.case.control, *_DECIDING, "limit", "ramp")
    # Its name keeps it apart from the other added keys.
    settings += [{"tuning_seed": seed} for seed in values_of(run.case.control, "tuning_seed")]
    at_once = run.case.simulation.switch_on == 0
    return fingerprint(run.fingerprint(GAIN), run.fingerprint(SHEDDING), settings, at_once)
