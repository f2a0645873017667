"""`stillwake run`, and the small commands."""

import shlex
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stillwake.cli.launcher import relaunch_if_asked, start_ranks
from stillwake.cli.options import (
    CaseName,
    Changes,
    Imports,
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
from stillwake.core.runtime.watchdog import deadline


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
    imports: Imports = None,
) -> None:
    """Linearise about the base flow, design the feedback, and test it in the nonlinear flow."""
    start(ranks, petsc, imports)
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
    imports: Imports = None,
) -> None:
    """Choose where the actuators and sensors go, and write that case as placed.toml."""
    start(ranks, petsc, imports)
    asked = {"placement.actuators": actuators, "placement.sensors": sensors, "placement.aim": aim}
    loaded = changed_case(case, re, level, changes, asked)
    from stillwake import study

    result = study.place(loaded, output, overwrite=overwrite, verbose=True)
    conclude(result)
    words = [result.folder / "placed.toml", *(w for p in imports or () for w in ("--import", p))]
    say(f"Next: stillwake run {shlex.join(map(str, words))}")


def init(case: Annotated[str, Argument(help="A built-in case.")] = "channel") -> None:
    """Print a commented case file to start from."""
    start_ranks(None)
    from stillwake.case.file import built_in_text

    say(built_in_text(case).rstrip())


def report(
    folder: Annotated[Path, Argument(help="The folder of a run or a sweep.")],
    imports: Imports = None,
) -> None:
    """Write report.html again from what a folder holds."""
    start(None, "", imports)
    from mpi4py import MPI

    from stillwake.core.runtime.parallel import on_root
    from stillwake.reporting.page import write_report

    say(f"Report: {on_root(MPI.COMM_WORLD, lambda: write_report(folder))}")


def doctor(
    ranks: Ranks = None,
    output: Annotated[
        Path, Option("-o", "--output", help="The run folder that all hosts must see.")
    ] = Path("runs"),
    seconds: Annotated[
        float, Option("--deadline", min=1, max=86400, help="Seconds for a step that ranks share.")
    ] = 60,
) -> None:
    """Check the installation and the cache. On several ranks, check every host and a solve."""
    from stillwake.cli.doctor import diagnose

    launch = this_launch()
    if launch.has_company:
        late = f"FAULT launcher   rank {launch.rank} did not meet the others within {seconds:g} s."
        with deadline(seconds, f"{late} Check the launcher, and the network between the hosts."):
            start_ranks(ranks)
        from stillwake.cli.host_checks import diagnose_hosts

        passed = diagnose_hosts(output, seconds)
    else:
        relaunch_if_asked(ranks)
        passed = diagnose()
    if not passed:
        raise typer.Exit(1)
