"""The linearize stage: M, A, G, B, C and D about the base flow."""

from collections.abc import Sequence

import numpy as np

from stillwake.core.files.formats.mat_writer import write_system
from stillwake.core.runtime.progress import Progress
from stillwake.flow.linearization import Linearization, linearize
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.runner import Stage
from stillwake.stages.steady import STEADY, jacobian_key
from stillwake.store.corrections.flows import device_corrections
from stillwake.store.fields import device_points
from stillwake.store.fingerprints import described, fingerprint
from stillwake.store.folder import ROBUSTNESS, Record


class LinearizeStage(Stage[FlowRun, Linearization]):
    name = "linearize"
    files = ("system.mat",)
    # A sweep's trial of another point's gain on this system.
    side_records = (ROBUSTNESS,)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [STEADY]

    def fingerprint(self, run: FlowRun) -> str:
        case = run.case
        placed = run.instruments
        rows = run.flow.domain.space.unknowns
        return fingerprint(
            jacobian_key(run),
            described(case.actuators, lambda: (rows, [placed.wall, placed.body_force])),
            described(case.sensors, lambda: (rows, [placed.velocity, placed.shear, placed.force])),
            *device_corrections(case, run.flow.domain, placed),
            *_disturbances(run),
        )

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        case = run.case
        placed = run.instruments
        linear = run.product(self)
        lagging = len(linear.system.B) - len(linear.fluid.B)
        Bw = np.pad(linear.disturbances.B, ((0, lagging), (0, 0))) if case.disturbances else None
        write_system(run.folder.path / "system.mat", linear.system, Bw=Bw)
        where = (run.flow.domain.space, run.flow.mesh)
        acting = placed.wall + placed.body_force
        arrays = {
            "actuator_points": device_points(*where, acting, case.actuators),
            "sensor_points": run.points_of(placed, case.sensors),
        }
        if case.disturbances:
            noisy = placed.disturbances.wall + placed.disturbances.body_force
            arrays["disturbance_points"] = device_points(*where, noisy, case.disturbances)
        return Record(arrays=arrays)

    def load(self, run: FlowRun) -> Linearization:
        # Assembling again is quicker than reading system.mat, and needs no whole matrix.
        return linearize(run.flow.domain, run.instruments, run.product(STEADY))


LINEARIZE = LinearizeStage()


def _disturbances(run: FlowRun) -> list:
    """Their part of the fingerprint. Intensities that keep their ratios change no design."""
    if not run.case.disturbances:
        return []
    placed = run.instruments.disturbances
    rows = run.flow.domain.space.unknowns
    devices = [each.model_copy(update={"intensity": None}) for each in run.case.disturbances]
    ratios = [f"{amplitude:.10g}" for amplitude in placed.amplitudes]
    return [described(devices, lambda: (rows, [placed.wall, placed.body_force])), ratios]
