"""Small MPI helpers that keep all ranks on the same path."""

import os
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from stillwake.core.runtime.error_agreement import together as together

type Comm = MPI.Intracomm
type Array = NDArray[np.float64]
type ComplexArray = NDArray[np.complex128]
type Indices = NDArray[np.int64]


def total(comm: Comm, local: ArrayLike) -> NDArray:
    """The sum of an array over the ranks, on every rank."""
    if comm.size == 1:
        return np.asarray(local)
    summed = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def on_root_only[T](comm: Comm, action: Callable[[], T]) -> T | None:
    """Run on rank 0, which keeps the result. Its error is raised everywhere."""
    with together(comm):
        return action() if comm.rank == 0 else None


def on_root[T](comm: Comm, action: Callable[[], T]) -> T:
    """Run on rank 0 and give every rank the result."""
    return comm.bcast(on_root_only(comm, action))


def ranks_on_this_machine(comm: Comm) -> int:
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count = machine.size
    machine.Free()
    return count


def share_cores(comm: Comm) -> None:
    """Keep ranks × BLAS threads within the cores, unless the user chose a thread count."""
    ranks = ranks_on_this_machine(comm)
    if {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys():
        return
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = max(1, (allowed or 1) // ranks)
    # The variable reaches the BLAS libraries that are loaded later.
    os.environ["OPENBLAS_NUM_THREADS"] = str(threads)
    threadpool_limits(threads)
