"""Runs across test hosts. Each has its own name, network, cache and temporary folder."""

import re
import shutil
import sys
import time

import numpy as np
import pytest
import scipy.io
from commands import (
    BIN,
    DUCT,
    IS_OPEN_MPI,
    ROOT,
    execute,
    in_process,
    started,
    summary,
    wait_for,
)
from dense_reference import Dense, random_matrices, relative
from virtual_hosts import obstacle, virtual_hosts

from stillwake.core.runtime.compiled_code import cache_folder

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(obstacle() is not None, reason=str(obstacle())),
]
long = pytest.mark.validation
wheel_only = pytest.mark.skipif(IS_OPEN_MPI, reason="it concerns the wheel's MPICH")
TWO = ["alder", "birch"]
RUN = ["run", DUCT, "--until", "simulate"]
ENDLESS = [*RUN, "--set", "simulation.end=9000"]
FAILING_RANK = ROOT / "tests" / "support" / "failing_rank.py"


@pytest.fixture(scope="session")
def alone(tmp_path_factory):
    """The same run in one process. It also fills this machine's cache."""
    folder = tmp_path_factory.mktemp("alone")
    in_process(*RUN, "-o", folder)
    return folder


@pytest.fixture
def hosts(alone):
    """The first host starts with a copy of this machine's cache, and the others with none."""
    with virtual_hosts() as hosts:
        execute(hosts.on("alder", "cp", "-r", cache_folder().parent, hosts.cache))
        yield hosts


def assert_same_run(folder, right):
    found, expected = (scipy.io.loadmat(each / "gain.mat")["K"] for each in (folder, right))
    assert relative(found, expected) < 1e-7
    found, expected = (summary(each)["simulation"]["energy_final"] for each in (folder, right))
    assert found == pytest.approx(expected, rel=1e-6)


def assert_no_rank_is_left(hosts, seconds=20):
    def ranks():
        lines = (p.info["cmdline"] for name in TWO for p in hosts.processes(name))
        return [line for line in lines if line and line[0] == sys.executable and "-S" not in line]

    deadline = time.monotonic() + seconds
    while left := ranks():
        assert time.monotonic() < deadline, left
        time.sleep(0.2)


def test_a_run_on_two_hosts_agrees_with_one_process(hosts, alone, tmp_path):
    output = hosts.stillwake(TWO, *RUN, "-o", "out", cwd=tmp_path, timeout=120)
    assert "MUMPS on 2 ranks of 2 hosts" in output and "unnoticed" not in output
    assert (summary(tmp_path / "out")["hosts"], summary(alone)["hosts"]) == (2, 1)
    assert_same_run(tmp_path / "out", alone)
    for name in TWO:
        assert "stillwake" not in execute(hosts.on(name, "ls", hosts.temporary))


@long
def test_lqr_on_two_hosts_matches_a_dense_solve(hosts, tmp_path):
    matrices = random_matrices(7, n=90, shift=0.9)
    scipy.io.savemat(tmp_path / "system.mat", matrices)
    hosts.stillwake(TWO, "lqr", "system.mat", "-o", "out", cwd=tmp_path)
    K = scipy.io.loadmat(tmp_path / "out" / "gain.mat")["K"]
    assert relative(K, Dense(matrices).gain(np.ones(len(K)))) < 1e-6


@long
@pytest.mark.parametrize("places", [TWO * 2, sorted(TWO * 2)], ids=["across", "within"])
def test_a_sweep_whose_groups_lie_across_or_within_hosts(hosts, tmp_path, places):
    sweep = ["sweep", DUCT, "--re", "10,30", "--until", "gain"]
    hosts.stillwake(places, *sweep, "--group-size", 2, "-o", "out", cwd=tmp_path)
    in_process(*sweep, "-o", tmp_path / "alone")
    found, right = (
        [[point[key] for key in ("drag", "gain_norm")] for point in summary(folder)["points"]]
        for folder in (tmp_path / "out", tmp_path / "alone")
    )
    np.testing.assert_allclose(found, right, rtol=1e-6)
    assert summary(tmp_path / "out")["hosts"] == 2


@long
def test_an_error_on_the_far_host_ends_all_and_other_hosts_go_on(hosts, alone, tmp_path):
    failing = [sys.executable, "-P", FAILING_RANK, 1, "step_together", "MemoryError", "default"]
    with started(hosts.mpiexec(TWO, *failing, *RUN, "-o", "out", cwd=tmp_path)) as job:
        output = "".join(job.communicate(timeout=120))
    assert job.returncode and "error on rank 1: The memory ran out" in output
    assert time.time() - float((tmp_path / "failed").read_text().split()[0]) < 20
    assert_no_rank_is_left(hosts)
    output = hosts.stillwake(["cedar", "birch", "birch"], *RUN, "-o", "out", cwd=tmp_path)
    assert re.search("^gain +kept", output, re.M)
    assert_same_run(tmp_path / "out", alone)


@long
def test_a_lost_link_ends_both_hosts_and_other_hosts_go_on(hosts, alone, tmp_path):
    command = ["env", "STILLWAKE_LINK_SECONDS=4", BIN / "stillwake", *ENDLESS, "-o", "out"]
    with started(hosts.mpiexec([*TWO, "birch"], *command, cwd=tmp_path)) as job:
        wait_for(tmp_path / "out" / "stages" / "gain.npz", job)
        hosts.cut_off("birch")
        output = "".join(job.communicate(timeout=40))
    assert job.returncode and "The host birch has not answered for 4 s" in output
    assert_no_rank_is_left(hosts)
    output = hosts.stillwake(["alder", "cedar"], *RUN, "-o", "out", cwd=tmp_path)
    assert re.search("^gain +kept", output, re.M)
    assert_same_run(tmp_path / "out", alone)


