"""A case goes to a worker process of a rank, as in stable-baselines3's `SubprocVecEnv`."""

import sys

import pytest
from commands import BIN, execute

SCRIPT = """
import multiprocessing, sys

def size_and_viscosity(case):
    from mpi4py import MPI
    return MPI.COMM_WORLD.size, case.viscosity

def work(case, pipe):
    pipe.send(size_and_viscosity(case))

if __name__ == "__main__":
    import stillwake as sw
    case, context = sw.load_case("dfg"), multiprocessing.get_context(sys.argv[1])
    ours, theirs = context.Pipe()
    worker = context.Process(target=work, args=(case, theirs))
    worker.start()
    worker.join()
    assert worker.exitcode == 0 and ours.recv() == (1, 0.001)
    assert size_and_viscosity(case)[0] == int(sys.argv[2])
"""


@pytest.mark.slow
@pytest.mark.parametrize(("method", "ranks"), [("forkserver", 1), ("forkserver", 2), ("spawn", 2)])
def test_a_worker_runs_alone_under_its_parents_launcher(tmp_path, method, ranks):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    execute([BIN / "mpiexec", "-n", ranks, sys.executable, script, method, ranks], timeout=90)
