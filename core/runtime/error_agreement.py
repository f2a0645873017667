"""How a rank with an error learns, within a deadline, whether the others have it too.

If they do, the error travels on as it would on one rank. If not, they are inside collective calls
that this rank will never join, and all that is left is to name the cause and abort the job.
"""

import sys
import time
import traceback
import zlib
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

from mpi4py import MPI

from stillwake.core.runtime.errors import RankError, StillwakeError, exit_status, explain
from stillwake.core.runtime.exit_message import print_error

# Ranks that meet one error do so within a moment, but a busy host may lag by seconds.
SECONDS_FOR_OTHER_RANKS = 10.0

# A rank answers with one of these, or with a larger number that tells its error from others.
_BLOCK_DONE = 0
_BLOCK_FAILED = 1
_RANKS_WITH_IT = "_stillwake_ranks"


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on all ranks the error that any rank meets in a block of purely local work."""
    if comm.size == 1:
        yield
        return
    own: Exception | None = None
    try:
        yield
    except Exception as error:
        own = error
    answers = _compare_answers(comm, _BLOCK_DONE if own is None else _BLOCK_FAILED, own)
    if answers == {_BLOCK_DONE}:
        return
    if max(answers) > _BLOCK_FAILED:
        # A rank is leaving from somewhere else. It has the first word.
        time.sleep(SECONDS_FOR_OTHER_RANKS / 2)
        abort(own or RankError("Another rank failed."))
    if own is not None and not isinstance(own, StillwakeError):
        # All ranks must raise the same class, or they would run different handlers.
        cause = own
        own = RankError(f"Rank {MPI.COMM_WORLD.rank} failed: {explain(cause)}")
        own.__cause__ = cause
    raise_first(comm, own)


def raise_first(comm: MPI.Intracomm, own: StillwakeError | None) -> None:
    """Wait for all ranks. If any brings an error, all raise that of the lowest such rank."""
    for rank, error in enumerate(comm.allgather(own)):
        if error is not None:
            raise known_to_all(comm, own if own and rank == comm.rank else error)


def known_to_all[E: BaseException](comm: MPI.Intracomm, error: E) -> E:
    """Mark an error that every rank has, so that the ranks need not compare it."""
    vars(error)[_RANKS_WITH_IT] = comm.size
    return error


def require_everywhere(comm: MPI.Intracomm, error: BaseException) -> None:
    """Return if all ranks have met this error at the same place. Otherwise abort the job."""
    if vars(error).get(_RANKS_WITH_IT, 1) >= comm.size:
        return
    answer = _identity(error)
    if _compare_answers(comm, answer, error) != {answer}:
        abort(error)
    known_to_all(comm, error)


@contextmanager
def all_or_none(comm: MPI.Intracomm) -> Iterator[None]:
    """An error gets out of the block on all ranks, or ends them all."""
    try:
        yield
    except BaseException as error:
        require_everywhere(comm, error)
        raise


def abort(error: BaseException) -> NoReturn:
    try:
        print_error(error, MPI.COMM_WORLD.rank)
        sys.stdout.flush()
        time.sleep(0.5)  # lets the launcher pass the message on
    finally:
        MPI.COMM_WORLD.Abort(exit_status(error))


def is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith("stillwake.")


def _identity(error: BaseException) -> int:
    places = [
        (frame.f_globals["__name__"], line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_ours(frame)
    ]
    return _BLOCK_FAILED + 1 + zlib.crc32(f"{type(error).__name__} {places[-1:]}".encode())


def _compare_answers(comm: MPI.Intracomm, answer: int, error: BaseException | None) -> set[int]:
    """The least and the largest answer. Only a rank without an error waits for as long as it takes.

    A nonblocking collective never matches a blocking one, in which the others may be.
    """
    bounds = array("q", [answer, -answer])
    request = comm.Iallreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    deadline = time.monotonic() + SECONDS_FOR_OTHER_RANKS
    while error is not None and not request.Test():
        if time.monotonic() > deadline:
            abort(error)
        time.sleep(0.002)
    request.Wait()
    return {bounds[0], -bounds[1]}
