"""Small MPI helpers that keep all ranks on the same path."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
