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
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

# Lets the launcher pass the message on before it learns of the rank's end.
_SECONDS_FOR_MESSAGE = 0.5


@contextmanager
def deadline(seconds: float, message: str) -> Iterator[None]:
    """Print the message and kill this process, if the block takes longer."""
    with _start({"seconds": seconds, "late": message, "links": {}}):
        yield


def watch_links(messages: Mapping[socket.socket, str]) -> subprocess.Popen:
    """Print a connection's message and kill this process, if it breaks. The peer may close it."""
    links = {link.fileno(): message for link, message in messages.items()}
    return _start({"seconds": None, "late": "", "links": links})


def _start(orders: dict) -> subprocess.Popen:
    """The watchdog leaves when its input is closed, as it is at this process's end."""
    command = [sys.executable, "-I", "-S", __file__, json.dumps(orders | {"rank": os.getpid()})]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, pass_fds=list(orders["links"])
    )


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


def _main(rank: int, seconds: float | None, late: str, links: dict[str, str]) -> None:
    # A batch system warns every process of a job, and the rank then still has work to do.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    if message := _wait_for_alarm(seconds, late, links):
        try:
            print(f"{message}\n", end="", file=sys.stderr, flush=True)
            time.sleep(_SECONDS_FOR_MESSAGE)
        finally:
            if os.getppid() == rank:
                os.kill(rank, signal.SIGKILL)


if __name__ == "__main__":
    _main(**json.loads(sys.argv[1]))
