"""A second process, which ends a rank that would wait for ever, and says why.

A thread or a signal handler would not do: petsc4py keeps the interpreter's lock while it waits.
The watchdog is this file run as a script, so it imports only Python's own modules.
"""

import json
import os
import selectors
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

# Lets the launcher pass the message on before it learns of the end, or is ended.
_SECONDS_FOR_MESSAGE = 1.0
# A process that is forgotten while it runs draws a warning from Python.
_lasting: list[subprocess.Popen] = []


@contextmanager
def deadline(seconds: float, message: str) -> Iterator[None]:
    """Print the message and kill this process, if the block takes longer."""
    with _start([os.getpid()], seconds, message, {}):
        yield


def watch_links(messages: Mapping[socket.socket, str], processes: Sequence[int]) -> None:
    """If a connection breaks, print its message and kill these processes. Its peer may close it."""
    links = {link.fileno(): message for link, message in messages.items()}
    _lasting.append(_start(processes, None, "", links))


def _start(
    processes: Sequence[int], seconds: float | None, late: str, links: dict[int, str]
) -> subprocess.Popen:
    """The watchdog leaves when its input is closed, as it is at this process's end."""
    command = [sys.executable, "-I", "-S", __file__]
    watchdog = subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        pass_fds=list(links),
        text=True,
        # A launcher kills a rank's whole group, and would cut the watchdog's work short.
        start_new_session=True,
    )
    print(json.dumps([processes, seconds, late, links]), file=watchdog.stdin, flush=True)
    return watchdog


def _wait_for_alarm(seconds: float | None, late: str, links: dict[str, str]) -> str | None:
    """The message, or None if the watch has ended well."""
    selector = selectors.DefaultSelector()
    selector.register(sys.stdin, selectors.EVENT_READ)
    for descriptor, message in links.items():
        selector.register(int(descriptor), selectors.EVENT_READ, message)
    while ready := selector.select(seconds):
        for key, _ in ready:
            if key.fileobj is sys.stdin:
                return None
            try:
                os.read(key.fd, 1)
            except ConnectionResetError:
                pass  # the peer's host answers, so the launcher knows what became of the rank
            except OSError:
                return key.data
            selector.unregister(key.fd)
    return late


def _main(processes: list[int], seconds: float | None, late: str, links: dict[str, str]) -> None:
    # A batch system warns every process of a job, and the rank then still has work to do.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    if message := _wait_for_alarm(seconds, late, links):
        try:
            print(f"{message}\n", end="", file=sys.stderr, flush=True)
            time.sleep(_SECONDS_FOR_MESSAGE)
        finally:
            for process in processes:
                with suppress(OSError):
                    os.kill(process, signal.SIGKILL)


if __name__ == "__main__":
    _main(*json.loads(sys.stdin.readline()))
