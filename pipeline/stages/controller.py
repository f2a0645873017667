"""The controller stage: designs a controller that reads the sensors, or checks the user's."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stillwake.case.settings import Case
from stillwake.case.weights import estimator_weights
from stillwake.control.controller import Controller
from stillwake.control.riccati.hidden_modes import GrowingModes
from stillwake.control.riccati.solver import RiccatiSolution, solve_riccati
from stillwake.control.synthesis.lqg import check_controller, output_feedback
from stillwake.core.runtime.parallel import Array, on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.flow.linearization import Linearization
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN, fresh_solutions, riccati_options
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.runner import Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.fingerprints import fingerprint, values_of
from stillwake.store.folder import Record
from stillwake.store.results import pairs

_DECIDING = ("order", "max_order", "sensor_weight")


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
        if run.given is None:
            return fingerprint(run.fingerprint(GAIN), values_of(run.case.control, *_DECIDING))
        if isinstance(run.given, Controller):
            matrices = {name: matrix.tolist() for name, matrix in run.given.matrices().items()}
            return fingerprint(run.fingerprint(LINEARIZE), matrices)
        # Nothing tells whether a function still does what it did.
        return run.comm.bcast(uuid.uuid4().hex)

    def kept_records(self, run: FlowRun) -> dict[str, str]:
        return super().kept_records(run) if run.samples_sensors else {}

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        linear = run.product(LINEARIZE)
        system = linear.system
        figures: dict[str, object] = {}
        arrays, warnings = {}, []
        if isinstance(controller := run.given, Controller):
            closed_loop = check_controller(system, controller, progress)
            if not closed_loop.stable:
                warnings.append("Your controller does not stabilise the full linear system.")
        else:
            waiting = run.shared(fresh_solutions)
            if run.case.objectives:
                GrowingModes(system, system, run.product(SPECTRUM)).refuse_hidden()
                K, options = run.product(GAIN), riccati_options(run)
                waiting.append(seeing_sensors(run.case, linear, K, options, progress))
            elif not waiting:
                waiting.append(
                    solve_riccati(linear.regulated, progress=progress, **riccati_options(run))
                )
            options = estimator_options(run)
            design = output_feedback(
                system, linear.fluid, waiting.pop(), progress=progress, **options
            )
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


def seeing_sensors(
    case: Case, linear: Linearization, K: Array, options: dict[str, Any], progress: Progress
) -> RiccatiSolution:
    """The gain K for the objectives, with a factor Z that also holds what the sensors see.

    Balancing on the objectives alone would drop states that only the filter needs.
    """
    regulated, fluid = linear.regulated, linear.fluid
    sensed = np.pad(fluid.C, ((0, 0), (0, len(regulated.B) - len(fluid.B))))
    both = replace(regulated, C=np.vstack([regulated.C, sensed]))
    on_objectives = np.broadcast_to(options["output_weight"], regulated.outputs)
    noise = np.broadcast_to(np.array(estimator_weights(case)["sensor_weight"]), fluid.outputs)
    options = {**options, "output_weight": np.append(on_objectives, 1 / noise)}
    return replace(solve_riccati(both, progress=progress, **options), K=K)


def estimator_options(run: FlowRun) -> dict[str, Any]:
    """The keywords of `design_controller`."""
    options = run.case.control.chosen("order", "max_order", "tolerance", "max_dimension")
    return options | estimator_weights(run.case)
