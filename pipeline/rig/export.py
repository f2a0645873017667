"""`export`: a finished run's sensor-based feedback as C99."""

import math
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from numpy.typing import ArrayLike

from stillwake.control.loop import Law
from stillwake.control.schedule import Schedule
from stillwake.control.signals import SignalChain
from stillwake.core.files.storage import write_text
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm, on_root, on_root_only
from stillwake.reporting.display import Display
from stillwake.reporting.verification import table_lines, verification_text
from stillwake.rig.finished import finished_run
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.handover import chain_and_tare, has_right_export
from stillwake.stages.nonlinear.simulate import SIMULATE, VERIFICATION
from stillwake.store.exports import DIRECTORY, NAMES, author, constants, signed
from stillwake.store.results import VerificationFigures


def export(
    folder: str | Path,
    output: str | Path | None = None,
    *,
    overwrite: bool = False,
    verbose: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Path:
    """Write a finished run's feedback as controller.h and controller.c.

    The code is C99, with no dependency and no allocation. It is discretised at the sample time,
    and has the saturation and the ramp. The header gives the simulation's verdict and the trials
    of `verify`. A later run that changes the feedback deletes the files in the folder's `export`.

    Args:
        folder: The run's folder. Its feedback must read the sensors alone.
        output: The directory for the two files; by default `export` in that folder.
        overwrite: Whether files of those names that you wrote or edited may be replaced.
        verbose: Whether rank 0 prints notes, and warns of a feedback that failed a trial.
        comm: The ranks that make the call.

    Returns:
        The directory.

    Example:
        >>> law = sw.Controller(A=[[-2]], B=[[1] * len(case.sensors)], C=[[-0.1], [0.1]], D=0)
        >>> run = sw.run(case.updated(reynolds=20), "mine", controller=law, until="controller")
        >>> sorted(path.name for path in sw.export(run.folder).iterdir())
        ['controller.c', 'controller.h']
    """
    path = Path(folder).expanduser()
    directory = path / DIRECTORY if output is None else Path(output).expanduser()
    display = Display(comm, verbose)
    with finished_run(comm, path, display) as (run, law):
        assert isinstance(law, Schedule)
        if law.gains:
            raise InputError(
                "This run's feedback is a state gain. It needs the whole velocity field, which no "
                'rig measures. Run the case with control.feedback = "robust" or "output".'
            )
        if (verdict := _verdict(run)) not in ("stabilised", "attenuated"):
            display.say(f"warning: the verdict on this feedback is '{verdict}'.")
        if (trials := _verification(run)) and trials.passed < trials.trials:
            display.say(f"warning: {verification_text(trials)} controller.h lists them.")
        _write(run, law, directory, overwrite)
    return directory


def renew_header(run: FlowRun, law: Law) -> None:
    """After `verify`, so that the folder's own export tells of these trials."""
    directory = run.folder.path / DIRECTORY
    is_ours = on_root(run.comm, lambda: {author(directory / n) for n in NAMES} == {"stillwake"})
    if is_ours and isinstance(law, Schedule) and has_right_export(run):
        _write(run, law, directory, overwrite=False)


def _verdict(run: FlowRun) -> str:
    """The folder may hold that of other settings, if its case.toml was edited."""
    record = run.stored(SIMULATE)
    return record.figures["simulation"]["verdict"] if record else "not simulated"


def _verification(run: FlowRun) -> VerificationFigures | None:
    if not run.folder.holds(VERIFICATION, run.fingerprint(SIMULATE)):
        return None
    return VerificationFigures(**run.folder.blocks(VERIFICATION)[0])


def _evidence(run: FlowRun) -> list[str]:
    lines = [f"The nonlinear simulation at Re {run.case.reynolds:g}: {_verdict(run)}."]
    if (trials := _verification(run)) is None:
        return [*lines, "This feedback was NOT verified: `stillwake verify` has not tried it."]
    return [*lines, f"`stillwake verify`: {verification_text(trials)}", *table_lines(trials)]


def c_sources(
    schedule: Schedule, chain: SignalChain, tare: Array | None, evidence: Sequence[str] = ()
) -> dict[str, str]:
    """By file name. `tare` is the base flow's reading, or None to take the first sample for it."""
    values = constants(schedule, chain, tare)
    laws, inputs, order = values["OUTPUT"].shape
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["braced"] = _braced
    content = {
        "sensors": len(values["TARE"]),
        "inputs": inputs,
        "laws": laws,
        "order": order,
        "chain": chain,
        "tares": tare is None,
        "constants": values,
        "last_event": math.ceil(max(values["START"][-1] + values["BLEND"], values["RAMP"])) + 1,
        "evidence": evidence,
    }
    return {name: signed(templates.get_template(f"{name}.jinja").render(content)) for name in NAMES}


def _braced(values: ArrayLike, depth: int = 1) -> str:
    """A C initialiser, with every digit."""
    array = np.asarray(values, float)
    if not array.ndim:
        # Such numbers are rounding, and a compiler warns that they are zero in single precision.
        return f"R({float(array) if abs(array) > 1e-37 else 0.0!r})"
    between = ", " if array.ndim == 1 else ",\n" + " " * depth
    return "{" + between.join(_braced(row, depth + 1) for row in array) + "}"


def _write(run: FlowRun, law: Schedule, directory: Path, overwrite: bool) -> None:
    chain, tare = chain_and_tare(run)
    evidence = _evidence(run)

    def write() -> None:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            foreign = [name for name in NAMES if author(directory / name) in ("user", "edited")]
        except OSError as error:
            raise InputError(
                f"Cannot write to {directory}: {error.strerror}. Choose another directory with -o."
            ) from None
        if foreign and not overwrite:
            raise InputError(
                f"{directory / foreign[0]} is not Stillwake's, or was edited. Choose another "
                "directory with -o, or pass --overwrite."
            )
        for name, text in c_sources(law, chain, tare, evidence).items():
            write_text(directory / name, text)

    on_root_only(run.comm, write)
