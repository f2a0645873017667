"""The gain stage: the Riccati equation, between checks of the open and the closed loop."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stillwake.case.weights import regulator_weights
from stillwake.control.lqr import Regulator, stabilize
from stillwake.control.riccati import RiccatiSolution
from stillwake.core.files.mat_writer import write_mat
from stillwake.core.parallel import Array, on_root_only
from stillwake.core.progress import Progress
from stillwake.core.system import System
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.runner import Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.fingerprints import fingerprint, values_of
from stillwake.store.folder import Record
from stillwake.store.results import pairs

_DECIDING = ("method", "tolerance", "input_weight", "output_weight", "weights")


class GainStage(Stage[FlowRun, Array]):
    name = "gain"
    files = ("gain.mat", "fields/gain.vtu")

    def applies(self, run: FlowRun) -> bool:
        return run.designs_feedback

    def require_possible(self, run: FlowRun) -> None:
        run.require_devices(self)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [SPECTRUM]

    def fingerprint(self, run: FlowRun) -> str:
        return fingerprint(run.fingerprint(LINEARIZE), values_of(run.case.control, *_DECIDING))

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        system, domain = run.product(LINEARIZE).regulated, run.flow.domain
        regulator = stabilize(
            system, open_loop=run.product(SPECTRUM), progress=progress, **riccati_options(run)
        )
        if run.samples_sensors and run.given is None:
            run.shared(fresh_solutions).append(regulator.riccati)
        # The field k with u = −∫ k·v does not depend on the size of the cells, as K's entries do.
        densities = run.product(LINEARIZE).fields(system.mass.solve(regulator.riccati.K.T))
        fields = {
            f"gain{number}": domain.space.nodes.gather(density.reshape(-1, 2))
            for number, density in enumerate(densities.T, 1)
        }
        run.write_fields("gain", fields)
        record = gain_record(system, regulator, run.folder.path)
        return Record(record.figures, record.arrays | fields)

    def load(self, run: FlowRun) -> Array:
        """This rank's columns of K."""
        stored, system = run.record(self).arrays, run.product(LINEARIZE).system
        return system.velocity.scatter(stored["K"].T if stored else None).T


GAIN = GainStage()


def fresh_solutions(run: FlowRun) -> list[RiccatiSolution]:
    """Where the gain's Z waits for the controller stage. It is too large to store."""
    return []


def riccati_options(run: FlowRun) -> dict[str, Any]:
    """The keywords of `solve_riccati`."""
    options = run.case.control.chosen("method", "tolerance", "max_dimension")
    return options | regulator_weights(run.case)


def gain_record(system: System, regulator: Regulator, folder: Path) -> Record:
    """Writes gain.mat."""
    riccati = regulator.riccati
    K = system.velocity.gather(riccati.K.T).T
    on_root_only(system.comm, lambda: write_mat(folder / "gain.mat", {"K": K}))
    figures = {
        "spectrum": {
            "open_loop": pairs(regulator.open_loop.eigenvalues),
            "closed_loop": pairs(regulator.closed_loop.eigenvalues),
        },
        "riccati": {
            "method": riccati.method,
            "residual": riccati.residual,
            "dimension": riccati.dimension,
            "rank": riccati.Z.shape[1],
            "gain_norm": float(np.linalg.norm(K)),
            "seconds": riccati.seconds,
        },
    }
    return Record(figures, {"K": K, "history": np.array(riccati.history)})
