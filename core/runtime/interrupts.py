"""Turns SIGTERM, SIGUSR1 and Ctrl-C into a stop at the next safe point, on all ranks at once."""

import signal
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from stillwake.core.runtime.errors import StoppedError

if TYPE_CHECKING:
    from stillwake.core.runtime.parallel import Comm

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
# Slurm signals the processes of a step one by one, so a child may die before its parent is told.
_SECONDS_FOR_OWN_SIGNAL = 0.3
_received: list[int] = []


def _note(number: int, _: object) -> None:
    if number == signal.SIGINT and number in _received:
        raise KeyboardInterrupt
    _received.append(number)


@contextmanager
def deferred_signals(*, until_exit: bool = False) -> Iterator[None]:
    """Inside, a signal is only noted. A second Ctrl-C interrupts at once.

    With `until_exit`, signals are ignored afterwards, so that none replaces the exit status.
    """
    outermost = signal.getsignal(signal.SIGTERM) is not _note
    if not outermost or threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {number: signal.signal(number, _note) for number in STOP_SIGNALS}
    for number in (signal.SIGTERM, signal.SIGUSR1):
        # Libraries, MPI's start-up among them, do not all repeat an interrupted system call.
        signal.siginterrupt(number, False)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_IGN if until_exit else handler or signal.SIG_DFL)
        _received.clear()


def received_signal() -> int:
    """The first one that this process has noted, or 0."""
    return _received[0] if _received else 0


def stopped_by(number: int) -> StoppedError:
    return StoppedError(
        f"Stopped by {signal.Signals(number).name}. What is finished is saved: "
        "the same command goes on from here."
    )


def stop_if_asked(comm: "Comm") -> None:
    if number := max(comm.allgather(received_signal())):
        from stillwake.core.runtime.error_agreement import known_to_all

        raise known_to_all(comm, stopped_by(number))


def stop_if_child_was_signalled(status: int | None = None) -> None:
    """For a child that failed: a signal to the whole job is no fault of its input."""
    if status is not None and -status in STOP_SIGNALS:
        raise stopped_by(-status)
    if not _received:
        time.sleep(_SECONDS_FOR_OWN_SIGNAL)
    if _received:
        raise stopped_by(_received[0])


def run_child(
    command: Sequence[str | Path], cwd: Path | None = None
) -> subprocess.CompletedProcess:
    """Run a program to its end, with no input, and capture its output. A signal stops both."""
    with subprocess.Popen(
        command, cwd=cwd, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            while not _received:
                with suppress(subprocess.TimeoutExpired):
                    output = child.communicate(timeout=0.2)
                    break
            else:
                raise stopped_by(_received[0])
        finally:
            child.kill()
    if child.returncode:
        stop_if_child_was_signalled(child.returncode)
    return subprocess.CompletedProcess(command, child.returncode, *output)
