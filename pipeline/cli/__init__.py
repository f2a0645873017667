"""The commands, the launcher and `doctor`."""

import io
import os
import sys

from stillwake.core.runtime.interrupts import deferred_signals

__all__ = ["main"]


def main() -> None:
    # A time limit's signal may come at any moment, so it is caught before anything slow is loaded.
    with deferred_signals(until_exit=True):
        # Batch systems often run with an ASCII locale.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")
        # PETSc's own handler would abort on the signals that should end in a checkpoint.
        os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"
        try:
            from stillwake.cli.app import execute
        except Exception as error:
            from stillwake.cli.launcher import report_failure

            sys.exit(report_failure(error))
        sys.exit(execute(sys.argv[1:]))
