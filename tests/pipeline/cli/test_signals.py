"""Slurm signals every process of a step, at any moment. The command then exits with 75."""

import signal
import time
from contextlib import suppress
from itertools import cycle
from pathlib import Path

import psutil
import pytest
from commands import BIN, DUCT, started, wait_for

import stillwake as sw
from stillwake.core.runtime.interrupts import run_child

pytestmark = pytest.mark.slow


def signal_everyone(process):
    for member in [*psutil.Process(process.pid).children(True), process]:
        with suppress(psutil.NoSuchProcess):
            member.send_signal(signal.SIGUSR1)


def assert_stopped(process):
    output = "".join(process.communicate(timeout=60))
    assert process.returncode == 75 and output.count("Stopped by SIGUSR1") == 1, output


def test_while_gmsh_works(tmp_path):
    (tmp_path / "duct.toml").write_text(DUCT.read_text())
    (tmp_path / "duct.geo").write_text('Printf("x") > "meshing";\nSleep 100;\n')
    with started([BIN / "stillwake", "run", "duct.toml"], cwd=tmp_path) as process:
        wait_for(tmp_path / "meshing", process)
        signal_everyone(process)
        assert_stopped(process)


def test_while_the_forms_compile(tmp_path, many):
    (compiler := tmp_path / "cc").write_text(
        f"#!/bin/sh\ntouch {tmp_path}/compiling; exec sleep 100"
    )
    compiler.chmod(0o755)
    env = {"CC": str(compiler), "XDG_CACHE_HOME": str(tmp_path)}
    with started([BIN / "stillwake", "run", DUCT, "-n", many], env, cwd=tmp_path) as process:
        wait_for(tmp_path / "compiling", process)
        signal_everyone(process)
        assert_stopped(process)


def test_a_child_that_is_signalled_before_its_parent():
    with pytest.raises(sw.StoppedError, match="SIGUSR1"):
        run_child(["sh", "-c", "kill -USR1 $$"])
    assert run_child(["sh", "-c", "kill -SEGV $$"]).returncode == -signal.SIGSEGV


def catches_the_signal(pid):
    caught = Path(f"/proc/{pid}/status").read_text().partition("SigCgt:")[2].split()[0]
    return int(caught, 16) >> (signal.SIGUSR1 - 1) & 1


def later(delays):
    """Each fourth is a slow test, and the others are part of the validation."""
    tiers = cycle([(), *[pytest.mark.validation] * 3])
    return [pytest.param(*row, marks=next(tiers)) for row in delays]


@pytest.mark.parametrize(
    ("ranks", "children", "delay"),
    [
        (1, 0, 0),
        (2, 1, 0),
        (2, 3, 0),
        *later((ranks, 0, round(0.003 * 1.6**step, 3)) for ranks in (1, 2) for step in range(14)),
        *later((2, children, 0.002 * step) for children in (1, 2) for step in range(1, 5)),
    ],
)
def test_during_the_start(tmp_path, ranks, children, delay):
    """From the moment at which Python runs our first lines, and while mpiexec starts the ranks."""
    command = [BIN / "stillwake", "run", DUCT, "--set", "simulation.end=1000", "-n", ranks]
    with started(command, cwd=tmp_path) as process:
        family = psutil.Process(process.pid)
        while not catches_the_signal(process.pid) or len(family.children(True)) < children:
            assert process.poll() is None
            time.sleep(0.001)
        time.sleep(delay)
        if children:
            signal_everyone(process)
        else:
            process.send_signal(signal.SIGUSR1)
        assert_stopped(process)
