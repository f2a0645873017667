"""The spectrum stage: the rightmost eigenvalues of the open loop, and their modes."""

from collections.abc import Sequence

import numpy as np

from stillwake.core.extension import own_share
from stillwake.core.parallel import Array
from stillwake.core.progress import Progress
from stillwake.core.spectrum import Spectrum, rightmost
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.runner import Stage
from stillwake.stages.steady import STEADY
from stillwake.store.fields import nodal
from stillwake.store.folder import Record
from stillwake.store.results import pairs


class SpectrumStage(Stage[FlowRun, Spectrum]):
    name = "spectrum"
    files = ("fields/modes.vtu",)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [STEADY]

    def fingerprint(self, run: FlowRun) -> str:
        return run.fingerprint(STEADY)

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        domain = run.flow.domain
        spectrum = rightmost(run.product(LINEARIZE).fluid, progress=progress)
        fields: dict[str, Array] = {}
        for number, mode in enumerate((domain.P @ spectrum.modes).T, 1):
            fields |= nodal(domain.space, f"mode{number}_real", mode.real)
            fields |= nodal(domain.space, f"mode{number}_imag", mode.imag)
        run.write_fields("modes", fields)
        arrays = {
            "modes": domain.velocity.gather(spectrum.modes),
            "vorticity": fields[f"mode{spectrum.leading + 1}_real_vorticity"],
            "leading": np.array(spectrum.leading),
        }
        return Record({"spectrum": {"open_loop": pairs(spectrum.eigenvalues)}}, arrays)

    def load(self, run: FlowRun) -> Spectrum:
        record = run.record(self)
        values = np.array(record.figures["spectrum"]["open_loop"]) @ np.array([1, 1j])
        modes = run.flow.domain.velocity.scatter(record.arrays.get("modes"))
        # Actuators that lag stay at rest in the fluid's modes.
        resting = own_share(run.comm, int(np.count_nonzero(run.instruments.lags))).stop
        return Spectrum(values, np.pad(modes, ((0, resting), (0, 0))))


SPECTRUM = SpectrumStage()
