"""One group of ranks in a sweep."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from stillwake.case.meshed_flow import MeshedFlow
from stillwake.core.errors import StillwakeError, StoppedError
from stillwake.core.parallel import Array, Comm
from stillwake.core.petsc import PETSc
from stillwake.core.spectrum import leading_index, rightmost
from stillwake.flow.linearization import linearize
from stillwake.reporting.display import Display
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.order import FLOW_STAGES, run_folder
from stillwake.stages.steady import STEADY
from stillwake.store.folder import Record
from stillwake.store.results import Result, SweepPoint
from stillwake.study import run_through
from stillwake.sweeps.onset import critical_reynolds
from stillwake.sweeps.points import Point

type Gain = tuple[str, Array | None]
"""A gain's key, and the whole of K on at least the group's rank 0."""


class Worker:
    """Its points share a mesh, and each starts from the steady state of the one before."""

    def __init__(self, comm: Comm, path: Path, overwrite: bool, verbose: bool) -> None:
        self._comm, self._path, self._overwrite = comm, path, overwrite
        self._display = Display(comm, verbose, bars=False)
        self._flow: MeshedFlow | None = None

    def check(self, point: Point, until: str) -> str:
        """Raises what is wrong with the point's case, and returns the key of its steady state."""
        with self._run_of(point) as run:
            run.stages_until(until)
            run.prepare()
            return run.fingerprint(STEADY)

    def run(self, point: Point, until: str, gain: Gain | None) -> SweepPoint:
        row: dict[str, Any] = {"settings": point.settings, "folder": point.name}
        with _recording_failure(row, self._comm), self._run_of(point) as run:
            with _recording_failure(row, self._comm):
                run_through(run, until, self._display.about(point.name))
            row |= _figures(run.result)
            if gain is not None and run.result and run.result.steady:
                row["robust_margin"] = self._margin_under(run, *gain)
        shown = [f"{name} {row[name]:.4g}" for name in ("growth_rate", "margin") if name in row]
        outcome = f"FAILED: {row['error']}" if "error" in row else ", ".join(["done", *shown])
        self._display.say(f"{point.name:<11} {outcome}")
        return SweepPoint(**row)

    def design(self, point: Point) -> Gain:
        with self._run_of(point) as run, run.open():
            return run.fingerprint(GAIN), run.record(GAIN).arrays.get("K")

    def onset(self, point: Point, rows: Sequence[SweepPoint]) -> float:
        with self._run_of(point) as run, self._display.stage("critical") as progress:
            run.prepare()
            flow = run.flow
            instruments = flow.instruments(point.case)

            def growth_rate(reynolds: float) -> float:
                steady = flow.steady_state(point.case.updated(reynolds=reynolds), progress)
                with closing(linearize(flow.domain, instruments, steady)) as linear:
                    return float(rightmost(linear.system, 1, progress=progress).eigenvalues[0].real)

            known = {
                r.settings["reynolds"]: r.growth_rate for r in rows if r.growth_rate is not None
            }
            first = point.case.reynolds
            return critical_reynolds(growth_rate, known or {first: growth_rate(first)})

    def _margin_under(self, run: FlowRun, gain_key: str, K: Array | None) -> float:
        """The lifting does not depend on the Reynolds number, so K applies as it stands."""
        with run.open():
            key = run.fingerprint(LINEARIZE) + gain_key
            record = run.folder.load("robustness", key)
            if record is None:
                system = run.product(LINEARIZE).system
                closed = system.closed_loop(system.velocity.scatter(None if K is None else K.T).T)
                margin = -float(rightmost(closed, 1).eigenvalues[0].real)
                record = run.folder.save("robustness", key, Record({"robust": {"margin": margin}}))
            return record.figures["robust"]["margin"]

    @contextmanager
    def _run_of(self, point: Point) -> Iterator[FlowRun]:
        display = self._display.about(point.name)
        folder = run_folder(self._comm, self._path / point.name, display)
        run = FlowRun(point.case, FLOW_STAGES, folder, display, self._overwrite, None, self._flow)
        try:
            yield run
        finally:
            self._flow = run.neighbour
            if self._flow is not None:
                self._flow.shared = True
            run.close()
            gc.collect()
            PETSc.garbage_cleanup(self._comm)


@contextmanager
def _recording_failure(row: dict[str, Any], comm: Comm) -> Iterator[None]:
    try:
        yield
    except StoppedError:
        raise
    except StillwakeError as error:
        row.setdefault("error", str(error))
    except Exception as error:
        # The other ranks of a group may not have met it, and would wait for ever.
        if comm.size > 1:
            raise
        row.setdefault("error", f"unexpected {error!r}")


def _figures(result: Result | None) -> dict[str, Any]:
    row: dict[str, Any] = {}
    if result is None:
        return row
    if result.steady:
        row["drag"] = result.steady.drag
    if result.spectrum and (values := result.spectrum.open_loop):
        row |= {"growth_rate": values[0].real, "frequency": values[leading_index(values)].imag}
    if result.riccati:
        row["gain_norm"] = result.riccati.gain_norm
    if closed := result.closed_loop:
        row["margin"] = -closed[0].real
    if result.simulation and result.simulation.verdict != "no feedback":
        row["stabilised"] = result.simulation.stabilised
    return row
