"""The gain stage: the Riccati equation, between checks of the open and the closed loop."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from stillwake.case.weights import design_options
from stillwake.control.plant import Plant
from stillwake.control.riccati.cost import unit_cost
from stillwake.control.riccati.lqr import Regulator, regulate
from stillwake.control.riccati.solver import replacement_note
from stillwake.control.synthesis.stability import check_gain, delayed_regulator
from stillwake.control.synthesis.trade_off import loop_costs
from stillwake.core.eigen.spectrum import doubts
from stillwake.core.files.formats.mat_writer import write_mat
from stillwake.core.runtime.parallel import Array, on_root, on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.core.system import System
from stillwake.simulation.plants import CarriedGain, measured_plant, plant_of
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.mesh import MESH
from stillwake.stages.runner import Run, Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.corrections.flows import force_corrections
from stillwake.store.corrections.lifting import cost_corrections
from stillwake.store.fields import by_quantity
from stillwake.store.fingerprints import described, file_fingerprint, fingerprint, values_of
from stillwake.store.folder import Record
from stillwake.store.gains import gain_files, read_carried_gain
from stillwake.store.results import pairs

_DECIDING = ("method", "tolerance", "input_weight", "output_weight", "weights")


class GainStage(Stage[FlowRun, Array]):
    """Its record's `unsaved` part is the Riccati factor Z, if the controller stage can use it."""

    name = "gain"
    files = ("gain.mat", "objectives.mat", "fields/gain.vtu")

    def applies(self, run: FlowRun) -> bool:
        """A robust controller against noise needs none."""
        return run.has_gain and not (run.is_robust and run.case.disturbances)

    def prepare(self, run: FlowRun) -> None:
        if run.has_gain and not run.designs_feedback:
            run.shared(_carried_gain)

    def require_possible(self, run: FlowRun) -> None:
        run.require_devices(self)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [SPECTRUM]

    def fingerprint(self, run: FlowRun) -> str:
        delay = [_gain_delay(run)] if _gain_delay(run) else []
        if borrowed := run.shared(borrowed_key):
            return fingerprint(run.fingerprint(LINEARIZE), borrowed, *delay)
        settings = values_of(run.case.control, *_DECIDING)
        if (weighed := run.instruments.objectives) is not None:
            fields = [weighed.velocity, weighed.shear, weighed.force]
            rows = run.flow.domain.space.unknowns
            settings.append(described(run.case.objectives, lambda: (rows, fields)))
            settings += force_corrections(run.flow.domain, run.case.objectives, weighed)
        settings += cost_corrections(run.instruments)
        return fingerprint(run.fingerprint(LINEARIZE), settings, *delay)

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        linear, borrows = run.product(LINEARIZE), bool(run.shared(borrowed_key))
        K, record = (_borrowed if borrows else _designed)(run, progress)
        # The field k with u = −∫ k·v does not depend on the size of the cells, as K's entries do.
        space, densities = linear.domain.space, linear.fields(linear.system.mass.solve(K.T))
        fields = {
            f"gain{number}": space.nodes.gather(space.by_node(density))
            for number, density in enumerate(densities.T, 1)
        }
        run.write_fields("gain", by_quantity(space.layout, fields))
        return replace(record, arrays=record.arrays | fields)

    def load(self, run: FlowRun) -> Array:
        """This rank's columns of K."""
        stored, system = run.record(self).arrays, run.product(LINEARIZE).system
        return system.velocity.scatter(stored["K"].T if stored else None).T


GAIN = GainStage()


def borrowed_key(run: FlowRun) -> str:
    """A fingerprint of the files that the run takes its gain from, or else nothing."""
    if run.schedule and run.has_gain:
        return run.schedule.key
    if (path := run.case.control.gain_file) is None or not run.has_gain:
        return ""
    return on_root(
        run.comm, lambda: file_fingerprint(filter(None, gain_files(path, run.folder.path)))
    )


def gain_plant(run: FlowRun) -> Plant:
    """What the gain acts on. Inside an LQG controller it meets no delay: that predicts past it."""
    return plant_of(run.product(LINEARIZE), _gain_delay(run))


