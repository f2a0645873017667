"""The hosts on which the ranks run, their memory, and the folders that they share."""

import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import psutil

from stillwake.core.runtime.control_groups import memory_limit
from stillwake.core.runtime.error_agreement import known_to_all
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import kept_on, on_root

# An NFS client may remember for some seconds that a name was missing.
SECONDS_FOR_A_FILE = 5.0


class Host(NamedTuple):
    """`memory` is in bytes: the machine's, or fewer if a job's control group says so."""

    name: str
    ranks: tuple[int, ...]
    memory: float


def hosts_of(comm: MPI.Intracomm) -> tuple[Host, ...]:
    """In the order of their first ranks. All ranks make the same call."""
    return kept_on(comm, "hosts", lambda: _find_hosts(comm))


def _find_hosts(comm: MPI.Intracomm) -> tuple[Host, ...]:
    # MPI's own grouping would not do: MPICH takes each entry of a list of hosts for another.
    own = MPI.Get_processor_name(), _boot_id()
    memory = min(psutil.virtual_memory().total, memory_limit())
    machines: dict[tuple[str, str], dict[int, float]] = {}
    for rank, (machine, limit) in enumerate(comm.allgather((own, memory))):
        machines.setdefault(machine, {})[rank] = limit
    return tuple(
        Host(name, tuple(limits), max(limits.values())) for (name, _), limits in machines.items()
    )


def hosts_with_memory(comm: MPI.Intracomm, stated_gb: float | None) -> list[Host]:
    """A user may state the memory of all hosts together. Each then has its ranks' share."""
    return [
        host._replace(memory=1e9 * stated_gb * len(host.ranks) / comm.size) if stated_gb else host
        for host in hosts_of(comm)
    ]


def require_shared(comm: MPI.Intracomm, folder: Path) -> None:
    """Refuse a folder unless every host can write to a file that rank 0 makes in it."""

    def make_file() -> Path:
        try:
            return Path(stack.enter_context(tempfile.NamedTemporaryFile(dir=folder)).name)
        except OSError as error:
            raise InputError(f"Cannot write to the folder {folder}: {error.strerror}.") from None

    hosts = hosts_of(comm)
    with ExitStack() as stack:
        # Each rank goes by its own spelling of the folder, as it will when it writes.
        path = folder / on_root(comm, make_file).name
        is_first = any(host.ranks[0] == comm.rank for host in hosts)
        can_write = comm.allgather(is_first and _can_write(path))
    if strangers := ", ".join(host.name for host in hosts if not can_write[host.ranks[0]]):
        error = InputError(
            f"{strangers} cannot write to {hosts[0].name}'s files in {folder}. Put the run folder "
            "(-o) on a file system that all hosts share."
        )
        raise known_to_all(comm, error)


def _boot_id() -> str:
    """Tells apart two machines of one name."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return ""


def _can_write(path: Path) -> bool:
    deadline = time.monotonic() + SECONDS_FOR_A_FILE
    while time.monotonic() < deadline:
        try:
            path.open("r+b").close()
            return True
        except OSError:
            time.sleep(0.2)
    return False
