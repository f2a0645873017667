"""A real Slurm of one node, and Open MPI's real mpirun.

On Debian: apt-get install slurm-wlm munge libpmix-dev openmpi-bin
"""

import shlex
import sys

import psutil
import pytest
from commands import BIN, DUCT, ROOT, execute, stillwake, summary
from slurm_cluster import slurm_cluster

pytestmark = pytest.mark.slurm
SCRIPT = ROOT / "scripts" / "sweep.slurm"
STEADY = [BIN / "stillwake", "run", DUCT, "--until", "steady", "-o"]
SWEEP = ["sweep", DUCT, "--re", "10:40:10", "--until", "simulate"]


@pytest.fixture(scope="module")
def cluster():
    with slurm_cluster() as cluster:
        cluster.env["STILLWAKE"] = str(BIN / "stillwake")
        yield cluster


def steady(output, *more):
    return shlex.join(map(str, [*STEADY, output, *more]))


def assert_ranks(folder, **ranks):
    assert {name: summary(folder / name)["ranks"] for name in ranks} == ranks


def test_the_daemons_listen_on_the_loopback_address_alone(cluster):
    sockets = [s for d in cluster.daemons for s in psutil.Process(d.pid).net_connections()]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}


def test_srun_works_with_pmi2_and_is_told_so_otherwise(cluster, tmp_path):
    cluster.run("srun", "-n", 2, "--mpi=pmi2", *STEADY, "pmi2", cwd=tmp_path)
    for interface in ("none", "pmix"):
        srun = ["srun", f"--mpi={interface}", "-n"]
        output = cluster.run(*srun, 2, *STEADY, "refused", status=2, cwd=tmp_path)
        assert output.count("srun --mpi=pmi2") == 1 and "Abort" not in output
        cluster.run(*srun, 1, *STEADY, interface, cwd=tmp_path)
    assert_ranks(tmp_path, pmi2=2, none=1, pmix=1)


@pytest.mark.parametrize(
    "shell",
    [
        ["srun", "-n", "2", "--pty", "bash"],
        ["srun", "-n", "2", "--mpi=pmi2", "--pty", "bash"],
        ["srun", "-n", "2", "--mpi=pmix", "--pty", "bash"],
        ["salloc", "-n", "2", "bash"],
        ["salloc", "-n", "2"],
    ],
    ids=" ".join,
)
def test_an_interactive_shell(cluster, tmp_path, shell):
    lines = [
        steady("alone"),
        steady("own", "-n", 2),
        f"srun --overlap -n 2 --mpi=pmi2 {steady('step')}",
        f"sbatch -n 2 --wrap {shlex.quote(steady('batch'))}",
    ]
    (tmp_path / "typed.sh").write_text("\n".join(lines))
    on_a_terminal = [sys.executable, ROOT / "tests" / "support" / "typist.py"]
    shown = cluster.run(*on_a_terminal, "source typed.sh; exit", *shell, cwd=tmp_path, timeout=200)
    assert "error:" not in shown, shown
    cluster.wait_for_all_jobs()
    assert_ranks(tmp_path, alone=1, own=2, step=2, batch=1)


def test_a_batch_script_without_srun(cluster, tmp_path):
    lines = f"{steady('alone')} && {steady('own', '-n', 2)}"
    cluster.submit("-n", 2, "--wrap", lines, cwd=tmp_path)
    cluster.wait_for_all_jobs()
    assert_ranks(tmp_path, alone=1, own=2)