@long
def test_a_short_outage_and_a_suspended_host_are_no_lost_link(hosts, alone, tmp_path):
    command = ["env", "STILLWAKE_LINK_SECONDS=8", BIN / "stillwake", *RUN, "-o", "out"]
    with started(hosts.mpiexec(TWO, *command, cwd=tmp_path)) as job:
        wait_for(tmp_path / "out" / "stages" / "mesh.npz", job)
        hosts.cut_off("birch")
        time.sleep(2)
        hosts.reconnect("birch")
        for process in (suspended := hosts.processes("birch")):
            process.suspend()
        time.sleep(12)
        for process in suspended:
            process.resume()
        output = job.communicate(timeout=120)
    assert job.returncode == 0, output
    assert_same_run(tmp_path / "out", alone)


@long
@pytest.mark.parametrize("mount", ["ro", "noexec", "shared"])
def test_each_kind_of_cache_serves_without_a_compiler(hosts, alone, tmp_path, mount):
    """One folder is the cache of both hosts, and it holds all that the run needs."""
    shutil.copytree(cache_folder(), tmp_path / "cache" / "stillwake" / "forms")
    for name in TWO:
        hosts.mount(name, "--bind", tmp_path / "cache", hosts.cache)
        if mount != "shared":
            hosts.mount(name, "-o", f"remount,bind,{mount}", hosts.cache)
    command = ["env", "CC=/bin/false", BIN / "stillwake", *RUN, "-o"]
    execute(hosts.mpiexec(TWO, *command, "two", cwd=tmp_path))
    assert_same_run(tmp_path / "two", alone)
    execute(hosts.on("birch", *command, "one", cwd=tmp_path))
    assert summary(tmp_path / "one")["solver"] == {"direct": "multifrontal", "fallbacks": 0}


@long
def test_the_doctor_passes_hosts_that_differ_only_in_their_caches(hosts, tmp_path):
    hosts.mount("birch", "-o", "remount,noexec", hosts.cache)
    execute(hosts.on("birch", "mkdir", "-p", hosts.cache / "stillwake" / "forms"))
    output = hosts.stillwake(TWO, "doctor", cwd=tmp_path)
    assert re.search("^ok +cache .*on birch: .*mounted noexec", output, re.M)
    assert re.search("^ok +solve +2 ranks", output, re.M)


@long
def test_the_doctor_names_the_host_that_differs(hosts, tmp_path):
    """The far host has another version of a library, and a run folder of its own."""
    for name in ("runs", "site"):
        (tmp_path / name).mkdir()
        hosts.mount("birch", "-t", "tmpfs", "none", tmp_path / name)
    other = (
        "mkdir jinja2-0.dist-info; printf 'Name: jinja2\\nVersion: 0' >jinja2-0.dist-info/METADATA"
    )
    execute(hosts.on("birch", "sh", "-c", other, cwd=tmp_path / "site"))
    command = ["env", f"PYTHONPATH={tmp_path / 'site'}", BIN / "stillwake", "doctor"]
    output = execute(hosts.mpiexec(TWO, *command, cwd=tmp_path), status=1)
    assert output.count("FAULT") == 2
    assert re.search("^FAULT libraries .*on birch: .*jinja2 0$", output, re.M)
    assert re.search("^FAULT folder +birch cannot write", output, re.M)


@long
def test_a_run_folder_that_a_host_cannot_see_is_refused_at_once(hosts, tmp_path):
    hosts.mount("birch", "-t", "tmpfs", "none", tmp_path)
    output = hosts.stillwake(TWO, *RUN, "-o", tmp_path / "out", cwd="/", status=2)
    assert output.count("birch cannot") == 1 and not list(tmp_path.rglob("*.npz"))


@long
def test_the_host_that_is_short_of_memory_is_named(hosts, tmp_path):
    """Its control groups are files of a folder that only it has."""
    limit = "mkdir memory; echo 100000000 | tee memory.max memory/memory.limit_in_bytes"
    execute(hosts.on("birch", "sh", "-c", limit, cwd="/sys/fs/cgroup"))
    output = hosts.stillwake(TWO, *RUN, cwd=tmp_path, status=2)
    assert output.count("on the host birch, and 0.1 GB are there") == 1


@long
@wheel_only
def test_a_network_module_of_the_user_s_stays_and_the_doctor_ends_its_hang(hosts, tmp_path):
    command = ["env", "MPIR_CVAR_CH4_NETMOD=ucx", BIN / "stillwake", "doctor", "--deadline", 15]
    with started(hosts.mpiexec(TWO, *command, cwd=tmp_path)) as job:
        output = "".join(job.communicate(timeout=200))
    assert job.returncode and "FAULT solve      no end after 15 s" in output


@long
@wheel_only
def test_a_script_that_starts_mpi_itself_is_told_the_setting(hosts, tmp_path):
    script = [sys.executable, "-P", "-c", "from mpi4py import MPI; from stillwake import run"]
    with started(hosts.mpiexec(TWO, *script, cwd=tmp_path)) as job:
        assert "Set MPIR_CVAR_CH4_NETMOD=ofi" in job.communicate(timeout=60)[1]
    execute(hosts.mpiexec(TWO, "env", "MPIR_CVAR_CH4_NETMOD=ofi", *script, cwd=tmp_path))
