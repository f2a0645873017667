"""The command line. Heavy imports wait until MPI has started."""

import io
import os
import sys
import traceback
from typing import Annotated

import typer
from typer import Option

from stillwake.cli.commands import doctor, init, report, run
from stillwake.cli.launcher import fail
from stillwake.cli.matrix_commands import lqr, reduce
from stillwake.cli.sweep_command import sweep
from stillwake.core.errors import InputError, StillwakeError, StoppedError
from stillwake.core.interrupts import deferred_signals

app = typer.Typer(
    help="Turn a flow that sheds vortices into a feedback law that stills it.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for _command in (run, sweep, lqr, reduce, init, report, doctor):
    app.command()(_command)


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
