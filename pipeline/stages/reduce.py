"""The reduce stage: a reduced model, with its measured error."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.io

from stillwake.core.eigen.spectrum import Spectrum
from stillwake.core.files.formats.mat_writer import write_mat
from stillwake.core.files.names import listing
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.core.system import System
from stillwake.reduction.bases import Bases
from stillwake.reduction.frequency import fine_grid, gains
from stillwake.reduction.reduce import reduce_system
from stillwake.reduction.statespace import StateSpace
from stillwake.reduction.transient import compared_steps, step_response
from stillwake.simulation.flow_bases import FlowBases
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.runner import Run, Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.fingerprints import fingerprint, hashed
from stillwake.store.folder import Record
from stillwake.store.tables import write_columns

_BASES = "rom_bases.mat"
# Larger bases would weigh on every folder of a sweep, and on rank 0, which writes them.
_MOST_BYTES = 2**30


class ReduceStage(Stage[FlowRun, StateSpace]):
    name = "reduce"
    files = ("rom.mat", _BASES, "frequency_response.csv", "step_response.csv")
    solves_response = True

    def applies(self, run: FlowRun) -> bool:
        return run.case.is_instrumented

    def require_possible(self, run: FlowRun) -> None:
        run.require_devices(self, reads_sensors=True)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [SPECTRUM, GAIN] if run.case.reduction.loop == "closed" else [SPECTRUM]

    def fingerprint(self, run: FlowRun) -> str:
        settings = run.case.reduction
        source = GAIN if settings.loop == "closed" else LINEARIZE
        return fingerprint(run.fingerprint(source), hashed(settings))

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        run.instruments.require_readings("sensors")
        system, options = run.product(LINEARIZE).system, dict(run.case.reduction)
        if options.pop("loop") == "closed":
            system, spectrum = system.closed_loop(run.product(GAIN)), None
        else:
            spectrum = run.product(SPECTRUM)
        return reduction_record(run, system, options, spectrum, progress)

    def load(self, run: FlowRun) -> StateSpace:
        stored = run.comm.bcast(run.record(self).arrays)
        return StateSpace(*(stored[name] for name in "ABCD"))


REDUCE = ReduceStage()


def stored_bases(run: FlowRun) -> FlowBases:
    record, linear = run.record(REDUCE), run.product(LINEARIZE)
    rows, path = linear.system.velocity, run.folder.path / _BASES
    if too_large := _too_large(rows.size, record.figures["reduction"]["order"]):
        raise InputError(too_large)
    if not run.comm.bcast("has_bases" in record.arrays):
        raise InputError(
            f"The release that stored the model in {path.parent} did not keep its bases. Delete "
            "rom.mat there and ask again: the model is then made anew, with them. Its states "
            "may differ from those of the old one."
        )
    stored = on_root_only(run.comm, lambda: scipy.io.loadmat(path, spmatrix=False))
    V, MW = (rows.scatter(stored and stored[name]) for name in ("V", "MW"))
    return FlowBases(V, MW, rows, linear)


def _write_bases(run: Run, bases: Bases) -> dict[str, np.ndarray]:
    """Returns the arrays by which a record tells that the file is its own."""
    rows = bases.velocity
    if too_large := _too_large(rows.size, bases.V.shape[1]):
        run.note(too_large)
        return {}
    whole = {"V": rows.gather(bases.V), "MW": rows.gather(bases.MW)}
    on_root_only(run.comm, lambda: write_mat(run.folder.path / _BASES, whole))
    return {"has_bases": np.array(True)}


def _too_large(states: int, order: int) -> str:
    if (size := 16 * states * order) <= _MOST_BYTES:
        return ""
    return (
        f"The model's bases would take {size / 1e9:.1f} GB, so the folder does not keep them. Ask "
        f"for an order of at most {_MOST_BYTES // (16 * states)}, or take the `bases` of "
        "`reduce_system` in Python."
    )


def reduction_record(
    run: Run,
    system: System,
    options: Mapping[str, Any],
    spectrum: Spectrum | None,
    progress: Progress,
) -> Record:
    """Writes rom.mat, its bases and the two responses. The options are those of `reduce_system`."""
    reduction = reduce_system(system, spectrum=spectrum, progress=progress, **options)
    model, measured, folder = reduction.model, reduction.response, run.folder.path
    if places := listing(list(dict.fromkeys(f"{omega:.4g}" for omega in reduction.on_axis))):
        run.note(
            f"The system has poles on the imaginary axis, at ω = {places}. The model keeps "
            "them. The error is measured as near to them as rounding allows."
        )
    progress(1.0, "step response")
    stand_in = measured.stand_in
    steps = step_response(system, model) if stand_in is None else compared_steps(stand_in, model)
    grid = fine_grid(model)
    bode = np.column_stack(
        [measured.frequencies, gains(measured.full), gains(measured.reduced), measured.errors]
    )

    def write() -> None:
        write_mat(folder / "rom.mat", model.matrices() | reduction.projected)
        write_columns(
            folder / "frequency_response.csv", ["omega", "full", "reduced", "error"], bode
        )
        ports = [f"y{i + 1}_u{j + 1}" for i, j in np.ndindex(model.D.shape)]
        names = ["t", *(f"{kind}_{port}" for kind in ("full", "reduced") for port in ports)]
        outputs = (y.reshape(len(y), -1) for y in (steps.full, steps.reduced))
        write_columns(folder / "step_response.csv", names, np.column_stack([steps.times, *outputs]))

    on_root_only(system.comm, write)
    marks = _write_bases(run, reduction.bases)
    figures = {
        "order": model.order,
        "error": reduction.error,
        "krylov_order": reduction.krylov_order,
        "method": reduction.method,
        "loop": "open" if system.loop is None else "closed",
        "seconds": reduction.seconds,
    }
    curves = {"measured": bode, "curve": np.column_stack([grid, gains(model.response(grid))])}
    return Record(
        {"reduction": figures, "warnings": list(reduction.warnings)},
        model.matrices() | curves | marks,
    )
