"""Groups of ranks that work side by side, each at its own pace."""

from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

from stillwake.core.runtime.error_agreement import all_or_none, raise_first
from stillwake.core.runtime.errors import InputError, RankError, StillwakeError, StoppedError
from stillwake.core.runtime.parallel import Comm, on_root, on_root_only
from stillwake.sweeps.queue import PointQueue, fresh_claims


class Groups:
    """Every method is collective over all groups. `team` is this rank's own."""

    def __init__(self, comm: Comm, size: int) -> None:
        if size < 1 or comm.size % size:
            raise InputError(f"{comm.size} ranks do not split into groups of {size}. Change one.")
        self._comm, self._number, self.count = comm, comm.rank // size, comm.size // size
        self.team = MPI.Intracomm(comm.Split(self._number))

    def to_first_ranks[T](self, own: T) -> T:
        """Each group's first rank gets the value of rank 0, and the others keep their own."""
        peers = self._comm.Split(self.team.rank)
        value = peers.bcast(own) if self.team.rank == 0 else own
        peers.Free()
        return value

    def each[T](self, action: Callable[[], T]) -> list[T]:
        """The result of each group's first rank.

        A group that is stopped waits for the others, which may have a checkpoint to write.
        """
        results, failure = [], None
        try:
            with all_or_none(self.team):
                results = [action()]
        except RankError:
            raise
        except StillwakeError as error:
            failure = error
        raise_first(self._comm, failure)
        gathered = self._comm.allgather(results if self.team.rank == 0 else [])
        return [result for results in gathered for result in results]

    def first[T](self, action: Callable[[], T]) -> tuple[T | None, list[str]]:
        """One group's result, or else its error in words."""
        return self.each(lambda: self.attempt(action) if self._number == 0 else (None, []))[0]

    def attempt[T](self, action: Callable[[], T]) -> tuple[T | None, list[str]]:
        """The result, or else the error in words. It is collective within the team alone."""
        try:
            with all_or_none(self.team):
                return action(), []
        except (StoppedError, RankError):
            raise
        except StillwakeError as error:
            return None, [str(error)]

    def hand_out[Item, T](
        self, items: Sequence[Item], action: Callable[[Item], T], scratch: Path
    ) -> list[T]:
        """Each item's result. A group takes another item when it has finished one."""

        def work() -> dict[int, T]:
            done = {}
            try:
                while (index := on_root(self.team, queue.take)) is not None:
                    done[index] = action(items[index])
            except StoppedError:
                on_root_only(self.team, queue.close)
                raise
            return done

        with fresh_claims(self._comm, scratch) as claims:
            queue = PointQueue(claims, len(items), self._number, self.count)
            done = {index: result for group in self.each(work) for index, result in group.items()}
        return [done[index] for index in range(len(items))]
