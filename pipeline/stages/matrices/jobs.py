"""What `lqr`, `reduce`, `resolvent` and `growth` make of their options, for a user's matrices."""

from pathlib import Path
from typing import Any

import numpy as np

from stillwake.case.validation import validated
from stillwake.control.riccati.cost import unit_cost
from stillwake.control.riccati.lqr import regulate
from stillwake.control.riccati.solver import check_riccati_options
from stillwake.core.eigen.spectrum import rightmost
from stillwake.core.eigen.wrong_sign import sign_doubt, suspecting_the_sign
from stillwake.core.files.formats.mat_writer import write_mat
from stillwake.core.files.gains import marked_unknowns, read_weights
from stillwake.core.files.names import listing
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root, on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.reduction.amplification.energy import energy_in
from stillwake.reduction.reduce import check_reduction_options
from stillwake.stages.amplification.curves import REGIONS, Analysis, Curve
from stillwake.stages.gain import gain_record
from stillwake.stages.matrices.run import Job, MatrixRun
from stillwake.stages.reduce import reduction_record
from stillwake.store.fingerprints import hashed
from stillwake.store.folder import Record

_WEIGHTS = {"Q": "output_weight", "R": "input_weight", "N": "cross_weight"}
_DEFAULTS: dict[str, Any] = {"output_weight": [1.0], "input_weight": [1.0]}


def gain_job(run: MatrixRun) -> Job:
    """The options are those of `stabilize`, and `weights`: a file with those that are None."""
    system, options = run.system, run.options
    solver = {name: options[name] for name in ("method", "tolerance", "max_dimension")}
    check_riccati_options(**solver)
    typed = {name: options[name] for name in _WEIGHTS.values() if options[name] is not None}
    # To name a weight's variable is to ask for it.
    file = options["weights"] or (run.path if any(run.names_of(_WEIGHTS).values()) else None)
    unused = ""
    if run.stored_weights and not (file and file.resolve() == run.path.resolve()):
        unused = (
            f"{run.path} holds what looks like weights: {listing(run.stored_weights)}. They were "
            f"NOT used. To design with them, pass --weights {run.path}"
        )
    run.note(unused)
    cost = unit_cost(system, **_DEFAULTS | (_read_weights(run, file) if file else {}) | typed)
    if np.any(system.D - (system.eliminated.feedthrough if system.eliminated else 0)):
        run.note("The cost weighs C v, so D has no effect on the gain.")

    def compute(progress: Progress) -> Record:
        regulator = regulate(system, cost, None, progress, **solver)
        record = gain_record(run, system, regulator, solver["method"])
        return record.with_warnings(sign_doubt(system), unused)

    if file:
        return Job([solver | typed, run.content_of(file, _WEIGHTS)], compute)
    return Job([_DEFAULTS | solver | typed], compute)


def _read_weights(run: MatrixRun, file: Path) -> dict[str, Any]:
    overruled = {role: None for role, name in _WEIGHTS.items() if run.options[name] is not None}
    if twice := [role for role, name in run.names_of(overruled).items() if name]:
        raise InputError(f"{twice[0]} is given both as numbers and by --name. Keep one.")
    names, ports = run.names_of(_WEIGHTS) | overruled, run.system.D.shape
    read, notes = on_root(run.comm, lambda: read_weights(file, ports, run.is_velocity, names))
    run.note(*notes, *(f"{role} is taken from the command line." for role in overruled))
    return {_WEIGHTS[role]: matrix for role, matrix in read.items()}


def reduce_job(run: MatrixRun) -> Job:
    """The options are those of `reduce_system`."""
    check_reduction_options(**run.options)
    if run.options["order"] and not run.options["truncate"]:
        raise InputError("--order truncates the model, and --no-truncate forbids that. Drop one.")
    if run.stored_weights:
        run.note(f"Weights play no part in a reduction: {listing(run.stored_weights)}.")
    system, loop_key = run.loop()

    def compute(progress: Progress) -> Record:
        with suspecting_the_sign(system):
            spectrum = rightmost(system, progress=progress)
        record = reduction_record(run, system, run.options, spectrum, progress)
        if system.loop is None or spectrum.stable:
            return record
        return record.with_warnings(
            f"The gain leaves the pole {spectrum.eigenvalues[0]:.4g} unstable. The loop is "
            "closed as u = −K v: for a gain of u = +F v, pass --name K=-F."
        )

    return Job([[run.options, loop_key]], compute)


def analysis_job(analysis: Analysis, run: MatrixRun) -> Job:
    """The options are a case's `table`, and ranges of unknowns for `forcing` and `response`."""
    settings = validated(analysis.settings, run.options["table"], {})
    if not settings.values:
        raise InputError(f"Give the values with --{analysis.key} FIRST:LAST:STEP.")
    system, loop_key = run.loop()
    regions, energies = {name: run.options[name] for name in REGIONS}, []
    for name, text in regions.items():
        marks = marked_unknowns(f"--{name}", text, run.is_velocity, system.velocity.ids)
        energies.append(energy_in(system, marks, f"--{name}"))
    curve = Curve(run, run.asked, analysis, settings, *energies)

    def compute(progress: Progress) -> Record:
        whole = system.velocity.gather(curve.trace(progress))
        fields = dict(zip(analysis.fields, np.hsplit(whole, 2), strict=True))
        on_root_only(run.comm, lambda: write_mat(run.folder.path / f"{analysis.name}.mat", fields))
        return curve.record({name: text and f"unknowns {text}" for name, text in regions.items()})

    return Job([hashed(settings), regions, loop_key], compute, curve.corrections)
