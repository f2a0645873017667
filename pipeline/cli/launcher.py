"""Starting and ending the command's MPI ranks. Nothing here starts MPI on import."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from stillwake.core.runtime.control_groups import own_cores, within_quota
from stillwake.core.runtime.errors import InputError, StoppedError, exit_status
from stillwake.core.runtime.exit_message import print_error
from stillwake.core.runtime.interrupts import received_signal, stopped_by
from stillwake.core.runtime.launch import (
    Launcher,
    forget_launcher,
    own_mpiexec,
    start_mpi,
    this_launch,
)
from stillwake.reporting.terminal import TERMINAL_VARIABLE

_PR_SET_PDEATHSIG = 1
# Longer than ranks take to start, and short beside a batch system's warning.
_SECONDS_BETWEEN_SIGNALS = 3.0


def start_ranks(ranks: int | None) -> None:
    """Hand the command to `ranks` copies of this process if asked, and start MPI in each."""
    relaunch_if_asked(ranks)
    start_mpi()
    from mpi4py import MPI

    from stillwake.core.runtime.links import VARIABLE, guard_links
    from stillwake.core.runtime.threads import share_cores

    share_cores(MPI.COMM_WORLD)
    unwatched = guard_links(MPI.COMM_WORLD)
    if unwatched and MPI.COMM_WORLD.rank == 0:
        print(
            f"note: {', '.join(unwatched)} cannot reach this host by TCP, so a lost link would "
            f"go unnoticed. With {VARIABLE}=0 it is not tried.",
            flush=True,
        )


def relaunch_if_asked(ranks: int | None) -> None:
    """Returns only if this process is already one of so many ranks."""
    launch = this_launch()
    if ranks is None or launch.size in (None, ranks):
        return
    if launch.has_company or launch.launcher is Launcher.HYDRA:
        raise InputError(
            f"-n asks for {ranks} ranks, but {launch.launcher} started {launch.size}. Drop -n."
        )
    _relaunch(ranks)


def _relaunch(ranks: int) -> NoReturn:
    mpiexec = own_mpiexec()
    if mpiexec is None:
        raise InputError("-n needs mpiexec, and none was found. Run `stillwake doctor`.")
    if sys.stdout.isatty():
        os.environ[TERMINAL_VARIABLE] = "1"
    if ranks > within_quota(len(own_cores()), 1):
        # A rank that waits must leave the core to one that works.
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    # Open MPI refuses more ranks than cores. Allowing them in a job would crowd its first node.
    if not os.environ.keys() & {"SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID"}:
        os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
    # mpiexec takes a lone colon, wherever it stands, for the start of another program.
    if ":" in sys.argv:
        raise InputError("A lone ':' cannot be passed through mpiexec. Write it as ./:")
    if "SLURM_STEP_NUM_TASKS" in os.environ:
        # mpiexec calls srun, which would wait for the cores that this very step holds.
        os.environ |= {"SLURM_OVERLAP": "1", "SLURM_MPI_TYPE": "none"}
    forget_launcher()
    command = [mpiexec, "-n", str(ranks), sys.executable, "-P", "-m", "stillwake", *sys.argv[1:]]
    if received_signal():
        raise stopped_by(received_signal())
    status = _supervise(command)
    if received_signal() and status not in (0, StoppedError.exit_status):
        # It came before the ranks could catch it.
        raise stopped_by(received_signal())
    sys.exit(status if status >= 0 else 128 - status)


def _supervise(command: list[str]) -> int:
    """Run mpiexec, and pass a signal on. In a group of its own it gets a Ctrl-C only once."""
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, process_group=0, preexec_fn=_die_with_parent
    ) as mpiexec:
        try:
            while mpiexec.poll() is None and not received_signal():
                time.sleep(0.02)
            # Open MPI passes only SIGUSR1 on. At the others it kills the ranks within a second.
            is_open_mpi = Path(command[0]).with_name("ompi_info").exists()
            number = signal.SIGUSR1 if is_open_mpi else received_signal()
            # mpiexec drops a signal that comes before its ranks do, so it is reminded.
            while mpiexec.poll() is None:
                mpiexec.send_signal(number)
                with suppress(subprocess.TimeoutExpired):
                    mpiexec.wait(_SECONDS_BETWEEN_SIGNALS)
                # A second SIGINT would kill the ranks, and cost their checkpoint.
                number = signal.SIGUSR1
            return mpiexec.returncode
        finally:
            mpiexec.kill()


def _die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def report_failure(error: BaseException) -> int:
    """Print it once and return the exit status, or abort all ranks if only some have the error."""
    launch = this_launch()
    if launch.has_company:
        # The others may be waiting in MPI_Init, and mpiexec lets them if this rank just exits.
        try:
            start_mpi()
        except InputError:
            pass  # every rank refuses the launcher
        except Exception:
            print_error(error, launch.rank)
            os.kill(os.getpid(), signal.SIGKILL)  # which mpiexec does answer
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        from stillwake.core.runtime.error_agreement import require_everywhere

        require_everywhere(mpi.COMM_WORLD, error)
        if mpi.COMM_WORLD.rank == 0:
            print_error(error)
    elif launch.rank == 0:
        print_error(error)
    else:
        time.sleep(1.0)  # some launchers kill rank 0, and its message, when another rank exits
    return exit_status(error)
