"""A real Slurm whose two nodes are test hosts. test_real_slurm.py says what to install."""

import re
import shlex
import sys

import pytest
import scipy.io
from commands import BIN, DUCT, IS_OPEN_MPI, ROOT, in_process, summary
from dense_reference import random_matrices, relative
from slurm_cluster import slurm_cluster
from virtual_hosts import obstacle, virtual_hosts

pytestmark = [pytest.mark.slurm, pytest.mark.skipif(bool(obstacle()), reason=str(obstacle()))]
INTERFACE = "pmix" if IS_OPEN_MPI else "pmi2"
SCRIPT = ROOT / "scripts" / "sweep.slurm"
SRUN = ["srun", f"--mpi={INTERFACE}", "-N", 2]
GAIN = ["run", DUCT, "--until", "gain", "-o"]


@pytest.fixture(scope="module")
def cluster():
    with virtual_hosts() as hosts, slurm_cluster(hosts) as cluster:
        cluster.env |= {"STILLWAKE": str(BIN / "stillwake"), "STILLWAKE_PMI": INTERFACE}
        yield cluster


def assert_same_gain(folder, other):
    assert summary(folder)["hosts"] == 2
    assert relative(*(scipy.io.loadmat(each / "gain.mat")["K"] for each in (folder, other))) < 1e-7


def test_srun_and_our_own_launcher_cross_the_nodes(cluster, tmp_path):
    in_process(*GAIN, tmp_path / "alone")
    cluster.run(*SRUN, BIN / "stillwake", *GAIN, "srun", cwd=tmp_path)
    assert_same_gain(tmp_path / "srun", tmp_path / "alone")
    scipy.io.savemat(system := tmp_path / "system.mat", random_matrices(0))
    in_process("lqr", system, "-o", tmp_path / "lqr")
    own = shlex.join(map(str, [BIN / "stillwake", "lqr", system, "-o", "own", "-n", 2]))
    cluster.submit("-N", 2, "-n", 2, "--wrap", own, cwd=tmp_path)
    cluster.wait_for_all_jobs()
    assert_same_gain(tmp_path / "own", tmp_path / "lqr")


def test_a_sweep_with_a_group_on_each_node(cluster, tmp_path):
    sweep = ["sweep", DUCT, "--re", "10,30", "--until", "steady", "--group-size", 2, "-o", "out"]
    job = cluster.submit("-N", 2, "--ntasks-per-node", 2, "-n", 4, SCRIPT, *sweep, cwd=tmp_path)
    cluster.wait_for_all_jobs()
    assert cluster.job(job)["JobState"] == "COMPLETED"
    found = summary(tmp_path / "out")
    assert (found["hosts"], [point["drag"] > 0 for point in found["points"]]) == (2, [True, True])


def test_an_error_on_the_far_node_ends_the_step(cluster, tmp_path):
    failing = [sys.executable, "-P", ROOT / "tests" / "support" / "failing_rank.py", 1]
    failing += ["DirectSolver.solve", "MemoryError", 1, *GAIN, "out"]
    job = cluster.submit(
        "-N", 2, "-o", "log", "--wrap", shlex.join(map(str, SRUN + failing)), cwd=tmp_path
    )
    cluster.wait_for_all_jobs(120)
    assert cluster.job(job)["JobState"] in ("FAILED", "CANCELLED")
    assert "error on rank 1: The memory ran out" in (tmp_path / "log").read_text()


def test_a_lost_node_ends_the_job_and_the_other_goes_on(cluster, tmp_path):
    """It comes last, since Slurm keeps the node down."""
    endless = ["run", DUCT, "--set", "simulation.end=9000", "-o", "out"]
    limits = ["-N", 2, "-n", 2, "--no-requeue", "-o", "log"]
    soon = {"STILLWAKE_LINK_SECONDS": "4"}
    job = cluster.submit(*limits, SCRIPT, *endless, cwd=tmp_path, env=soon)
    cluster.wait_until((tmp_path / "out" / "stages" / "gain.npz").exists, 200)
    cluster.hosts.cut_off("birch")
    cluster.wait_for_all_jobs(200)
    assert cluster.job(job)["JobState"] in ("FAILED", "NODE_FAIL")
    assert "The host birch has not answered" in (tmp_path / "log").read_text()
    output = cluster.run("srun", "-n", 1, BIN / "stillwake", *GAIN, "out", cwd=tmp_path)
    assert re.search("^gain +kept", output, re.M)
