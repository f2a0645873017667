"""The controller stage: designs the LQG or the robust controller, or checks the user's."""

import math
import uuid
from collections.abc import Sequence

from stillwake.case.weights import design_options
from stillwake.control.controller import Controller
from stillwake.control.riccati.hidden_modes import GrowingModes
from stillwake.control.synthesis.lqg import balanced_design, design_lqg, verified
from stillwake.control.synthesis.stability import check_controller
from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.simulation.plants import plant_of
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear import robust
from stillwake.stages.nonlinear.shedding import SHEDDING
from stillwake.stages.runner import Need, Stage, When
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.fingerprints import fingerprint, hashed, values_of
from stillwake.store.folder import Record
from stillwake.store.results import pairs

_DECIDING = ("order", "max_order", "sensor_weight", "delay")


class ControllerStage(Stage[FlowRun, Controller]):
    name = "controller"
    files = ("controller.mat",)
    side_records = (robust.CHECKPOINT,)
    solves_response = True

    def applies(self, run: FlowRun) -> bool:
        return run.case.is_instrumented and run.samples_sensors and not callable(run.given)

    def require_possible(self, run: FlowRun) -> None:
        run.require_devices(self, reads_sensors=True)

    def needs(self, run: FlowRun) -> Sequence[Need]:
        if run.is_robust:
            return [SPECTRUM, When(SHEDDING, lambda: robust.starts_from_shedding(run)), GAIN]
        return [SPECTRUM, GAIN] if run.given is None else [SPECTRUM]

    def fingerprint(self, run: FlowRun) -> str:
        control = run.case.control
        if run.is_robust:
            return fingerprint(_tuning_key(run), hashed(run.case.envelope))
        if run.given is None:
            return fingerprint(run.fingerprint(GAIN), values_of(control, *_DECIDING))
        if isinstance(run.given, Controller):
            matrices = {name: matrix.tolist() for name, matrix in run.given.matrices().items()}
            return fingerprint(run.fingerprint(LINEARIZE), matrices, *values_of(control, "delay"))
        # Nothing tells whether a function still does what it did.
        return run.comm.bcast(uuid.uuid4().hex)

    def kept_records(self, run: FlowRun) -> dict[str, str]:
        kept = {self.name: run.fingerprint(self)} if run.samples_sensors else {}
        return kept | ({robust.CHECKPOINT: _tuning_key(run)} if run.is_robust else {})

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        plant = plant_of(run.product(LINEARIZE), run.case.control.delay)
        figures: dict[str, object] = {}
        blocks = {}
        arrays = {}
        warnings = []
        if isinstance(controller := run.given, Controller):
            closed_loop = check_controller(plant, controller, progress)
            if not closed_loop.stable:
                warnings.append("Your controller does not stabilise the full linear system.")
        else:
            if plant.has_objectives:
                GrowingModes(plant.measured, plant.measured, run.product(SPECTRUM)).refuse_hidden()
            lqr = run.product(GAIN), run.take_unsaved(GAIN), design_options(run.case), progress
            if run.is_robust:
                controller, blocks["robust"] = robust.tuned_controller(
                    run, _tuning_key(run), progress
                )
                design = verified(plant, balanced_design(plant, *lqr), controller, progress)
            else:
                design = design_lqg(plant, *lqr)
            controller = design.controller
            closed_loop = design.closed_loop
            margins = design.margins
            figures = {
                "disk_margin": margins.disk,
                "gain_margin": [None if math.isinf(end) else end for end in margins.gain],
                "phase_margin": margins.phase,
                "estimator_residual": design.estimator_residual,
            }
            arrays = {f"plant_{name}": matrix for name, matrix in design.plant.matrices().items()}
        on_root_only(run.comm, lambda: controller.save(run.folder.path / "controller.mat"))
        figures |= {"order": controller.order, "closed_loop": pairs(closed_loop.eigenvalues)}
        summary = {"controller": figures, "warnings": warnings, **blocks}
        return Record(summary, arrays | controller.matrices())

    def load(self, run: FlowRun) -> Controller:
        stored = run.comm.bcast(run.record(self).arrays)
        return Controller(**{name: stored[name] for name in "ABCDW" if name in stored})


CONTROLLER = ControllerStage()


def _tuning_key(run: FlowRun) -> str:
    """Of all that a robust controller depends on, but the envelope."""
    settings = values_of(run.case.control, *_DECIDING, "limit", "ramp")
    at_once = run.case.simulation.switch_on == 0
    return fingerprint(run.fingerprint(GAIN), run.fingerprint(SHEDDING), settings, at_once)
