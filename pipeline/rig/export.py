"""`export`: a finished run's sensor-based feedback as C99, as an FMU, or for OpenFOAM."""

import textwrap
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from mpi4py import MPI

from stillwake.control.loop import Law
from stillwake.control.reynolds_schedule import ReynoldsSchedule
from stillwake.control.schedule import Schedule
from stillwake.core.arguments import positive_number
from stillwake.core.files.storage import whole_file
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm, on_root, on_root_only
from stillwake.core.settings import spelling, suggestion
from stillwake.reporting.display import Display
from stillwake.reporting.verification import table_lines, verification_text
from stillwake.reporting.wavenumbers import modes_caveat
from stillwake.rig.finished import finished_run
from stillwake.rig.formats.c_code import Code, c_files, check_prefix
from stillwake.rig.formats.devices import describe
from stillwake.rig.formats.fmu import fmu_files
from stillwake.rig.formats.openfoam import openfoam_files, require_openfoam_fit
from stillwake.rig.sampling import check_sample_time
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.handover import has_right_export, sensor_feedback
from stillwake.stages.nonlinear.simulate import SIMULATE, VERIFICATION
from stillwake.store.exports import DIRECTORY, author, chosen_sample_time, exported_files
from stillwake.store.results import VerificationFigures
from stillwake.store.schedules import FILE as SCHEDULE

# Of a line in the header's comment.
_WIDTH = 96

FORMATS: dict[str, Callable[[Code], Mapping[str, str | bytes]]] = {
    "c": c_files,
    "fmu": fmu_files,
    "openfoam": openfoam_files,
}


