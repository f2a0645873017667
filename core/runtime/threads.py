"""How many threads this process may keep busy, and the pool that runs them."""

import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from itertools import pairwise

from mpi4py import MPI

from threadpoolctl import ThreadpoolController, threadpool_limits

from stillwake.core.runtime.control_groups import own_cores, within_quota
from stillwake.core.runtime.hosts import hosts_of

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def thread_count() -> int:
    """The user's choice, or that of `share_cores`. Else a lone process takes all its cores."""
    if chosen := _chosen():
        return chosen
    return within_quota(len(own_cores()), 1) if MPI.COMM_WORLD.size == 1 else 1


def share_cores(comm: MPI.Intracomm) -> None:
    """Keep ranks × threads within the cores, unless the user chose a thread count."""
    threads = _own_share(comm)
    if chosen := _chosen():
        # A count for BLAS alone would leave all cores to the OpenMP in each rank's MUMPS.
        if "OMP_NUM_THREADS" not in os.environ:
            os.environ["OMP_NUM_THREADS"] = str(chosen)
            threadpool_limits(chosen, "openmp")
        return
    # The variables reach the libraries that are loaded later.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = str(threads)
    threadpool_limits(threads)


def shared_cores(comm: MPI.Intracomm) -> AbstractContextManager:
    """`share_cores` for a while. In a script, each rank's BLAS would take all cores."""
    if MPI.COMM_WORLD.size == 1:
        return nullcontext()
    # Some of the ranks cannot tell which cores the others use.
    threads = _own_share(comm) if comm.size == MPI.COMM_WORLD.size else 1
    return nullcontext() if _chosen() else threadpool_limits(threads)


def threads_worth(work: int, share: int) -> int:
    """How many threads to use for so much work, if a smaller `share` is not worth waking one."""
    return 1 if work < 2 * share else min(work // share, thread_count())


def even_slices(count: int, parts: int) -> list[slice]:
    cuts = (count * part // parts for part in range(parts + 1))
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def in_threads[T](work: Callable[[int], T], count: int) -> list[T]:
    """work(0) … work(count − 1), side by side. That gains only outside the interpreter."""
    if count == 1:
        return [work(0)]
    others = [_pool().submit(work, thread) for thread in range(1, count)]
    try:
        first = work(0)
    finally:
        # No thread may outlive the arrays that it works on.
        wait(others)
    return [first, *(other.result() for other in others)]


def in_slices[T](work: Callable[[slice], T], count: int, threads: int) -> list[T]:
    """Like `in_threads`, for even parts of so many rows."""
    parts = even_slices(count, threads)
    return in_threads(lambda thread: work(parts[thread]), threads)


def serial_blas() -> AbstractContextManager:
    """For threads of our own that call BLAS, and between their turns.

    NumPy and SciPy each have a BLAS whose idle threads spin, and so keep ours from the cores.
    """
    return _blas_libraries().limit(limits=1)


def _own_share(comm: MPI.Intracomm) -> int:
    own = own_cores()
    everyone = comm.allgather(own)
    neighbours = next(host.ranks for host in hosts_of(comm) if comm.rank in host.ranks)
    # A launcher may have bound each rank to cores of its own.
    users = Counter(core for rank in neighbours for core in everyone[rank])
    return within_quota(round(sum(1 / users[core] for core in own), 6), len(neighbours))


def _chosen() -> int | None:
    # OpenMP allows a list, with a number for each level of nesting.
    texts = (os.environ.get(name, "").partition(",")[0].strip() for name in _VARIABLES)
    return min((int(text) for text in texts if text.isdecimal() and int(text)), default=None)


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool() -> ThreadPoolExecutor:
    # A BLAS that is built on OpenMP has a limit for each thread, which `serial_blas` cannot reach.
    return ThreadPoolExecutor(os.cpu_count(), "stillwake", threadpool_limits, (1, "openmp"))


# A forked child has the pool, but not its threads.
os.register_at_fork(after_in_child=_pool.cache_clear)
