"""Runs the command line as users do, always under a time-out."""

import atexit
import io
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
SUPPORT = Path(__file__).parent
_FIRST_ENVIRONMENT = dict(os.environ)
BIN = Path(sys.executable).parent
IS_OPEN_MPI = (BIN / "ompi_info").exists()
DUCT = ROOT / "tests" / "data" / "release-0.1" / "duct.toml"
"""The smallest case that has every stage."""
POST = ROOT / "tests" / "data" / "release-162e6da" / "post.toml"
"""The smallest that sheds."""
QUICK = [
    *("dfg", "--level", "0"),
    *("--set", "simulation.switch_on=0.2", "--set", "simulation.end=0.5"),
    *("--set", "reduction.steps=10"),
]


@contextmanager
def started(command, env=None, **options):
    """A process that is ended, with all its ranks, when the block ends."""
    process = subprocess.Popen(
        [str(part) for part in command],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | (env or {}),
        **options,
    )
    with process:
        try:
            yield process
        finally:
            kill(process)


def kill(process):
    if process.poll() is None:
        for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]:
            with suppress(psutil.NoSuchProcess):
                member.send_signal(signal.SIGKILL)
        process.wait()


def execute(command, status=0, timeout=300, **options):
    with started(command, **options) as process:
        out, err = process.communicate(timeout=timeout)
    assert process.returncode == status, out + err
    assert "Traceback" not in err, err
    return out + err


def new_process(*arguments, **options):
    """The installed command, for a check of how the process itself starts or ends."""
    return execute([BIN / "stillwake", *arguments], **options)


def stillwake(*arguments, **options):
    """The command in a process of its own, or in so many as `-n` asks for."""
    words = [str(argument) for argument in arguments]
    # A forked process has started PETSc before the command could give it options.
    if "--petsc" in words or not _may_fork(options):
        return new_process(*words, **options)
    ranks = int(words[words.index("-n") + 1]) if "-n" in words else 1
    return python(BIN / "stillwake", *words, ranks=ranks, **options)


def in_process(*arguments, status=0):
    """Like `stillwake`, for a check that needs no process of its own."""
    from stillwake.cli.app import execute as run_command

    with redirect_stdout(output := io.StringIO()), redirect_stderr(output):
        found = run_command([str(argument) for argument in arguments])
    assert found == status, output.getvalue()
    return output.getvalue()


def python(script, *arguments, ranks=1, **options):
    launcher = [BIN / "mpiexec", "-n", ranks] if ranks > 1 else []
    start = ["-I", "-S", SUPPORT / "warm_client.py", _servers()] if _may_fork(options) else ["-P"]
    return execute([*launcher, sys.executable, *start, script, *arguments], **options)


def _may_fork(options):
    """Libraries read their variables as they load, and Open MPI's ranks meet in another way."""
    return options.keys() <= {"cwd", "status", "timeout"} and not IS_OPEN_MPI


@cache
def _servers():
    """The folder with the sockets of two warm servers, which last as long as this process."""
    stack = ExitStack()
    atexit.register(stack.close)
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    for name in "01":
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
            listener.bind(f"{folder}/{name}")
            listener.listen()
            server = subprocess.Popen(
                [sys.executable, "-P", SUPPORT / "warm_server.py", str(listener.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                pass_fds=[listener.fileno()],
                env=_FIRST_ENVIRONMENT,
            )
        stack.enter_context(server)
    return folder


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def wait_for(path, process, seconds=120):
    deadline = time.monotonic() + seconds
    while not path.exists():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)
