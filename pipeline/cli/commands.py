"""`stillwake run`, and the small commands."""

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
    Skip,
    Until,
    changed_case,
    conclude,
    say,
    start,
)
from stillwake.core.launch import this_launch


def run(
    case: CaseName,
    re: Annotated[float | None, Option(help="The Reynolds number.")] = None,
    level: Level = None,
    changes: Changes = None,
    until: Until = None,
    skip: Skip = None,
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
) -> None:
    """Mesh, linearise, design the feedback and test it in the nonlinear flow."""
    start(ranks, petsc)
    loaded = changed_case(case, re, level, changes)
    from stillwake.study import Study

    study = Study(loaded, output, overwrite=overwrite, verbose=True)
    conclude(study.run(until or "report", skip=skip or ()))


def init(case: Annotated[str, Argument(help="channel, cylinder or dfg.")] = "channel") -> None:
    """Print a commented case file to start from."""
    start_ranks(None)
    from stillwake.case.file import built_in_text

    say(built_in_text(case).rstrip())


def report(folder: Annotated[Path, Argument(help="The folder of a run or a sweep.")]) -> None:
    """Write report.html again from what a folder holds."""
    start_ranks(None)
    from mpi4py import MPI

    from stillwake.core.parallel import on_root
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
