"""The gain stage: the Riccati equation, between checks of the open and the closed loop."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stillwake.case.weights import regulator_weights
from stillwake.control.riccati.cost import unit_cost
from stillwake.control.riccati.lqr import Regulator, regulate
from stillwake.control.riccati.solver import RiccatiSolution
from stillwake.core.eigen.spectrum import rightmost
from stillwake.core.files.formats.mat_writer import write_mat
from stillwake.core.runtime.parallel import Array, on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.core.system import System
from stillwake.stages.borrowed_gain import borrowed_gain, borrowed_key
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.runner import Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.corrections import force_corrections
from stillwake.store.fingerprints import described, fingerprint, values_of
from stillwake.store.folder import Record
from stillwake.store.results import pairs

_DECIDING = ("method", "tolerance", "input_weight", "output_weight", "weights")


class GainStage(Stage[FlowRun, Array]):
    name = "gain"
    files = ("gain.mat", "objectives.mat", "fields/gain.vtu")

    def applies(self, run: FlowRun) -> bool:
        return run.has_gain

    def prepare(self, run: FlowRun) -> None:
        if run.has_gain and run.case.control.gain_file:
            run.shared(borrowed_gain)

    def require_possible(self, run: FlowRun) -> None:
        run.require_devices(self)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [SPECTRUM]

    def fingerprint(self, run: FlowRun) -> str:
        if borrowed := run.shared(borrowed_key):
            return fingerprint(run.fingerprint(LINEARIZE), borrowed)
        settings = values_of(run.case.control, *_DECIDING)
        if (weighed := run.instruments.objectives) is not None:
            fields = [weighed.velocity, weighed.shear, weighed.force]
            rows = run.flow.domain.space.unknowns
            settings.append(described(run.case.objectives, lambda: (rows, fields)))
            settings += force_corrections(run.flow.domain, run.case.objectives, weighed)
        return fingerprint(run.fingerprint(LINEARIZE), settings)

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        linear, borrows = run.product(LINEARIZE), bool(run.shared(borrowed_key))
        K, record = (_borrowed if borrows else _designed)(run, progress)
        # The field k with u = −∫ k·v does not depend on the size of the cells, as K's entries do.
        space, densities = linear.domain.space, linear.fields(linear.system.mass.solve(K.T))
        fields = {
            f"gain{number}": space.nodes.gather(space.by_node(density))
            for number, density in enumerate(densities.T, 1)
        }
        run.write_fields("gain", fields)
        return Record(record.figures, record.arrays | fields)

    def load(self, run: FlowRun) -> Array:
        """This rank's columns of K."""
        stored, system = run.record(self).arrays, run.product(LINEARIZE).system
        return system.velocity.scatter(stored["K"].T if stored else None).T


GAIN = GainStage()


def _designed(run: FlowRun, progress: Progress) -> tuple[Array, Record]:
    system, case, options = run.product(LINEARIZE).regulated, run.case, riccati_options(run)
    cost = unit_cost(system, options.pop("input_weight"), options.pop("output_weight"))
    output = "objective" if case.objectives else "sensor"
    regulator = regulate(system, cost, run.product(SPECTRUM), progress, output=output, **options)
    record = gain_record(system, regulator, run.folder.path)
    if case.objectives:
        C, path = system.velocity.gather(system.C.T).T, run.folder.path / "objectives.mat"
        on_root_only(run.comm, lambda: write_mat(path, {"C": C}))
        record.arrays["objective_points"] = run.points_of(
            run.instruments.objectives, case.objectives
        )
    elif run.samples_sensors and run.given is None:
        run.shared(fresh_solutions).append(regulator.riccati)
    return regulator.riccati.K, record


def _borrowed(run: FlowRun, progress: Progress) -> tuple[Array, Record]:
    """Another run's gain is tried in the nonlinear flow even if it fails the linear check."""
    system, gain = run.product(LINEARIZE).system, run.shared(borrowed_gain)
    K = gain.on(run.product(LINEARIZE))
    for note in gain.notes:
        run.monitor.say(f"note: {note}")
    closed = rightmost(system.closed_loop(K), progress=progress)
    failure = "The gain of control.gain_file does not stabilise this flow's linear system."
    figures = {
        "spectrum": {"closed_loop": pairs(closed.eigenvalues)},
        "warnings": [] if closed.stable else [failure],
    }
    return K, Record(figures, {"K": _written(system, K, run.folder.path)})


def _written(system: System, K: Array, folder: Path) -> Array:
    whole = system.velocity.gather(K.T).T
    on_root_only(system.comm, lambda: write_mat(folder / "gain.mat", {"K": whole}))
    return whole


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
    K = _written(system, riccati.K, folder)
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
