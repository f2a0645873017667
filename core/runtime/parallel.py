"""Small MPI helpers that keep all ranks on the same path."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stillwake.core.runtime.error_agreement import together as together
from stillwake.core.runtime.errors import StoppedError
from stillwake.core.runtime.progress import Progress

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


def kept_on[T](comm: Comm, key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gave at the first call with this key. It lasts as long as the communicator."""
    if not isinstance(kept := comm.Get_attr(_attribute()), dict):
        comm.Set_attr(_attribute(), kept := {})
    if key not in kept:
        kept[key] = make()
    return kept[key]


@cache
def _attribute() -> int:
    return MPI.Comm.Create_keyval()


def on_root_only[T](comm: Comm, action: Callable[[], T]) -> T | None:
    """Run on rank 0, which keeps the result. Its error is raised everywhere."""
    with together(comm):
        return action() if comm.rank == 0 else None


def on_root[T](comm: Comm, action: Callable[[], T]) -> T:
    """Run on rank 0 and give every rank the result."""
    return comm.bcast(on_root_only(comm, action))


def on_root_with_progress[T](comm: Comm, work: Callable[[Progress], T], progress: Progress) -> T:
    """For long work on rank 0. All ranks repeat its reports, so a signal to any one stops it."""

    def reporting() -> T:
        try:
            return work(lambda *report: progress(*comm.bcast(report)))
        finally:
            comm.bcast(None)

    while comm.rank and (report := comm.bcast(None)):
        # Rank 0 meets this error too, and raises it on all ranks.
        with suppress(StoppedError):
            progress(*report)
    return on_root(comm, reporting)
