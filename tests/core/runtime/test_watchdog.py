import signal
import sys

import pytest
from commands import execute

# A call through PyDLL keeps the interpreter's lock, as petsc4py's do.
STUCK = """
import ctypes
from stillwake.core.runtime.watchdog import deadline
with deadline({seconds}, "too late"):
    ctypes.PyDLL(None).sleep({sleep})
"""


@pytest.mark.parametrize(
    ("seconds", "sleep", "status", "output"),
    [(0.1, 60, -signal.SIGKILL, "too late\n"), (60, 0, 0, "")],
)
def test_a_deadline_ends_a_process_that_is_stuck_in_c(seconds, sleep, status, output):
    command = [sys.executable, "-P", "-c", STUCK.format(seconds=seconds, sleep=sleep)]
    assert execute(command, status=status, timeout=30) == output
