"""Who started this process, and whether MPI can start under it. Importing this starts nothing."""

import os
import re
import shutil
import stat
import sys
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from stillwake.core.runtime.errors import InputError

# What makes MPI look for other ranks.
_STEP_VARIABLES = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "SLURM_STEP", "SLURM_PROCID")
# MPICH reads each of its settings under three names.
_NETWORK_VARIABLES = ("MPIR_CVAR_CH4_NETMOD", "MPIR_PARAM_CH4_NETMOD", "MPICH_CH4_NETMOD")
_PROVIDER_VARIABLES = (
    "FI_PROVIDER",
    *(name.replace("CH4_NETMOD", "OFI_USE_PROVIDER") for name in _NETWORK_VARIABLES),
)


class Launcher(StrEnum):
    NONE = "no launcher"
    OPEN_MPI = "Open MPI's mpirun"
    HYDRA = "MPICH's mpiexec"
    PMI = "a PMI launcher, such as srun --mpi=pmi2"
    PMIX = "a PMIx launcher, such as srun --mpi=pmix"
    SRUN = "srun without --mpi"


class Launch(NamedTuple):
    launcher: Launcher
    size: int | None
    """PMIx has no variable for it."""
    rank: int

    @property
    def has_company(self) -> bool:
        return self.size != 1


def this_launch() -> Launch:
    """Variables are inherited, so the innermost launcher is asked first."""

    def number(name: str) -> int | None:
        return int(text) if (text := os.environ.get(name, "")).isdecimal() else None

    if size := number("OMPI_COMM_WORLD_SIZE"):
        return Launch(Launcher.OPEN_MPI, size, number("OMPI_COMM_WORLD_RANK") or 0)
    if (size := number("PMI_SIZE")) and "MPI_LOCALNRANKS" in os.environ:
        return Launch(Launcher.HYDRA, size, number("PMI_RANK") or 0)
    tasks = number("SLURM_STEP_NUM_TASKS")
    if tasks and _is_in_a_slurm_shell(number("SLURM_TASK_PID")):
        return Launch(Launcher.NONE, 1, 0)
    if size:
        return Launch(Launcher.PMI, size, number("PMI_RANK") or 0)
    if "PMIX_NAMESPACE" in os.environ:
        return Launch(Launcher.PMIX, tasks, number("PMIX_RANK") or 0)
    if tasks:
        return Launch(Launcher.SRUN, tasks, number("SLURM_PROCID") or 0)
    return Launch(Launcher.NONE, 1, 0)


def _is_in_a_slurm_shell(task_id: int | None) -> bool:
    """Whether the step's variables are left over, in a terminal's shell or in a batch script.

    An srun that is typed into such a shell hands its SLURM_PTY_PORT on, but not its terminal.
    """
    import psutil

    interactive = "SLURM_PTY_PORT" in os.environ
    me = psutil.Process()
    try:
        task = next((process for process in (me, *me.parents()) if process.pid == task_id), None)
        if task is None:
            return interactive
        # Slurm titles the parent of a batch script "slurmstepd: [JOB.batch]".
        if ".batch]" in " ".join(psutil.Process(task.ppid()).cmdline()):
            return True
        return interactive and task != me and task.terminal() is not None
    except psutil.Error:
        return interactive


def forget_launcher(variables: tuple[str, ...] = _STEP_VARIABLES) -> None:
    for name in [name for name in os.environ if name.startswith(variables)]:
        del os.environ[name]


def forget_parents_launcher() -> None:
    """In a worker process of a rank, such as one of a vector environment.

    It inherits the launcher's variables but is no rank, and MPI_Init would abort or wait for one.
    """
    workers = sys.modules.get("multiprocessing.process")
    # A spawned worker and a fork server import the main script before they know their parent.
    code = sys.orig_argv[sys.orig_argv.index("-c") + 1] if "-c" in sys.orig_argv[:-1] else ""
    if (workers and workers.parent_process()) or code.startswith("from multiprocessing."):
        forget_launcher()


def own_mpiexec() -> str | None:
    """The launcher that came with this Python environment, or else the one on PATH."""
    beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
    return beside or shutil.which("mpiexec")


