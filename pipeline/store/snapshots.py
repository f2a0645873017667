"""`simulation.snapshots`: the flow at even times, as a series that ParaView opens."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Array, Comm, on_root, on_root_only
from stillwake.flow.stepper import Simulation
from stillwake.mesh.triangulation import Triangulation
from stillwake.simulation.experiment import Recorder
from stillwake.store.fields import nodal, nodal_pressure, write_fields, write_series
from stillwake.store.folder import checksum

INDEX = "fields/snapshots.pvd"


class Snapshots(Recorder):
    """Writes `count` snapshots a period. Only rank 0 has the `mesh`.

    Between two steps the fields are interpolated, so the times do not depend on the steps. The
    files belong to the experiment's checkpoint, which lists their checksums.
    """

    def __init__(
        self, folder: Path, mesh: Triangulation | None, flow: Simulation, period: float, count: int
    ) -> None:
        self._folder = folder
        self._mesh = mesh
        self._flow = flow
        self._count = count
        # Three digits make the times the same on any number of ranks.
        self._interval = float(f"{period / count:.3g}")
        self._sums: list[int | None] = []
        self._last: tuple[float, Array, Array] | None = None

    def __call__(self, flow: Simulation) -> None:
        """Write those that are due by the flow's time."""
        if self._last is None:
            on_root_only(flow.comm, lambda: remove_snapshots(self._folder))
        now = flow.t, flow.deviation, flow.pressure
        then, w, p = self._last or now
        self._last = now
        while (t := len(self._sums) * self._interval) <= flow.t + 1e-9 * flow.dt:
            share = (t - then) / (flow.t - then) if flow.t > then else 1.0
            self._write(t, w + share * (flow.deviation - w), p + share * (flow.pressure - p))

    def record(self) -> Record:
        """It also brings the series' index up to date."""
        files = {self._interval * n: _name(n) for n in range(len(self._sums))}
        on_root_only(self._flow.comm, lambda: write_series(self._folder / INDEX, files))
        return Record({"snapshots": {"count": self._count, "sums": self._sums}})

    def can_resume(self, checkpoint: Record) -> bool:
        same = checkpoint.figures.get("snapshots", {}).get("count") == self._count
        return same and are_whole(self._flow.comm, self._folder, checkpoint.figures)

    def resume(self, checkpoint: Record) -> None:
        flow = self._flow
        self._sums = list(checkpoint.figures["snapshots"]["sums"])
        self._last = flow.t, flow.deviation, flow.pressure
        on_root_only(flow.comm, lambda: remove_snapshots(self._folder, len(self._sums)))

    def _write(self, t: float, w: Array, p: Array) -> None:
        linear = self._flow.linear
        space = linear.domain.space
        base = self._flow.base_flow(t)
        fields = nodal(space, "velocity", base.velocity + w) | nodal(space, "deviation", w)
        fields["pressure"] = nodal_pressure(space, self._mesh, base.pressure + linear.domain.R @ p)
        path = self._folder / "fields" / _name(len(self._sums))

        def write() -> int | None:
            assert self._mesh is not None
            write_fields(path, self._mesh, fields)
            return checksum(path)

        self._sums.append(on_root(space.comm, write))


def are_whole(comm: Comm, folder: Path, figures: Mapping[str, Any]) -> bool:
    """Whether the snapshots that a record lists are there, unchanged."""
    sums = figures.get("snapshots", {}).get("sums", [])
    paths = [folder / "fields" / _name(number) for number in range(len(sums))]
    return on_root(comm, lambda: list(map(checksum, paths)) == sums)


def remove_snapshots(folder: Path, first: int = 0) -> None:
    series = folder / "fields" / "snapshots"
    for path in series.glob("*flow_*.vtu"):
        if not (number := path.stem.removeprefix("flow_")).isdecimal() or int(number) >= first:
            path.unlink()
    with suppress(OSError):
        series.rmdir()


def _name(number: int) -> str:
    return f"snapshots/flow_{number:06d}.vtu"