def export(
    folder: str | Path,
    output: str | Path | None = None,
    *,
    format: str = "c",
    prefix: str = "controller",
    sample_time: float | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Path:
    """Write a finished run's feedback for a rig or another solver.

    The code is C99, with no dependency and no allocation. It is discretised at the sample time,
    and has the saturation and the ramp. Its header and a JSON file describe the devices, and give
    the simulation's verdict and the trials of `verify`. A later run that changes the feedback
    deletes the files in the folder's `export`. The code of a run with `control.schedule` reads the
    inflow's speed too.

    Args:
        folder: The run's folder. Its feedback must read the sensors alone.
        output: The directory for the files; by default `export` in that folder.
        format: "c" for the code alone, "fmu" for an FMI 2.0 co-simulation unit, or "openfoam" for
            the sources of a boundary condition, with its dictionary entries.
        prefix: It names the files, and begins each name in them.
        sample_time: Another than the run's. It is refused if the linear loop is unstable with it.
        overwrite: Whether files of those names that you wrote or edited may be replaced.
        verbose: Whether rank 0 prints notes, and warns of a feedback that failed a trial.
        comm: The ranks that make the call.

    Returns:
        The directory.

    Example:
        >>> law = sw.Controller(A=[[-2]], B=[[1] * len(case.sensors)], C=[[-0.1], [0.1]], D=0)
        >>> run = sw.run(case.updated(reynolds=20), "mine", controller=law, until="controller")
        >>> sorted(path.name for path in sw.export(run.folder, prefix="upper").iterdir())
        ['upper.c', 'upper.h', 'upper.json']
    """
    if (kind := spelling(str(format))) not in FORMATS:
        raise InputError(f"There is no format {format!r}. {suggestion(kind, FORMATS)}")
    check_prefix(prefix)
    if sample_time is not None:
        sample_time = positive_number("The sample time", sample_time)
    path = Path(folder).expanduser()
    if on_root(comm, (path / SCHEDULE).exists):
        raise InputError(
            f"{path} holds a schedule. Run the case with it as control.schedule, and export that "
            "run, which sets the viscosity, the sample time, the limit and the ramp."
        )
    directory = path / DIRECTORY if output is None else Path(output).expanduser()
    display = Display(comm, verbose)
    with finished_run(comm, path, display) as (run, law):
        assert not callable(law)
        if law.gains:
            raise InputError(
                "This run's feedback is a state gain. It needs the whole velocity field, which no "
                'rig measures. Run the case with control.feedback = "robust" or "output".'
            )
        if kind == "openfoam":
            require_openfoam_fit(run.case, law)
        if sample_time:
            check_sample_time(run, law, sample_time, display)
        if (verdict := _verdict(run)) not in ("stabilised", "attenuated", "held at the set-point"):
            display.say(f"warning: the verdict on this feedback is '{verdict}'.")
        if (trials := _verification(run)) and trials.passed < trials.trials:
            display.say(f"warning: {verification_text(trials)} {prefix}.h lists them.")
        code = _code(run, law, prefix, sample_time)
        names = on_root(comm, lambda: _write(code, kind, directory, overwrite))
    display.say(f"Wrote {', '.join(names)} to {directory}")
    return directory


def renew_header(run: FlowRun, law: Law) -> None:
    """After `verify`, so that the folder's own exports tell of these trials."""
    directory = run.folder.path / DIRECTORY
    files = on_root(run.comm, lambda: exported_files(run.folder.path))
    if not files or callable(law) or not has_right_export(run):
        return
    # Each export has one header, or is an FMU.
    for path in (path for path in files if path.suffix in (".h", ".fmu")):
        kind = "fmu" if path.suffix == ".fmu" else "c" if path.parent == directory else "openfoam"
        code = _code(run, law, path.stem, on_root(run.comm, partial(chosen_sample_time, path)))
        # One that the user has edited stays as it is.
        with suppress(InputError):
            on_root_only(run.comm, partial(_write, code, kind, directory, overwrite=False))


def _code(
    run: FlowRun, law: Schedule | ReynoldsSchedule, prefix: str, sample_time: float | None
) -> Code:
    feedback, evidence = sensor_feedback(run, law), _evidence(run)
    if sample_time:
        evidence += [
            f"All that is with the run's sample time, {feedback.chain.sample_time:g}.",
            f"With this code's {sample_time:g} the linear loop is stable; nothing else was tried.",
        ]
    subtracted = "the first sample" if feedback.tare is None else "the base flow's reading"
    description = describe(run, subtracted)
    return Code(
        feedback.sampled_every(sample_time), description, prefix, evidence, bool(sample_time)
    )


def _verdict(run: FlowRun) -> str:
    """The folder may hold that of other settings, if its case.toml was edited."""
    record = run.stored(SIMULATE)
    return record.figures["simulation"]["verdict"] if record else "not simulated"


def _verification(run: FlowRun) -> VerificationFigures | None:
    if not run.folder.holds(VERIFICATION, run.fingerprint(SIMULATE)):
        return None
    return VerificationFigures(**run.folder.blocks(VERIFICATION)[0])


def _evidence(run: FlowRun) -> list[str]:
    under = ", under simulation.inflow" if run.case.simulation.speeds else ""
    lines = [f"The nonlinear simulation at Re {run.case.reynolds:g}{under}: {_verdict(run)}."]
    lines += textwrap.wrap(modes_caveat(run.result).strip() if run.result else "", _WIDTH)
    if (trials := _verification(run)) is None:
        return [*lines, "This feedback was NOT verified: `stillwake verify` has not tried it."]
    return [*lines, f"`stillwake verify`: {verification_text(trials)}", *table_lines(trials)]


def _write(code: Code, kind: str, directory: Path, overwrite: bool) -> list[str]:
    """Returns the names that it puts into the directory itself."""
    files = FORMATS[kind](code)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        foreign = [name for name in files if author(directory / name) in ("user", "edited")]
    except OSError as error:
        raise InputError(
            f"Cannot write to {directory}: {error.strerror}. Choose another directory with -o."
        ) from None
    if foreign and not overwrite:
        raise InputError(
            f"{directory / foreign[0]} is not Stillwake's, or was edited. Choose another "
            "directory with -o, or pass --overwrite."
        )
    for name, content in files.items():
        data = content.encode(errors="replace") if isinstance(content, str) else content
        with whole_file(directory / name) as part:
            part.write_bytes(data)
    return list(dict.fromkeys(Path(name).parts[0] for name in files))
