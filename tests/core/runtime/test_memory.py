"""The limits of control groups, and the memory that each host must have."""

import math
import re

import pytest
from commands import DUCT, in_process, stillwake

from stillwake.core.runtime import control_groups
from stillwake.core.runtime.hosts import Host

JOB = "slurm/uid_1000/job_7"
UNLIMITED_IN_V1 = "9223372036854771712"


@pytest.mark.parametrize(
    ("membership", "files", "memory", "cores"),
    [
        (
            f"5:cpu,cpuacct:/{JOB}\n4:memory:/{JOB}/step_0/task_1\n0::/",
            {
                f"memory/{JOB}/step_0/task_1/memory.limit_in_bytes": UNLIMITED_IN_V1,
                f"memory/{JOB}/memory.limit_in_bytes": "2000000000",
                "memory/slurm/uid_1000/job_8/memory.limit_in_bytes": "1",
                f"cpu,cpuacct/{JOB}/cpu.cfs_quota_us": "-1",
                f"cpu,cpuacct/{JOB}/cpu.cfs_period_us": "100000",
            },
            2e9,
            math.inf,
        ),
        (
            "0::/job_7/step_0",
            {
                "job_7/step_0/memory.max": "max",
                "job_7/step_0/cpu.max": "max 100000",
                "job_7/memory.max": "3000000000",
                "job_7/cpu.max": "150000 100000",
            },
            3e9,
            1.5,
        ),
        # A container sees its own group at the root, under the name that it has outside.
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "1000000000"}, 1e9, math.inf),
        ("0::/", {}, math.inf, math.inf),
    ],
    ids=["Slurm in v1", "v2", "container in v1", "none"],
)
def test_the_tightest_limit_above_a_process_counts(
    tmp_path, monkeypatch, membership, files, memory, cores
):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(control_groups, "_MOUNT", tmp_path)
    monkeypatch.setattr(control_groups, "_MEMBERSHIP", tmp_path / "membership")
    assert (control_groups.memory_limit(), control_groups.cpu_quota()) == (memory, cores)


def test_mumps_is_stopped_after_its_analysis_if_the_host_is_short(tmp_path, monkeypatch):
    short = [Host("small", (0,), 1e6)]
    monkeypatch.setattr("stillwake.core.solvers.mumps.memory.hosts_with_memory", lambda *_: short)
    run = ["run", DUCT, "--until=steady", "--set=solver.direct=mumps", "-o", tmp_path]
    assert re.search("By MUMPS's analysis.* on the host small", in_process(*run, status=1))


def test_the_stated_memory_is_shared_among_the_ranks(tmp_path):
    """One rank's libraries fit, and two ranks' do not."""
    run = ["run", DUCT, "--until=mesh", "--set=limits.memory_gb=0.5", "-o", tmp_path]
    in_process(*run)
    assert stillwake(*run, "-n", 2, status=2).count("0.5 GB are there") == 1