def test_a_sweep_goes_through_a_time_limit_and_a_requeue_to_its_end(cluster, tmp_path):
    """The first start is slowed down, so that it meets the limit on any machine."""
    (tmp_path / "slowed.py").write_text(
        "import os, time\n"
        "from stillwake.cli import main\n"
        "from stillwake.reporting import display\n"
        "stop = display.stop_if_asked\n"
        "if 'SLURM_RESTART_COUNT' not in os.environ:\n"
        "    display.stop_if_asked = lambda comm: time.sleep(0.25) or stop(comm)\n"
        "main()\n"
    )
    (command := tmp_path / "stillwake").write_text(
        f'#!/bin/sh\nexec {sys.executable} -P slowed.py "$@"\n'
    )
    command.chmod(0o755)
    sweep = [*SWEEP, "--set", "simulation.end=200", "--set", "simulation.checkpoint_seconds=9999"]
    limits = ["-n", 2, "--time=2", "--signal=B:USR1@40", "--output=log"]
    options = {"cwd": tmp_path, "env": {"STILLWAKE": str(command)}}
    job = cluster.submit(*limits, SCRIPT, *sweep, "-o", "out", **options)
    cluster.wait_for_all_jobs(900)
    state, log = cluster.job(job), (tmp_path / "log").read_text()
    assert (state["JobState"], int(state["Restarts"]) > 0) == ("COMPLETED", True), log
    assert "Stopped by SIGUSR1" in log and "goes on from t =" in log
    stillwake(*sweep, "-o", "unbroken", cwd=tmp_path)
    for point in summary(tmp_path / "unbroken")["points"]:
        found, right = (
            summary(tmp_path / name / point["folder"])["simulation"] for name in ("out", "unbroken")
        )
        assert found["steps"] == right["steps"]
        assert found["max_input"] == pytest.approx(right["max_input"], rel=1e-6)


def test_a_signal_to_every_process_while_gmsh_works_requeues_the_job(cluster, tmp_path):
    wait = "For i In {1:300}\nSleep 1;\nEndFor\n"
    script = DUCT.with_suffix(".geo").read_text()
    (tmp_path / "duct.geo").write_text(f'Printf("x") > "meshing";\n{wait}{script}')
    (tmp_path / "duct.toml").write_text(DUCT.read_text())
    job = cluster.submit("-n", 2, "--output=log", SCRIPT, "run", "duct.toml", cwd=tmp_path)
    cluster.wait_until((tmp_path / "meshing").exists, 120)
    (tmp_path / "duct.geo").write_text(script)
    cluster.run("scancel", "--signal=USR1", job)
    cluster.wait_for_all_jobs()
    state = cluster.job(job)
    assert (state["JobState"], state["Restarts"]) == ("COMPLETED", "1")


def test_a_cancelled_job_stays_cancelled(cluster, tmp_path):
    job = cluster.submit("-n", 2, SCRIPT, *SWEEP, "--set", "simulation.end=9000", cwd=tmp_path)
    cluster.wait_until(lambda: list(tmp_path.rglob("gain.mat")), 120)
    cluster.run("scancel", job)
    cluster.wait_for_all_jobs(120)
    assert (cluster.job(job)["JobState"], cluster.job(job)["Restarts"]) == ("CANCELLED", "0")


def test_a_killed_rank_ends_the_job(cluster, tmp_path):
    arguments = ["run", DUCT, "--set", "simulation.end=9000", "-o", tmp_path / "out"]
    job = cluster.submit("-n", 2, SCRIPT, *arguments, cwd=tmp_path)
    cluster.wait_until((tmp_path / "out" / "gain.mat").exists, 120)
    table = map(str.split, cluster.run("scontrol", "listpids", f"{job}.0").splitlines())
    psutil.Process(next(int(row[0]) for row in table if row[-1] == "1")).kill()
    cluster.wait_for_all_jobs(90)
    assert cluster.job(job)["JobState"] == "FAILED"


def test_the_jobs_of_an_array_fill_one_folder(cluster, tmp_path):
    sweep = [*SWEEP, "--design-re", 20, "-o", "out"]
    cluster.submit("-n", 1, "--array=1-3", SCRIPT, *sweep, cwd=tmp_path)
    cluster.wait_for_all_jobs()
    found = summary(tmp_path / "out")
    assert [point["folder"] for point in found["points"]] == ["re10", "re20", "re30", "re40"]
    assert found["robust_range"] == [10, 40]


def test_the_mpirun_of_open_mpi_is_named(tmp_path):
    mpirun = ["mpirun.openmpi", "--allow-run-as-root", "--oversubscribe", "--host", "localhost:2"]
    mpirun += ["--mca", "oob_tcp_if_include", "lo", "-n"]
    output = execute([*mpirun, 2, *STEADY, "refused"], status=2, cwd=tmp_path)
    assert output.count("this is Open MPI's mpirun") == 1 and "Abort" not in output
    execute([*mpirun, 1, *STEADY, "alone"], cwd=tmp_path)
    assert_ranks(tmp_path, alone=1)
