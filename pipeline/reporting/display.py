"""Progress on rank 0: bars in a terminal, plain lines anywhere else."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from stillwake.core.runtime.interrupts import stop_if_asked
from stillwake.core.runtime.parallel import Comm
from stillwake.core.runtime.progress import Progress
from stillwake.reporting.terminal import TERMINAL_VARIABLE, printable

# Often enough to show that a batch job lives, and seldom enough to keep its log short.
_SECONDS_BETWEEN_LINES = 10.0


class Display:
    def __init__(self, comm: Comm, verbose: bool, bars: bool = True, prefix: str = "") -> None:
        self._comm = comm
        self._shows = verbose and comm.rank == 0
        self._prefix = prefix
        # Open MPI gives its ranks a terminal, even if its own output goes to a file.
        is_own = sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ
        terminal = is_own or TERMINAL_VARIABLE in os.environ
        # A notebook gives its shell commands a terminal too, but cannot redraw a bar.
        self._bars = bars and self._shows and terminal and "JPY_PARENT_PID" not in os.environ

    def about(self, subject: str) -> "Display":
        """For one of several runs that share the screen."""
        return Display(self._comm, self._shows, bars=False, prefix=f"{subject:<11} ")

    def say(self, text: str) -> None:
        if self._shows:
            # One write, so that the lines of different groups do not run into each other.
            print(printable(f"{self._prefix}{text}\n"), end="", flush=True)

    @contextmanager
    def stage(self, name: str) -> Iterator[Progress]:
        """Yields a callback that all ranks call together. A signal stops the stage there."""
        stop_if_asked(self._comm)
        started = time.perf_counter()
        with self._bar(name) if self._bars else self._lines(name) as show:

            def progress(fraction: float, detail: str) -> None:
                show(fraction, detail)
                stop_if_asked(self._comm)

            yield progress
        self.say(f"{name:<11} done in {time.perf_counter() - started:.1f} s")

    @contextmanager
    def _lines(self, name: str) -> Iterator[Progress]:
        shown = time.perf_counter()

        def show(fraction: float, detail: str) -> None:
            nonlocal shown
            if time.perf_counter() - shown > _SECONDS_BETWEEN_LINES:
                shown = time.perf_counter()
                self.say(f"{name:<11} {fraction:4.0%}  {detail}")

        yield show

    @contextmanager
    def _bar(self, name: str) -> Iterator[Progress]:
        from rich import console, progress

        columns = (
            progress.TextColumn("{task.description:<11}"),
            progress.BarColumn(20),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[detail]}", markup=False),
        )
        screen = console.Console(force_terminal=True)
        with progress.Progress(
            *columns, console=screen, transient=True, refresh_per_second=4
        ) as bars:
            task = bars.add_task(name, total=1.0, detail="")
            # The fraction is an estimate, and at 1 the bar would stop its clock.
            yield lambda fraction, detail: bars.update(
                task, completed=min(fraction, 0.99), detail=detail
            )
