"""The controller stage: designs the LQG controller, or checks the user's."""

import math
import uuid
from collections.abc import Sequence

from stillwake.case.weights import design_options
from stillwake.control.controller import Controller
from stillwake.control.riccati.hidden_modes import GrowingModes
from stillwake.control.synthesis.lqg import design_lqg
from stillwake.control.synthesis.stability import check_controller
from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.simulation.plants import plant_of
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.runner import Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.fingerprints import fingerprint, values_of
from stillwake.store.folder import Record
from stillwake.store.results import pairs

_DECIDING = ("order", "max_order", "sensor_weight", "delay")


class ControllerStage(Stage[FlowRun, Controller]):
    name = "controller"
    files = ("controller.mat",)
    solves_response = True

    def applies(self, run: FlowRun) -> bool:
        return run.case.is_instrumented and run.samples_sensors and not callable(run.given)

    def require_possible(self, run: FlowRun) -> None:
        run.require_devices(self, reads_sensors=True)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [SPECTRUM, GAIN] if run.given is None else [SPECTRUM]

    def fingerprint(self, run: FlowRun) -> str:
        control = run.case.control
        if run.given is None:
            return fingerprint(run.fingerprint(GAIN), values_of(control, *_DECIDING))
        if isinstance(run.given, Controller):
            matrices = {name: matrix.tolist() for name, matrix in run.given.matrices().items()}
            return fingerprint(run.fingerprint(LINEARIZE), matrices, *values_of(control, "delay"))
        # Nothing tells whether a function still does what it did.
        return run.comm.bcast(uuid.uuid4().hex)

    def kept_records(self, run: FlowRun) -> dict[str, str]:
        return super().kept_records(run) if run.samples_sensors else {}

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        plant = plant_of(run.product(LINEARIZE), run.case.control.delay)
        figures: dict[str, object] = {}
        arrays, warnings = {}, []
        if isinstance(controller := run.given, Controller):
            closed_loop = check_controller(plant, controller, progress)
            if not closed_loop.stable:
                warnings.append("Your controller does not stabilise the full linear system.")
        else:
            if plant.has_objectives:
                GrowingModes(plant.measured, plant.measured, run.product(SPECTRUM)).refuse_hidden()
            options = design_options(run.case)
            design = design_lqg(plant, run.product(GAIN), run.take_unsaved(GAIN), options, progress)
            controller, closed_loop, margins = design.controller, design.closed_loop, design.margins
            figures = {
                "disk_margin": margins.disk,
                "gain_margin": [None if math.isinf(end) else end for end in margins.gain],
                "phase_margin": margins.phase,
                "estimator_residual": design.estimator_residual,
            }
            arrays = {f"plant_{name}": matrix for name, matrix in design.plant.matrices().items()}
        on_root_only(run.comm, lambda: controller.save(run.folder.path / "controller.mat"))
        figures |= {"order": controller.order, "closed_loop": pairs(closed_loop.eigenvalues)}
        return Record({"controller": figures, "warnings": warnings}, arrays | controller.matrices())

    def load(self, run: FlowRun) -> Controller:
        stored = run.comm.bcast(run.record(self).arrays)
        return Controller(**{name: stored[name] for name in "ABCDW" if name in stored})


CONTROLLER = ControllerStage()
