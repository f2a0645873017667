"""Turns SIGTERM, SIGUSR1 and Ctrl-C into a stop at the next safe point, on all ranks at once."""

import signal
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from stillwake.core.errors import StoppedError

if TYPE_CHECKING:
    from stillwake.core.parallel import Comm

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_received: list[int] = []


def _note(number: int, _: object) -> None:
    if number == signal.SIGINT and number in _received:
        raise KeyboardInterrupt
    _received.append(number)


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Inside, a signal is only noted. A second Ctrl-C interrupts at once."""
    outermost = signal.getsignal(signal.SIGTERM) is not _note
    if not outermost or threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {number: signal.signal(number, _note) for number in _SIGNALS}
    try:
        yield
    finally:
        _received.clear()
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)


def stop_if_asked(comm: "Comm") -> None:
    if number := max(comm.allgather(_received[0] if _received else 0)):
        raise StoppedError(
            f"Stopped by {signal.Signals(number).name}. What is finished is saved: "
            "the same command goes on from here."
        )


def run_child(
    command: Sequence[str | Path], cwd: Path | None = None
) -> subprocess.CompletedProcess:
    """Run a program to its end, with no input, and capture its output."""
    return subprocess.run(
        command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, check=False
    )
