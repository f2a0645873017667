"""The stages that need only matrices. Flows and users' own systems share them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stillwake.case import ControlSettings
from stillwake.control.lqr import Regulator
from stillwake.core.mat_writer import write_mat
from stillwake.core.parallel import Array, ComplexArray, on_root_only
from stillwake.core.progress import Progress
from stillwake.core.spectrum import Spectrum
from stillwake.core.system import System
from stillwake.folder import Record
from stillwake.reduction.frequency import fine_grid, gains
from stillwake.reduction.reduce import reduce_system
from stillwake.reduction.transient import step_response
from stillwake.tables import write_columns


def pairs(eigenvalues: ComplexArray) -> list[list[float]]:
    return [[value.real, value.imag + 0.0] for value in eigenvalues.tolist()]


def riccati_options(settings: ControlSettings) -> dict[str, Any]:
    names = ("method", "tolerance", "input_weight", "output_weight", "max_dimension")
    return {name: getattr(settings, name) for name in names}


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


def stored_gain(system: System, record: Record) -> Array:
    """This rank's columns of K."""
    return system.velocity.scatter(record.arrays["K"].T if record.arrays else None).T


def reduction_record(
    system: System,
    options: Mapping[str, Any],
    spectrum: Spectrum | None,
    folder: Path,
    progress: Progress,
) -> Record:
    """Writes rom.mat and the two responses. The options are those of `reduce_system`."""
    reduction = reduce_system(system, spectrum=spectrum, progress=progress, **options)
    model, measured = reduction.model, reduction.response
    progress(1.0, "step response")
    steps = step_response(system, model)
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
    figures = {
        "order": model.order,
        "error": reduction.error,
        "krylov_order": reduction.krylov_order,
        "loop": "open" if system.loop is None else "closed",
        "seconds": reduction.seconds,
    }
    curves = {"measured": bode, "curve": np.column_stack([grid, gains(model.response(grid))])}
    return Record(
        {"reduction": figures, "warnings": list(reduction.warnings)}, model.matrices() | curves
    )
