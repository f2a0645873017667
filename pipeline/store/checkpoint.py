"""The work that a stage has done so far, from which a stopped run goes on."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from stillwake.core.record import Record
from stillwake.core.runtime.errors import StoppedError
from stillwake.core.runtime.progress import Progress
from stillwake.store.folder import RunFolder
from stillwake.store.released import seconds_spent


class Checkpoint:
    """One of a stage's `side_records`, and the time that the work has taken over all runs.

    `stored` is what an earlier run saved under this `key`, if anything. Every method is collective.
    """

    def __init__(self, folder: RunFolder, name: str, key: str) -> None:
        self._folder = folder
        self._name = name
        self._key = key
        self.stored = folder.load(name, key)
        self._started = self._saved = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def go_on_from(self, record: Record) -> None:
        """Count the time that went into this record too."""
        self._started -= seconds_spent(record)

    def save(self, record: Record) -> None:
        """The time so far joins the record's first block of figures."""
        first = next(iter(record.figures), "progress")
        timed = {first: record.figures.get(first, {}) | {"seconds": self.seconds}}
        self._folder.save(self._name, self._key, Record(record.figures | timed, record.arrays))
        self._saved = time.perf_counter()

    @contextmanager
    def kept_up(
        self, state: Callable[[], Record], progress: Progress, interval: float
    ) -> Iterator[Progress]:
        """For work that can be saved at any report of its progress, but too dearly for each.

        The `state` is saved when a signal stops the block, and at the first report after each
        `interval` of seconds. Pass the work the callback that this yields.
        """

        def saving(fraction: float, detail: str) -> None:
            progress(fraction, detail)
            if self._folder.comm.bcast(time.perf_counter() - self._saved > interval):
                self.save(state())

        try:
            yield saving
        except StoppedError:
            self.save(state())
            raise
