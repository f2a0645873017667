"""`simulation.snapshots`: the flow at even times, as a series that ParaView opens."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from stillwake.core.runtime.parallel import Array, on_root, on_root_only
from stillwake.flow.stepper import Simulation
from stillwake.stages.flow_run import FlowRun
from stillwake.store.fields import nodal, nodal_pressure, write_series
from stillwake.store.folder import Record, checksum

INDEX = "fields/snapshots.pvd"


class Snapshots:
    """Between two steps the fields are interpolated, so the times do not depend on the steps.

    The files belong to the experiment's checkpoint, which lists their checksums.
    """

    def __init__(self, run: FlowRun, flow: Simulation, period: float) -> None:
        self._run, self._flow, self._count = run, flow, run.case.simulation.snapshots
        # Three digits make the times the same on any number of ranks.
        self._interval = float(f"{period / self._count:.3g}")
        self._sums: list[int | None] = []
        self._last: tuple[float, Array, Array] | None = None

    def take(self) -> None:
        """Write those that are due by the flow's time."""
        flow = self._flow
        if self._last is None:
            on_root_only(flow.comm, lambda: remove_snapshots(self._run.folder.path))
        now = flow.t, flow.deviation, flow.pressure
        (then, w, p), self._last = self._last or now, now
        while (t := len(self._sums) * self._interval) <= flow.t + 1e-9 * flow.dt:
            share = (t - then) / (flow.t - then) if flow.t > then else 1.0
            self._write(w + share * (flow.deviation - w), p + share * (flow.pressure - p))

    def record(self) -> Record:
        """What a checkpoint keeps of them. It also brings the series' index up to date."""
        files = {self._interval * n: f"{_name(n)}.vtu" for n in range(len(self._sums))}
        on_root_only(self._flow.comm, lambda: write_series(self._run.folder.path / INDEX, files))
        pressure = self._flow.linear.domain.pressure.gather(self._flow.pressure)
        figures = {"snapshots": {"count": self._count, "sums": self._sums}}
        return Record(figures, {"pressure": pressure})

    def can_go_on(self, checkpoint: Record) -> bool:
        stored = checkpoint.figures.get("snapshots", {})
        return stored.get("count") == self._count and are_whole(self._run, checkpoint.figures)

    def resume(self, checkpoint: Record) -> None:
        """After the flow has been restored."""
        flow, self._sums = self._flow, list(checkpoint.figures["snapshots"]["sums"])
        flow.pressure = flow.linear.domain.pressure.scatter(checkpoint.arrays.get("pressure"))
        self._last = flow.t, flow.deviation, flow.pressure
        on_root_only(flow.comm, lambda: remove_snapshots(self._run.folder.path, len(self._sums)))

    def _write(self, w: Array, p: Array) -> None:
        run, linear = self._run, self._flow.linear
        space, steady, name = linear.domain.space, linear.steady, _name(len(self._sums))
        fields = nodal(space, "velocity", steady.velocity + w) | nodal(space, "deviation", w)
        pressure = steady.pressure + linear.domain.R @ p
        run.write_fields(
            name, fields | {"pressure": nodal_pressure(space, run.flow.mesh, pressure)}
        )
        self._sums.append(on_root(run.comm, lambda: checksum(_path(run, len(self._sums)))))


def are_whole(run: FlowRun, figures: Mapping[str, Any]) -> bool:
    """Whether the snapshots that a record lists are there, unchanged."""
    sums = list(enumerate(figures.get("snapshots", {}).get("sums", ())))
    return on_root(run.comm, lambda: all(checksum(_path(run, n)) == known for n, known in sums))


def remove_snapshots(folder: Path, first: int = 0) -> None:
    series = folder / "fields" / "snapshots"
    for path in series.glob("*flow_*.vtu"):
        if not (number := path.stem.removeprefix("flow_")).isdecimal() or int(number) >= first:
            path.unlink()
    with suppress(OSError):
        series.rmdir()


def _name(number: int) -> str:
    return f"snapshots/flow_{number:06d}"


def _path(run: FlowRun, number: int) -> Path:
    return run.folder.path / "fields" / f"{_name(number)}.vtu"
