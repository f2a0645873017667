"""The hosts on which the ranks run, and their memory."""

from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import psutil

from stillwake.core.runtime.control_groups import memory_limit


class Host(NamedTuple):
    """`memory` is in bytes: the machine's, or fewer if a job's control group says so."""

    name: str
    ranks: tuple[int, ...]
    memory: float


def hosts_of(comm: MPI.Intracomm) -> tuple[Host, ...]:
    """In the order of their first ranks. All ranks make the same call."""
    if isinstance(known := comm.Get_attr(_attribute()), tuple):
        return known
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = tuple(neighbours.allgather(comm.rank))
    neighbours.Free()
    memory = min(psutil.virtual_memory().total, memory_limit())
    own = Host(MPI.Get_processor_name(), ranks, memory) if comm.rank == ranks[0] else None
    hosts = tuple(host for host in comm.allgather(own) if host)
    comm.Set_attr(_attribute(), hosts)
    return hosts


def hosts_with_memory(comm: MPI.Intracomm, stated_gb: float | None) -> list[Host]:
    """A user may state the memory of all hosts together. Each then has its ranks' share."""
    return [
        host._replace(memory=1e9 * stated_gb * len(host.ranks) / comm.size) if stated_gb else host
        for host in hosts_of(comm)
    ]


@cache
def _attribute() -> int:
    return MPI.Comm.Create_keyval()
