"""Starting and ending MPI ranks. Nothing here starts MPI on import."""

import os
import shutil
import sys
import time
from pathlib import Path
from typing import NoReturn

from stillwake.core.errors import InputError
from stillwake.reporting.terminal import TERMINAL_VARIABLE, printable

# In the order of trust: a launcher inside a Slurm allocation also sees Slurm's variables.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "Open MPI's mpirun"),
    ("PMI_SIZE", "PMI_RANK", "an MPICH-style launcher"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "srun"),
)
_SECONDS_FOR_OTHER_RANKS = 10.0


def launch_details() -> tuple[int, int, str | None]:
    """The ranks that a launcher started, this one's rank, and the launcher's name."""
    for size, rank, name in _LAUNCHERS:
        if os.environ.get(size, "").isdecimal():
            return int(os.environ[size]), int(os.environ.get(rank, 0)), name
    return 1, 0, None


def own_mpiexec() -> str | None:
    """The launcher that came with this Python environment, or else the one on PATH."""
    beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
    return beside or shutil.which("mpiexec")


def start_ranks(ranks: int | None) -> None:
    """Replace this process with `ranks` copies of it if asked, and start MPI in each."""
    launched, _, launcher = launch_details()
    if ranks is not None and ranks != launched:
        if launched > 1 or launcher == _LAUNCHERS[1][2]:
            raise InputError(
                f"-n asks for {ranks} ranks, but {launcher} started {launched}. Drop -n."
            )
        _relaunch(ranks)
    import mpi4py

    # Under the wrong launcher MPI_Init can abort, so the library is asked for its name first.
    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    from mpi4py import MPI

    library = " ".join(MPI.Get_library_version().splitlines()[0].split()).split(",")[0]
    mismatch = launcher == _LAUNCHERS[0][2] and "Open MPI" not in library
    if not mismatch and not MPI.Is_initialized():
        MPI.Init_thread()
    if mismatch or MPI.COMM_WORLD.size < launched:
        raise InputError(
            f"The launcher is from the wrong MPI: this is {launcher}, but Stillwake is linked to "
            f"{library}, so its {launched} processes would each run alone. Use `-n {launched}` in "
            f"place of the launcher, or {own_mpiexec()}, or `srun --mpi=pmi2`."
        )
    from stillwake.core.parallel import share_cores

    share_cores(MPI.COMM_WORLD)
    _world.append(MPI.COMM_WORLD.Dup())


_world: list = []


def _relaunch(ranks: int) -> NoReturn:
    mpiexec = own_mpiexec()
    if mpiexec is None:
        raise InputError("-n needs mpiexec, and none was found. Run `stillwake doctor`.")
    if sys.stdout.isatty():
        os.environ[TERMINAL_VARIABLE] = "1"
    if ranks > (os.cpu_count() or 1):
        # A rank that waits must leave the core to one that works.
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    # mpiexec takes a lone colon, wherever it stands, for the start of another program.
    if ":" in sys.argv:
        raise InputError("A lone ':' cannot be passed through mpiexec. Write it as ./:")
    command = [mpiexec, "-n", str(ranks), sys.executable, "-P", "-m", "stillwake", *sys.argv[1:]]
    os.execv(mpiexec, command)


def fail(message: str, status: int) -> NoReturn:
    """Print once and end all ranks, whether all of them met the error or only this one."""
    everywhere = True
    if _world and _world[0].size > 1:
        arrival, deadline = _world[0].Ibarrier(), time.monotonic() + _SECONDS_FOR_OTHER_RANKS
        while not (everywhere := arrival.Test()) and time.monotonic() < deadline:
            time.sleep(0.02)
    rank = _world[0].rank if _world else launch_details()[1]
    if rank == 0 or not everywhere:
        where = "" if everywhere else f" on rank {rank}"
        print(printable(f"error{where}: {message}"), file=sys.stderr, flush=True)
    if not everywhere:
        time.sleep(0.2)  # lets the launcher pass the message on
        _world[0].Abort(status)
    elif rank and not _world:
        time.sleep(1.0)  # some launchers kill rank 0, and its message, when another rank exits
    sys.exit(status)
