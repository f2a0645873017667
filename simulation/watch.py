"""What an experiment does between its steps: it shows progress, hears signals, and saves."""

import time
from collections.abc import Callable

from stillwake.core.runtime.errors import StoppedError
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import Simulation


class Watch:
    """`save` is called every so many `seconds`, and before a stop."""

    def __init__(self, progress: Progress, save: Callable[[], None], seconds: float) -> None:
        self._progress = progress
        self._save = save
        self._seconds = seconds
        self._saved = time.perf_counter()

    def look(self, flow: Simulation, done: float) -> None:
        """It is collective."""
        try:
            self._progress(done, f"t = {flow.t:.4g}, energy {flow.energy:.2e}")
        except StoppedError:
            self._save()
            raise
        if flow.comm.bcast(time.perf_counter() - self._saved > self._seconds):
            self._save()
            self._saved = time.perf_counter()
