"""A curve of optimal gains in a run folder. A run that was stopped goes on with the next point."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stillwake.case.analyses import AnalysisSettings, GrowthSettings, ResolventSettings
from stillwake.core.eigen.basics import DENSE_SIZE
from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.system import System
from stillwake.reduction.amplification.energy import Energy
from stillwake.reduction.amplification.growth import transient_optima
from stillwake.reduction.amplification.harmonic import harmonic_optima
from stillwake.reduction.amplification.optimum import Optimum
from stillwake.stages.runner import Run, Stage
from stillwake.store.checkpoint import Checkpoint
from stillwake.store.corrections import Correction
from stillwake.store.corrections.amplification import SINCE, outdated_curve
from stillwake.store.folder import Record
from stillwake.store.tables import write_columns

REGIONS = ("forcing", "response")


class Analysis(NamedTuple):
    """`key` lists its values in a case, and `column` in its table. The gain is the ratio of
    energies to the `power`. `fields` names an optimum's source and its response.
    """

    name: str
    key: str
    column: str
    power: float
    fields: tuple[str, str]
    settings: type[AnalysisSettings]
    optima: Callable[[System, Sequence[float], Energy, Energy, float, Progress], Generator[Optimum]]

    @property
    def table(self) -> str:
        return f"{self.name}.csv"

    @property
    def checkpoint(self) -> str:
        return f"{self.name}-checkpoint"


HARMONIC = Analysis("resolvent", "omega", "omega", 0.5, REGIONS, ResolventSettings, harmonic_optima)
TRANSIENT = Analysis(
    "growth", "times", "t", 1.0, ("initial", "final"), GrowthSettings, transient_optima
)


@dataclass
class Curve:
    """The gains of a flow's system or a user's, in `rows` (value, gain, residual)."""

    run: Run
    stage: Stage
    analysis: Analysis
    settings: AnalysisSettings
    forcing: Energy
    response: Energy
    rows: NDArray = field(init=False)
    seconds: float = field(init=False)

    def trace(self, progress: Progress) -> NDArray:
        """Saves each point as it is found. Returns this rank's rows of the peak's two fields."""
        run, count, states = self.run, len(self.settings.values), self.forcing.system.velocity
        checkpoint = Checkpoint(run.folder, self.analysis.checkpoint, run.fingerprint(self.stage))
        checkpoint.go_on_from(saved := checkpoint.stored or Record())
        self.rows = run.comm.bcast(saved.arrays.get("rows", np.zeros((0, 3))))
        arrays = {name: array for name, array in saved.arrays.items() if name == "fields"}
        waiting = sorted(set(self.settings.values) - set(self.rows[:, 0]))
        if kept := len(self.rows):
            run.monitor.say(f"{self.stage.name:<11} goes on after {kept} of {count} values")

        def overall(fraction: float, detail: str) -> None:
            progress((kept + fraction * len(waiting)) / count, detail)

        with closing(self._optima(waiting, overall)) as optima:
            for found in optima:
                row = [found.value, found.ratio**self.analysis.power, found.residual]
                self.rows = np.array(sorted([*self.rows.tolist(), row]))
                if self.peak[0] == found.value:
                    both = np.column_stack([found.source, found.response])
                    arrays["fields"] = states.gather(both)
                checkpoint.save(Record(arrays=arrays | {"rows": self.rows}))
        self.seconds = run.comm.bcast(checkpoint.seconds)
        return states.scatter(arrays.get("fields"))

    @property
    def peak(self) -> list[float]:
        return self.rows[self.rows[:, 1].argmax()].tolist()

    def record(self, regions: dict[str, str | None], more: Record | None = None) -> Record:
        """Writes the table. The `regions` are in words, as the summary gives them."""
        run, analysis, more = self.run, self.analysis, more or Record()
        path, names = run.folder.path / analysis.table, [analysis.column, "gain", "residual"]
        on_root_only(run.comm, lambda: write_columns(path, names, self.rows))
        run.folder.discard(analysis.checkpoint)
        values, _, residuals = self.rows.T
        value, gain, _ = self.peak
        loop = "open" if self.forcing.system.loop is None else "closed"
        peak = {analysis.column: value, "gain": gain, "residual": float(residuals.max())}
        figures = peak | regions | {"loop": loop, "seconds": self.seconds}
        record = Record(more.figures | {analysis.name: figures}, more.arrays | {"rows": self.rows})
        if len(values) > 2 and value and value in (values[0], values[-1]):
            return record.with_warnings(
                f"The largest gain of {analysis.table} lies at the end of its range, so a larger "
                f"one may lie beyond {analysis.column} = {value:g}. Widen --{analysis.key}."
            )
        return record

    def corrections(self) -> list[Correction]:
        """Of an earlier release's curve, unless some of its points come out the same today."""

        def gains_at(values: list[float]) -> Iterator[tuple[float, float]]:
            for found in self._optima(values, silent):
                yield found.value, found.ratio**self.analysis.power

        run, found = self.run, []
        count = 50 if self.forcing.system.velocity.size <= DENSE_SIZE else 2
        for name in (self.analysis.name, self.analysis.checkpoint):
            if record := run.folder.load(name, run.fingerprint(self.stage), before=SINCE):
                rows = run.comm.bcast(record.arrays.get("rows"))
                found += outdated_curve(name, rows, count, self.settings.tolerance, gains_at)
        return found

    def _optima(self, values: list[float], progress: Progress) -> Generator[Optimum]:
        energies, tolerance = (self.forcing, self.response), self.settings.tolerance
        return self.analysis.optima(self.forcing.system, values, *energies, tolerance, progress)
