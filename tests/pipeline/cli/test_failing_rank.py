"""An error on one rank ends them all, names its cause, and spoils nothing."""

import functools
import random
import re
import sys
import time

import numpy as np
import pytest
import scipy.io
from commands import BIN, DUCT, ROOT, started, stillwake, summary
from dense_reference import random_matrices, with_planted_modes

CAUSES = {"MemoryError": "The memory ran out", "RuntimeError": "put there by a test"}
FAILING_RANK = ROOT / "tests" / "support" / "failing_rank.py"


@pytest.fixture(scope="session")
def commands(tmp_path_factory):
    system = tmp_path_factory.mktemp("system") / "system.mat"
    scipy.io.savemat(system, random_matrices(7, n=60, shift=0.9))
    scipy.io.savemat(integrator := system.with_name("integrator.mat"), with_planted_modes([0j]))
    return {
        "run": ["run", DUCT, "--until", "simulate"],
        "sweep": ["sweep", DUCT, "--re", "10,30", "--until", "gain", "--group-size", 2],
        "lqr": ["lqr", system],
        "integrator": ["lqr", integrator],
    }


def on_ranks(ranks, *arguments, cwd):
    """The exit status, the output, and when the last process ended."""
    with started([BIN / "mpiexec", "-n", ranks, sys.executable, "-P", *arguments], cwd=cwd) as job:
        output = "".join(job.communicate(timeout=120))
    return job.returncode, output, time.time()


def assert_all_end(folder, ranks, command, rank, moment, kind, deadline):
    arguments = [FAILING_RANK, rank, moment, kind, deadline, *command, "-o", "out"]
    status, output, ended = on_ranks(ranks, *arguments, cwd=folder)
    failed, place = (folder / "failed").read_text().split(" ", 1)
    print(f"{place}: all ranks ended {ended - float(failed):.1f} s later")
    assert status != 0 and CAUSES[kind] in output, output
    # The run names its solver once, and must not blame it.
    assert "MUMPS" not in re.sub(r"solver +MUMPS on \d+ ranks\n", "", output), output
    assert "Traceback" not in output, output
    assert ended - float(failed) < 20


def figures(folder):
    found = summary(folder)
    if "points" in found:
        return [[p["drag"], p["growth_rate"], p["gain_norm"], p["margin"]] for p in found["points"]]
    energy = found.get("simulation", {}).get("energy_final", 1)
    return [found["riccati"]["gain_norm"], found["spectrum"]["closed_loop"][0][0], energy]


@pytest.fixture(scope="session")
def unbroken(commands, tmp_path_factory):
    @functools.cache
    def run(name, ranks):
        folder = tmp_path_factory.mktemp(name)
        arguments = [FAILING_RANK, 0, 0, "", "default", *commands[name], "-o", "out"]
        status, output, _ = on_ranks(ranks, *arguments, cwd=folder)
        assert status == 0, output
        lines = [int((folder / f"lines-{rank}").read_text()) for rank in range(ranks)]
        return figures(folder / "out"), lines

    return run


@pytest.mark.validation
@pytest.mark.parametrize("seed", range(40))
def test_an_error_at_a_random_moment(commands, unbroken, many, tmp_path, seed):
    name, draw = ("run", "sweep", "lqr")[seed % 3], random.Random(seed)
    ranks = 4 if name == "sweep" else many
    rank = (0, ranks - 1)[seed % 2]
    right, lines = unbroken(name, ranks)
    moment = draw.randint(1, int(0.99 * lines[rank]))
    kind = draw.choice(list(CAUSES))
    assert_all_end(tmp_path, ranks, commands[name], rank, moment, kind, "default")
    stillwake(*commands[name], "-o", "out", "-n", ranks, cwd=tmp_path)
    np.testing.assert_allclose(figures(tmp_path / "out"), right, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "rank", "function", "kind"),
    [
        # On its way out the rank would free its factors, while the others solve with them.
        ("sweep", -1, "DirectSolver.solve", "MemoryError"),
        # The same before the first solve, when no object of PETSc's has to be freed first.
        ("sweep", -1, "measure_accuracy", "MemoryError"),
        # The others are on their way into MPI_Init.
        ("lqr", -1, "start_ranks", "RuntimeError"),
        # The error passes through SLEPc, which finds the left mode of a pole on the axis.
        ("integrator", 0, "_Run.mult", "RuntimeError"),
    ],
)
@pytest.mark.slow
def test_an_error_amid_collective_calls(commands, many, tmp_path, name, rank, function, kind):
    command = commands[name]
    assert_all_end(tmp_path, many, command, rank % many, function, kind, deadline=0.2)


def test_a_rank_that_cannot_load_mpi_ends_the_others(tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys, stillwake.cli, stillwake.core.runtime.launch\n"
        "if stillwake.core.runtime.launch.this_launch().rank == 1:\n"
        "    sys.modules['mpi4py'] = None\n"
        "stillwake.cli.main()\n"
    )
    status, output, _ = on_ranks(2, "script.py", "init", cwd=tmp_path)
    assert status != 0 and "error on rank 1: import of mpi4py" in output


SCRIPT = """
from mpi4py import MPI
import stillwake as sw
from stillwake.core.runtime import error_agreement
from stillwake.core.runtime.parallel import on_root

comm, load = MPI.COMM_WORLD, sw.load_system
for action, shared in ((lambda: load("absent.mat"), sw.InputError),
                       (lambda: on_root(comm, lambda: 1 / 0), sw.StillwakeError)):
    try:
        action()
    except shared as error:
        caught = comm.allgather(str(error))
        if comm.rank == 0:
            print(len(caught), "ranks caught", *set(caught), flush=True)
error_agreement.SECONDS_FOR_OTHER_RANKS = 0.2
if comm.rank == 1:
    raise KeyError("the script's own mistake")
comm.Barrier()
"""


def test_a_script_can_catch_shared_errors_and_ends_on_a_lone_one(many, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    status, output, _ = on_ranks(many, "script.py", cwd=tmp_path)
    assert output.count(f"{many} ranks caught") == 2 and "Rank 0 failed: unexpected Zero" in output
    assert status != 0 and "error on rank 1: unexpected KeyError" in output
