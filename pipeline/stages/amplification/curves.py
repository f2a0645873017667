"""A curve of optimal gains in a run folder. A run that was stopped goes on with the next point."""

import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stillwake.case.analyses import AnalysisSettings
from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.core.system import System
from stillwake.reduction.amplification.energy import Energy
from stillwake.reduction.amplification.growth import transient_optima
from stillwake.reduction.amplification.harmonic import harmonic_optima
from stillwake.reduction.amplification.optimum import Optimum
from stillwake.stages.runner import Run, Stage
from stillwake.store.folder import Record
from stillwake.store.tables import write_columns


class Analysis(NamedTuple):
    """`key` lists its values in a case, and `column` in its table. The gain is the ratio of
    energies to the `power`. `fields` names an optimum's source and its response.
    """

    name: str
    key: str
    column: str
    power: float
    fields: tuple[str, str]
    optima: Callable[[System, Sequence[float], Energy, Energy, float, Progress], Generator[Optimum]]

    @property
    def table(self) -> str:
        return f"{self.name}.csv"

    @property
    def checkpoint(self) -> str:
        return f"{self.name}-checkpoint"


HARMONIC = Analysis("resolvent", "omega", "omega", 0.5, ("forcing", "response"), harmonic_optima)
TRANSIENT = Analysis("growth", "times", "t", 1.0, ("initial", "final"), transient_optima)


class Curve(NamedTuple):
    """Rows (value, gain, residual), and this rank's rows of the two fields at the largest gain."""

    rows: NDArray
    fields: NDArray
    seconds: float


def traced_curve(
    run: Run,
    stage: Stage,
    analysis: Analysis,
    settings: AnalysisSettings,
    energies: tuple[Energy, Energy],
    progress: Progress,
) -> Curve:
    """Each point is saved as it is found."""
    system, key = energies[0].system, run.fingerprint(stage)
    saved = run.folder.load(analysis.checkpoint, key)
    arrays = dict(saved.arrays) if saved else {}
    rows = run.comm.bcast(arrays.get("rows", np.zeros((0, 3))))
    started = time.perf_counter() - float(arrays.get("seconds", 0.0))
    waiting = sorted(set(settings.values) - set(rows[:, 0]))
    if kept := len(rows):
        run.monitor.say(f"{stage.name:<11} goes on after {kept} of {len(settings.values)} values")

    def overall(fraction: float, detail: str) -> None:
        progress((kept + fraction * len(waiting)) / len(settings.values), detail)

    found = analysis.optima(system, waiting, *energies, settings.tolerance, overall)
    with closing(found):
        for optimum in found:
            gain = optimum.ratio**analysis.power
            rows = np.vstack([rows, [optimum.value, gain, optimum.residual]])
            rows = rows[np.argsort(rows[:, 0])]
            if _peak(rows)[0] == optimum.value:
                fields = np.column_stack([optimum.source, optimum.response])
                arrays["fields"] = system.velocity.gather(fields)
            arrays |= {"rows": rows, "seconds": np.array(time.perf_counter() - started)}
            run.folder.save(analysis.checkpoint, key, Record(arrays=arrays))
    seconds = run.comm.bcast(time.perf_counter() - started)
    return Curve(rows, system.velocity.scatter(arrays.get("fields")), seconds)


def curve_record(
    run: Run,
    analysis: Analysis,
    curve: Curve,
    about: dict[str, Any],
    arrays: dict[str, NDArray],
    blocks: dict[str, Any],
) -> Record:
    """Writes the table. `about` has the loop and the regions, as the summary gives them.

    `blocks` are further ones for the summary.
    """
    path, names = run.folder.path / analysis.table, [analysis.column, "gain", "residual"]
    on_root_only(run.comm, lambda: write_columns(path, names, curve.rows))
    run.folder.discard(analysis.checkpoint)
    values, _, residuals = curve.rows.T
    value, gain, _ = _peak(curve.rows).tolist()
    figures = {analysis.column: value, "gain": gain, "residual": float(residuals.max())}
    warnings = list(blocks.get("warnings", []))
    if len(values) > 2 and value and value in (values[0], values[-1]):
        warnings.append(
            f"The largest gain of {analysis.table} lies at the end of its range, so a larger one "
            f"may lie beyond {analysis.column} = {value:g}. Widen --{analysis.key}."
        )
    figures |= about | {"seconds": curve.seconds}
    blocks = blocks | {analysis.name: figures, "warnings": warnings}
    return Record(blocks, arrays | {"rows": curve.rows})


def _peak(rows: NDArray) -> NDArray:
    return rows[rows[:, 1].argmax()]
