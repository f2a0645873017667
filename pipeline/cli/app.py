"""The command line. Heavy imports wait until MPI has started."""

from collections.abc import Sequence
from typing import Annotated

import typer
from typer import Option

from stillwake.cli.analysis_commands import growth, resolvent
from stillwake.cli.commands import doctor, init, place, report, run
from stillwake.cli.launcher import report_failure
from stillwake.cli.matrix_commands import lqr, reduce
from stillwake.cli.rig_commands import export, verify
from stillwake.cli.schedule_command import schedule
from stillwake.cli.sweep_command import sweep
from stillwake.core.runtime.errors import InputError

app = typer.Typer(
    help="Design LQR or LQG feedback that stabilises a flow, and verify it in a simulation.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for _command in (
    run, verify, export, place, resolvent, growth, sweep, schedule, lqr, reduce, init, report,
    doctor,
):  # fmt: skip
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"stillwake {version('stillwake')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def execute(arguments: Sequence[str]) -> int:
    """Run a command, and return its exit status."""
    try:
        try:
            return app(arguments or ["--help"], prog_name="stillwake", standalone_mode=False) or 0
        except typer.Abort:
            raise KeyboardInterrupt from None
        except Exception as error:
            if not hasattr(error, "format_message"):
                raise
            raise InputError(f"{error.format_message()}\nSee `stillwake --help`.") from None
    except (Exception, KeyboardInterrupt) as error:
        return report_failure(error)
