"""What MUMPS expects of a factorisation, and whether each host has the memory for it."""

import ctypes
from typing import NamedTuple

import psutil

from stillwake.core.runtime.error_agreement import known_to_all
from stillwake.core.runtime.errors import DirectSolverError
from stillwake.core.runtime.hosts import hosts_with_memory
from stillwake.core.runtime.parallel import Comm
from stillwake.core.runtime.petsc import PETSc

PETSC_LIBRARY_ERROR = 76
"""The code with which PETSc passes on an error of MUMPS."""


class RankEstimate(NamedTuple):
    """One rank's entries of the factors, bytes while it factors, and operations."""

    entries: int
    bytes: float
    operations: float


def analyse(factors: PETSc.Mat, matrix: PETSc.Mat) -> None:
    """The symbolic phase alone, which petsc4py does not offer. PETSc will not repeat it."""
    symbolic = ctypes.PyDLL(PETSc.__file__).MatLUFactorSymbolic
    handles = ctypes.c_void_p(factors.handle), ctypes.c_void_p(matrix.handle)
    # MUMPS finds its own order of the rows and the columns, and takes no settings here.
    if code := symbolic(*handles, None, None, None):
        if code != PETSC_LIBRARY_ERROR:
            # PETSc refused an option before MUMPS started, and would crash as it frees the factors.
            factors.incRef()
        raise PETSc.Error(code)


def last_petsc_message() -> str:
    """petsc4py adds it only to the errors of its own calls."""
    message = ctypes.c_char_p()
    ctypes.PyDLL(PETSc.__file__).PetscErrorMessage(0, None, ctypes.byref(message))
    return (message.value or b"").decode(errors="replace").strip()


def own_estimate(factors: PETSc.Mat) -> RankEstimate:
    """INFO(3), INFO(15) and RINFO(1) of MUMPS's user guide."""
    entries = factors.getMumpsInfo(3)
    # A count past 32 bits is given in millions, with a minus sign.
    entries = entries if entries >= 0 else -entries * 10**6
    return RankEstimate(entries, 1e6 * factors.getMumpsInfo(15), factors.getMumpsRinfo(1))


def require_memory(comm: Comm, factors: PETSc.Mat, stated_gb: float | None) -> None:
    """Refuse before the system kills a rank."""
    # Out of core, or under a limit of its own, MUMPS makes do with less.
    if factors.getMumpsIcntl(22) or factors.getMumpsIcntl(23):
        return
    memory = psutil.Process().memory_info()
    # The pages of libraries are shared among the ranks, and can be dropped.
    held = comm.allgather(memory.rss - getattr(memory, "shared", 0))
    wanted = comm.allgather(own_estimate(factors).bytes)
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