def start_mpi(*, copies_allowed: bool = False) -> None:
    """Start MPI unless it runs, and guard its ranks against each other's errors.

    `copies_allowed` accepts an srun whose tasks each run alone, which a script may intend.
    """
    if "mpi4py.MPI" not in sys.modules:
        import mpi4py

        # Under the wrong launcher MPI_Init can abort, so the library is asked for its name first.
        mpi4py.rc.initialize = False
        mpi4py.rc.finalize = True
    from mpi4py import MPI

    if not MPI.Is_initialized():
        forget_parents_launcher()
        launch = this_launch()
        library = MPI.Get_library_version()
        intended = copies_allowed and launch.launcher is Launcher.SRUN
        fits = intended or can_join(launch.launcher, library)
        if launch.has_company and not fits:
            raise _wrong_launcher(launch, library)
        left_over = launch.launcher is Launcher.NONE and "SLURM_STEP_NUM_TASKS" in os.environ
        if left_over or not fits:
            forget_launcher()
        elif launch.launcher in (Launcher.HYDRA, Launcher.PMI) and _has_pmi_connection():
            # MPICH aborts if it also sees the PMIx of the step from which it was launched.
            forget_launcher(("PMIX_",))
        if _would_hang(library):
            _choose_libfabric()
        MPI.Init_thread()
        if MPI.COMM_WORLD.size < (launch.size or 1) and not intended:
            raise _wrong_launcher(launch, library)
    if not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
        if _would_hang(MPI.Get_library_version()):
            raise InputError(
                "MPI was started before Stillwake could choose its network module, and across "
                f"hosts this MPICH hangs with its default. Set {_NETWORK_VARIABLES[0]}=ofi for "
                "the job, or use a name of stillwake before importing mpi4py.MPI."
            )
        from stillwake.core.runtime.unwinding import guard_ranks

        guard_ranks()


def _choose_libfabric() -> None:
    os.environ[_NETWORK_VARIABLES[0]] = "ofi"
    # MPICH would rank this deprecated provider above tcp and verbs.
    if not any(os.environ.get(name) for name in _PROVIDER_VARIABLES):
        os.environ["FI_PROVIDER"] = "^sockets"


def _would_hang(library: str) -> bool:
    """Whether this is an MPICH that takes UCX between hosts, though it has libfabric (OFI) too.

    With UCX in MPICH 5.0.2, a receive from any source never completes if its message came first.
    PETSc's assembly and MUMPS are full of those. Within a host, shared memory carries them.
    """
    has_both = re.search(r"^MPICH Device:\s*ch4:ucx[ ,]ofi", library, re.M)
    is_chosen = any(os.environ.get(name) for name in _NETWORK_VARIABLES)
    return bool(has_both) and not is_chosen and _may_span_hosts(this_launch())


def _may_span_hosts(launch: Launch) -> bool:
    if launch.launcher is Launcher.HYDRA:
        return os.environ["MPI_LOCALNRANKS"] != str(launch.size)
    return launch.has_company and os.environ.get("SLURM_STEP_NUM_NODES") != "1"


def can_join(launcher: Launcher, library: str) -> bool:
    """False if the library's description of itself rules the launcher out."""
    if launcher is Launcher.NONE:
        return True
    if "Open MPI" in library:
        return launcher is not Launcher.HYDRA
    built = re.search(r"^MPICH configure:(.*)", library, re.M)
    options = built[1] if built else ""
    if re.search(r"--with-pmi(x(?!=no)|\w*=pmix)", options):
        return True
    if launcher is Launcher.OPEN_MPI:
        return False
    if not built or re.search(r"--with-pmi\w*=(slurm|cray|/)", options):
        return True
    # MPICH's own client speaks PMI alone, over a socket that it inherits or a port.
    return launcher in (Launcher.HYDRA, Launcher.PMI) and _has_pmi_connection()


def _has_pmi_connection() -> bool:
    try:
        return stat.S_ISSOCK(os.fstat(int(os.environ["PMI_FD"])).st_mode)
    except (KeyError, ValueError, OSError):
        return "PMI_PORT" in os.environ


def _wrong_launcher(launch: Launch, library: str) -> InputError:
    name = " ".join(library.splitlines()[0].split()).split(",")[0].rstrip("\0")
    interface = "pmix" if "Open MPI" in name else "pmi2"
    cause = f"The launcher is from the wrong MPI: this is {launch.launcher}, but Stillwake is "
    cause += f"linked to {name}, whose ranks cannot meet under it."
    if launch.launcher in (Launcher.HYDRA, Launcher.PMI) and interface == "pmi2":
        cause = f"The variables of {launch.launcher} are set, but its connection is missing: the "
        cause += "launcher is from the wrong MPI, or a program in between closed PMI_FD."
    return InputError(
        f"{cause} Use `-n {launch.size or 'RANKS'}` in place of the launcher, or {own_mpiexec()}, "
        f"or `srun --mpi={interface}`."
    )
