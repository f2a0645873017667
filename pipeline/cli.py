"""The command line. Heavy imports wait until MPI has started."""

import io
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from stillwake.core.errors import InputError, StillwakeError, StoppedError
from stillwake.interrupts import deferred_signals
from stillwake.launcher import fail, launch_details, printable, start_ranks

if TYPE_CHECKING:
    from stillwake.case import Case
    from stillwake.results import Result

app = typer.Typer(
    help="Turn a flow that sheds vortices into a feedback law that stills it.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

CaseName = Annotated[str, Argument(metavar="CASE", help="channel, cylinder, dfg, or a TOML file.")]
SystemFile = Annotated[Path, Argument(help="A .mat or .npz file, or a folder of matrices.")]
Level = Annotated[int | None, Option(help="The built-in mesh's level.")]
Changes = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key of the case.")
]
Until = Annotated[str | None, Option(metavar="STAGE", help="The last stage to run.")]
Ranks = Annotated[int | None, Option("-n", "--ranks", min=1, help="Start this many MPI ranks.")]
Output = Annotated[Path | None, Option("-o", "--output", help="The run folder; default: in runs/.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a different case's results.")]
Petsc = Annotated[str, Option(metavar="OPTIONS", help="PETSc options, as one quoted string.")]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"stillwake {version('stillwake')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print it.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    case: CaseName,
    re: Annotated[float | None, Option(help="The Reynolds number.")] = None,
    level: Level = None,
    changes: Changes = None,
    until: Until = None,
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
) -> None:
    """Mesh, linearise, design the feedback and test it in the nonlinear flow."""
    _start(ranks, petsc)
    loaded = _case(case, re, level, changes)
    from stillwake.study import Study

    _conclude(Study(loaded, output, overwrite=overwrite, verbose=True).run(until or "report"))


@app.command()
def sweep(
    case: CaseName,
    re: Annotated[str | None, Option(metavar="VALUES", help="200:500:50, or 200,300,450.")] = None,
    over: Annotated[
        list[str] | None, Option(metavar="KEY=VALUES", help="Sweep any other key as well.")
    ] = None,
    critical: Annotated[bool, Option("--critical", help="Find the onset of instability.")] = False,
    design_re: Annotated[
        float | None, Option(help="Try this Reynolds number's gain at all the others.")
    ] = None,
    group_size: Annotated[int, Option(min=1, help="The ranks that share one point.")] = 1,
    level: Level = None,
    changes: Changes = None,
    until: Until = None,
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
) -> None:
    """Run a case over Reynolds numbers or other keys, with groups of ranks side by side."""
    _start(ranks, petsc)
    loaded = _case(case, None, level, changes)
    from stillwake import sweeps
    from stillwake.sweep_points import parse_values
    from stillwake.verdict import sweep_headline

    result = sweeps.sweep(
        loaded,
        None if re is None else parse_values("--re", re, loaded),
        over={key: parse_values(key, text, loaded) for key, text in _split("--over", over)},
        critical=critical,
        design_reynolds=design_re,
        group_size=group_size,
        until=until,
        output=output,
        overwrite=overwrite,
        verbose=True,
    )
    _say(f"\n{sweep_headline(result)}\nResults: {result.folder}")
    if not result.succeeded:
        causes = [f"{point.folder}: {point.error}" for point in result.points if point.error]
        fail("\n".join(["part of the sweep failed.", *causes, *result.errors]), 1)


@app.command()
def lqr(
    system: SystemFile,
    method: Annotated[str, Option(help="rational, or the paper's ebara.")] = "rational",
    tol: Annotated[float, Option(help="Of the true relative residual.")] = 1e-8,
    input_weight: Annotated[str, Option(help="R: one number, or one for each input.")] = "1",
    output_weight: Annotated[str, Option(help="Q: one number, or one for each output.")] = "1",
    max_dimension: Annotated[int, Option(help="Of the Krylov space.")] = 3000,
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
) -> None:
    """Compute the stabilising gain for your own matrices."""
    _start(ranks, petsc)
    from stillwake.matrix_runs import MatrixRun

    options = {
        "method": method.lower(),
        "tolerance": tol,
        "input_weight": _numbers("--input-weight", input_weight),
        "output_weight": _numbers("--output-weight", output_weight),
        "max_dimension": max_dimension,
    }
    _conclude(MatrixRun(system, output, overwrite).lqr(**options))


