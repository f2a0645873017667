"""The job script, against stand-ins for Slurm's commands."""

import os

import pytest
from commands import ROOT, execute


@pytest.mark.parametrize(
    ("status", "restarts", "requeued"),
    [(75, 0, True), (75, 20, False), (0, 0, False), (1, 0, False)],
)
def test_only_a_stopped_run_is_requeued(tmp_path, status, restarts, requeued):
    commands = {
        "srun": 'shift; exec "$@"',
        "scontrol": 'echo "scontrol $*"',
        "stillwake": f'[ "$1" = --version ] && exit; echo "[$2]"; exit {status}',
    }
    for name, body in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    env = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "STILLWAKE": str(tmp_path / "stillwake"),
        "SLURM_JOB_ID": "7",
        "SLURM_RESTART_COUNT": str(restarts),
    }
    output = execute([ROOT / "scripts" / "sweep.slurm", "run", "a $b.toml"], status, env=env)
    assert "[a $b.toml]" in output
    assert ("scontrol requeue 7" in output) == requeued
