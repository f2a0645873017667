"""Whether each host has the memory for what MUMPS expects of a factorisation."""

import psutil

from stillwake.core.runtime.error_agreement import known_to_all
from stillwake.core.runtime.errors import DirectSolverError
from stillwake.core.runtime.hosts import hosts_with_memory
from stillwake.core.runtime.parallel import Comm


def require_memory(comm: Comm, own_bytes: float, stated_gb: float | None) -> None:
    """Refuse before the system kills a rank."""
    memory = psutil.Process().memory_info()
    # The pages of libraries are shared among the ranks, and can be dropped.
    held = comm.allgather(memory.rss - getattr(memory, "shared", 0))
    wanted = comm.allgather(own_bytes)
    for host in hosts_with_memory(comm, stated_gb):
        more = sum(wanted[rank] for rank in host.ranks)
        needed = more + sum(held[rank] for rank in host.ranks)
        if needed > host.memory:
            error = DirectSolverError(
                f"By MUMPS's analysis, a factorisation takes {more / 1e9:.2f} GB on the host "
                f"{host.name}. With what its ranks hold, that is {needed / 1e9:.2f} GB, and "
                f"{host.memory / 1e9:.2f} GB are there. Use more hosts, fewer ranks on this one, "
                "or a coarser mesh. To try anyway, raise limits.memory_gb, or let MUMPS keep its "
                "factors in a folder with room for them: --petsc '-mat_mumps_icntl_22 1 "
                "-mat_mumps_ooc_tmpdir FOLDER'."
            )
            raise known_to_all(comm, error)