@app.command()
def reduce(
    system: SystemFile,
    steps: Annotated[int | None, Option(help="Take this many Arnoldi steps.")] = None,
    tol: Annotated[float | None, Option(help="Of the largest error; default: 1e-4.")] = None,
    order: Annotated[int | None, Option(help="Truncate to this order.")] = None,
    truncate: Annotated[bool, Option(help="With --tol, truncate as far as it allows.")] = True,
    space: Annotated[
        str | None, Option(help="extended (default with --steps) or rational (with --tol).")
    ] = None,
    form: Annotated[str, Option(help="galerkin (M_m, A_m) or arnoldi (T_m).")] = "galerkin",
    gain: Annotated[Path | None, Option(help="Reduce the closed loop of this K.")] = None,
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
) -> None:
    """Make a reduced model of your own matrices, and measure its error."""
    _start(ranks, petsc)
    from stillwake.matrix_runs import MatrixRun

    options = {"steps": steps, "tolerance": tol, "order": order, "truncate": truncate}
    kinds = {"space": space and space.lower(), "form": form.lower()}
    _conclude(MatrixRun(system, output, overwrite).reduce(gain, **options, **kinds))


@app.command()
def init(case: Annotated[str, Argument(help="channel, cylinder or dfg.")] = "channel") -> None:
    """Print a commented case file to start from."""
    start_ranks(None)
    from stillwake.case_file import built_in_text

    _say(built_in_text(case).rstrip())


@app.command()
def report(folder: Annotated[Path, Argument(help="The folder of a run or a sweep.")]) -> None:
    """Write report.html again from what a folder holds."""
    start_ranks(None)
    from mpi4py import MPI

    from stillwake.core.parallel import on_root
    from stillwake.reporting.page import write_report

    _say(f"Report: {on_root(MPI.COMM_WORLD, lambda: write_report(folder))}")


@app.command()
def doctor() -> None:
    """Check the versions, the MPI launcher, MUMPS and the compiler."""
    from stillwake.diagnosis import diagnose

    if launch_details()[0] > 1:
        start_ranks(None)
    if launch_details()[1] == 0 and not diagnose():
        raise typer.Exit(1)


def _start(ranks: int | None, petsc: str) -> None:
    start_ranks(ranks)
    if petsc:
        os.environ["PETSC_OPTIONS"] += f" {petsc}"


def _split(option: str, pairs: Sequence[str] | None) -> list[tuple[str, str]]:
    for pair in pairs or ():
        if "=" not in pair:
            raise InputError(f"{option} needs KEY=VALUE, such as control.limit=0.3, not '{pair}'.")
    return [pair.partition("=")[::2] for pair in pairs or ()]


def _numbers(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[]").split(",")]
    except ValueError:
        raise InputError(
            f"{option} needs numbers with commas between them, not '{text}'."
        ) from None


def _case(name: str, re: float | None, level: int | None, pairs: list[str] | None) -> "Case":
    from stillwake.case_file import load_case, parse_value

    changes: dict[str, Any] = {key: parse_value(text) for key, text in _split("--set", pairs)}
    flags = {"reynolds": re, "mesh.level": level}
    return load_case(name, changes | {key: v for key, v in flags.items() if v is not None})


def _say(text: str) -> None:
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        print(printable(text), flush=True)


def _conclude(result: "Result") -> None:
    from stillwake.verdict import figures, headline

    lines = [f"{label:<16} {text}" for label, text in figures(result)]
    lines += [f"warning: {warning}" for warning in result.warnings]
    _say("\n".join(["", *lines, "", headline(result), f"Results: {result.folder}"]))


def main() -> None:
    # Batch systems often run with an ASCII locale.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    # PETSc's own handler would abort on the signals that should end in a checkpoint.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"
    try:
        with deferred_signals():
            sys.exit(app(sys.argv[1:] or ["--help"], prog_name="stillwake", standalone_mode=False))
    except StillwakeError as error:
        fail(str(error), error.exit_status)
    except (KeyboardInterrupt, typer.Abort):
        fail("Interrupted. Finished stages are kept.", StoppedError.exit_status)
    except MemoryError:
        fail("The memory ran out. Use a coarser mesh, or more ranks on more machines.", 1)
    except (ImportError, OSError) as error:
        fail(f"{error}. Finished stages are kept. `stillwake doctor` checks the installation.", 1)
    except Exception as error:
        if hasattr(error, "format_message"):
            fail(f"{error.format_message()}\nSee `stillwake --help`.", InputError.exit_status)
        if "STILLWAKE_DEBUG" in os.environ:
            traceback.print_exc()
        fail(
            f"unexpected {type(error).__name__}: {error}\nFinished stages are kept. Run `stillwake "
            "doctor`, and set STILLWAKE_DEBUG=1 to see where this happened.",
            1,
        )