def _gain_delay(run: FlowRun) -> float:
    return 0.0 if run.samples_sensors else run.case.control.delay


def _designed(run: FlowRun, progress: Progress) -> tuple[Array, Record]:
    case, plant, options = run.case, gain_plant(run), design_options(run.case)
    run.instruments.require_readings("objectives" if case.objectives else "sensors")
    system = plant.regulated
    for index, (_, share) in run.product(LINEARIZE).energy_modes.items():
        run.note(
            f"objectives.{index + 1}: the gain weighs POD modes that hold {share:.1%} of the "
            "energy which the devices excite. Its key modes sets their number."
        )
    cost = unit_cost(system, options.input_weight, options.output_weight)
    regulator = regulate(
        system,
        cost,
        run.product(SPECTRUM),
        progress,
        options.method,
        options.tolerance,
        options.max_dimension,
        "objective" if case.objectives else "sensor",
        run.kept_space,
    )
    if plant.delay:
        regulator = delayed_regulator(plant, regulator, progress)
    record = gain_record(run, system, regulator, options.method)
    record.figures["riccati"] |= loop_costs(plant, cost, regulator.riccati)
    if case.objectives:
        C = system.velocity.gather(system.C.T).T
        on_root_only(run.comm, lambda: write_mat(run.folder.path / "objectives.mat", {"C": C}))
        record.arrays["objective_points"] = run.points_of(
            run.instruments.objectives, case.objectives
        )
    elif run.samples_sensors and run.given is None:
        record = replace(record, unsaved=regulator.riccati.Z)
    return regulator.riccati.K, record


def _carried_gain(run: FlowRun) -> CarriedGain:
    lags = int(np.count_nonzero(run.instruments.lags))
    sizes = len(run.case.actuators), run.flow.domain.velocity.size, lags
    mesh_key = run.fingerprint(MESH)

    def read() -> CarriedGain:
        if run.schedule:
            return CarriedGain(run.schedule.gain_of(run.case, mesh_key, *sizes))
        assert run.flow.mesh is not None
        return read_carried_gain(run.case, run.folder.path, run.flow.mesh, run.flow.domain, lags)

    return on_root_only(run.comm, read) or CarriedGain()


def _borrowed(run: FlowRun, progress: Progress) -> tuple[Array, Record]:
    """Another run's gain is tried in the nonlinear flow even if it fails the linear check."""
    plant = measured_plant(run.product(LINEARIZE), _gain_delay(run))
    gain = run.shared(_carried_gain)
    K = gain.on(run.product(LINEARIZE))
    run.note(*gain.notes)
    closed = check_gain(plant, K, progress=progress)
    key = "schedule" if run.schedule else "gain_file"
    failure = f"The gain of control.{key} does not stabilise this flow's linear system."
    figures = {
        "spectrum": {"closed_loop": pairs(closed.eigenvalues)},
        "warnings": [] if closed.stable else [failure],
    }
    return K, Record(figures, {"K": _written(plant.measured, K, run.folder.path)})


def _written(system: System, K: Array, folder: Path) -> Array:
    whole = system.velocity.gather(K.T).T
    on_root_only(system.comm, lambda: write_mat(folder / "gain.mat", {"K": whole}))
    return whole


def gain_record(run: Run, system: System, regulator: Regulator, method: str) -> Record:
    """Writes gain.mat, for a flow's system or a user's. `method` is the one that was asked for."""
    riccati = regulator.riccati
    run.note(replacement_note(method, riccati.method))
    K = _written(system, riccati.K, run.folder.path)
    loops = {"open": regulator.open_loop, "closed": regulator.closed_loop}
    figures = {
        "warnings": [text for name, loop in loops.items() for text in doubts(loop, name)],
        "spectrum": {f"{name}_loop": pairs(loop.eigenvalues) for name, loop in loops.items()},
        "riccati": {
            "method": riccati.method,
            "residual": riccati.residual,
            "gain_error": riccati.gain_error,
            "dimension": riccati.dimension,
            "rank": riccati.Z.shape[1],
            "gain_norm": float(np.linalg.norm(K)),
            "seconds": riccati.seconds,
        },
    }
    return Record(figures, {"K": K, "history": np.array(riccati.history)})
