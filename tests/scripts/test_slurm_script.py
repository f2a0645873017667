"""The job script, against stand-ins for Slurm's commands. test_real_slurm.py has the real ones."""

import os
import signal

import pytest
from commands import ROOT, execute, started, wait_for

SCRIPT = ROOT / "scripts" / "sweep.slurm"
# It takes the place of a process that is at work, and does not keep the test's pipes open.
AT_WORK = "touch working; while :; do sleep 0.05 >/dev/null 2>&1; done"


def stand_ins(folder, work, install="exit", **variables):
    commands = {
        "srun": 'shift; exec "$@"',
        "scontrol": 'echo "scontrol $*"',
        "stillwake": f'if [ "$1" = --version ]; then {install}; fi; printf "[%s]" "$@"; {work}',
    }
    for name, body in commands.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    path = f"{folder}:{os.environ['PATH']}"
    env = {"PATH": path, "STILLWAKE": str(folder / "stillwake"), "SLURM_JOB_ID": "7"}
    return {"env": env | {name: str(value) for name, value in variables.items()}, "cwd": folder}


@pytest.mark.parametrize(
    ("work", "restarts", "status", "requeued"),
    [
        ("exit 75", 0, 75, True),
        ("exit 75", 20, 75, False),
        ("exit 0", 0, 0, False),
        ("exit 1", 0, 1, False),
        ("kill -USR1 $$", 0, 75, True),
        ("kill -KILL $$", 0, 137, False),
    ],
)
def test_only_a_stopped_run_is_requeued(tmp_path, work, restarts, status, requeued):
    options = stand_ins(tmp_path, work, SLURM_RESTART_COUNT=restarts)
    output = execute([SCRIPT, "run", "a $b.toml"], status, **options)
    assert "[run][a $b.toml]" in output
    assert ("scontrol requeue 7" in output) == requeued


@pytest.mark.parametrize(
    ("install", "work", "grace", "status"),
    [
        (AT_WORK, "exit 0", 60, 75),
        ("exit", f"trap 'exit 75' USR1; {AT_WORK}", 60, 75),
        ("exit", f"trap '' USR1; {AT_WORK}", 0, 75),
        ("exit", f"trap 'exit 0' USR1; {AT_WORK}", 60, 0),
    ],
    ids=["installing", "stops", "too slow to stop", "finishes"],
)
def test_after_the_warning_unfinished_work_is_requeued(tmp_path, install, work, grace, status):
    with started([SCRIPT], **stand_ins(tmp_path, work, install, STILLWAKE_GRACE=grace)) as job:
        wait_for(tmp_path / "working", job)
        job.send_signal(signal.SIGUSR1)
        output = job.communicate(timeout=30)[0]
    assert (job.returncode, "scontrol requeue 7" in output) == (status, status == 75)


def test_a_task_of_an_array_takes_its_part_and_requeues_itself_alone(tmp_path):
    array = {"JOB_ID": 7, "TASK_ID": 2, "TASK_MIN": 0, "TASK_MAX": 2, "TASK_COUNT": 3}
    options = stand_ins(tmp_path, "exit 75", **{f"SLURM_ARRAY_{k}": v for k, v in array.items()})
    assert "[--part][3/3]scontrol requeue 7_2" in execute([SCRIPT, "sweep"], 75, **options)
    assert "3/3" not in execute([SCRIPT, "sweep", "--part", "1/2"], 75, **options)
    options["env"]["SLURM_ARRAY_TASK_MAX"] = "4"
    assert "has gaps" in execute([SCRIPT, "sweep"], 2, **options)


def test_srun_is_told_the_cores_of_a_task(tmp_path):
    options = stand_ins(tmp_path, 'echo "$SRUN_CPUS_PER_TASK cores"', SLURM_CPUS_PER_TASK=4)
    assert "[run]4 cores" in execute([SCRIPT, "run"], **options)
