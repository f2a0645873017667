"""`stillwake run`, and the small commands."""

import shlex
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stillwake.cli.launcher import start_ranks
from stillwake.cli.options import (
    CaseName,
    Changes,
    Level,
    Output,
    Overwrite,
    Petsc,
    Ranks,
    Reynolds,
    Skip,
    Until,
    changed_case,
    conclude,
    say,
    start,
)
from stillwake.core.runtime.launch import this_launch


def run(
    case: CaseName,
    re: Reynolds = None,
    level: Level = None,
    changes: Changes = None,
    until: Until = None,
    skip: Skip = None,
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
) -> None:
    """Linearise about the base flow, design the feedback, and test it in the nonlinear flow."""
    start(ranks, petsc)
    loaded = changed_case(case, re, level, changes)
    from stillwake.study import Study

    study = Study(loaded, output, overwrite=overwrite, verbose=True)
    conclude(study.run(until or "report", skip=skip or ()))


def place(
    case: CaseName,
    re: Reynolds = None,
    level: Level = None,
    changes: Changes = None,
    actuators: Annotated[int | None, Option(min=1, help="How many; default: the case's.")] = None,
    sensors: Annotated[int | None, Option(min=1, help="How many; default: the case's.")] = None,
    aim: Annotated[
        str | None, Option(help="cost, margin, or balanced: the least cost at the given margin.")
    ] = None,
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
) -> None:
    """Choose where the actuators and sensors go, and write that case as placed.toml."""
    start(ranks, petsc)
    asked = {"placement.actuators": actuators, "placement.sensors": sensors, "placement.aim": aim}
    loaded = changed_case(case, re, level, changes, asked)
    from stillwake import study

    result = study.place(loaded, output, overwrite=overwrite, verbose=True)
    conclude(result)
    say(f"Next: stillwake run {shlex.quote(str(result.folder / 'placed.toml'))}")


def init(case: Annotated[str, Argument(help="A built-in case.")] = "channel") -> None:
    """Print a commented case file to start from."""
    start_ranks(None)
    from stillwake.case.file import built_in_text

    say(built_in_text(case).rstrip())


def report(folder: Annotated[Path, Argument(help="The folder of a run or a sweep.")]) -> None:
    """Write report.html again from what a folder holds."""
    start_ranks(None)
    from mpi4py import MPI

    from stillwake.core.runtime.parallel import on_root
    from stillwake.reporting.page import write_report

    say(f"Report: {on_root(MPI.COMM_WORLD, lambda: write_report(folder))}")


def doctor() -> None:
    """Check the versions, the MPI launcher, MUMPS and the compiler."""
    from stillwake.cli.doctor import diagnose

    launch = this_launch()
    if launch.has_company:
        start_ranks(None)
    if launch.rank == 0 and not diagnose():
        raise typer.Exit(1)
