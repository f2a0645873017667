"""One group of ranks in a sweep."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from stillwake.case.meshed_flow import MeshedFlow
from stillwake.case.settings import Case
from stillwake.control.synthesis.stability import check_gain
from stillwake.core.eigen.spectrum import leading_index, rightmost
from stillwake.core.runtime.error_agreement import all_or_none
from stillwake.core.runtime.errors import (
    InputError,
    RankError,
    StillwakeError,
    StoppedError,
    explain,
)
from stillwake.core.runtime.parallel import Comm, on_root
from stillwake.core.runtime.petsc import PETSc
from stillwake.flow.linearization import linearize
from stillwake.reporting.display import Display
from stillwake.simulation.plants import CarriedGain
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN, gain_plant
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.order import FLOW_STAGES, run_folder
from stillwake.stages.steady import STEADY
from stillwake.store.folder import Record
from stillwake.store.results import Result, SweepPoint
from stillwake.study import run_through
from stillwake.sweeps.onset import critical_reynolds
from stillwake.sweeps.points import Point

type Gain = tuple[str, CarriedGain]
"""With its fingerprint."""


class Worker:
    """Its points share a mesh, and each starts from the steady state of a neighbour."""

    def __init__(
        self, comm: Comm, path: Path, overwrite: bool, verbose: bool, skip: Sequence[str] = ()
    ) -> None:
        self._skip = skip
        self._comm, self._path, self._overwrite = comm, path, overwrite
        self._display = Display(comm, verbose, bars=False)
        self._flow: MeshedFlow | None = None
        self._last: Point | None = None
        """The point whose steady state the flow holds."""
        self._spoilt = False

    def check(self, point: Point, until: str) -> str:
        """Raises what is wrong with the point's case, and returns the key of its steady state."""
        with self._run_of(point) as run:
            run.stages_until(until, self._skip)
            run.prepare()
            return run.fingerprint(STEADY)

    def with_values(self, case: Case) -> Case:
        """With the values of its functions on the mesh of the last point."""
        return case if self._flow is None else self._flow.with_values(case)

    def run(
        self, point: Point, neighbours: Sequence[Point], until: str, gain: Gain | None
    ) -> SweepPoint:
        row: dict[str, Any] = {"settings": point.settings, "folder": point.name}
        with self._recording_failure(row):
            self._borrow_start(point, neighbours)
            with self._run_of(point) as run:
                with self._recording_failure(row):
                    run_through(run, until, self._display.about(point.name), self._skip)
                row |= _figures(run.result)
                if gain is not None and run.result and run.result.steady:
                    row["robust_margin"] = self._margin_under(run, *gain)
        if self._spoilt:
            # An unexpected error may have struck in the middle of a change to the shared flow.
            self._flow, self._last, self._spoilt = None, None, False
        shown = [f"{name} {row[name]:.4g}" for name in ("growth_rate", "margin") if name in row]
        outcome = f"FAILED: {row['error']}" if "error" in row else ", ".join(["done", *shown])
        self._display.say(f"{point.name:<11} {outcome}")
        return SweepPoint(**row)

    def design(self, point: Point) -> Gain:
        with self._run_of(point) as run:
            run.prepare()
            key = run.fingerprint(GAIN)
            # A finished gain is read without the lock, which another job may hold for hours.
            if (record := run.folder.load(GAIN.name, key)) is None:
                with run.open():
                    record = run.record(GAIN)
            return key, CarriedGain(record.arrays.get("K"))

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

    def _borrow_start(self, point: Point, neighbours: Sequence[Point]) -> None:
        """After a jump, start from the steady state that another group or job left next door."""

        def is_solved(other: Point) -> bool:
            return (self._path / other.name / "stages" / f"{STEADY.name}.npz").exists()

        at_hand = self._last in neighbours
        self._last = None if on_root(self._comm, lambda: is_solved(point)) else point
        if at_hand or self._last is None:
            return
        for other in neighbours:
            alike = _domain_settings(other) == _domain_settings(point)
            if alike and on_root(self._comm, partial(is_solved, other)):
                with suppress(InputError), self._run_of(other, quiet=True) as run:
                    run.prepare()
                    if run.folder.load(STEADY.name, run.fingerprint(STEADY)):
                        run.product(STEADY)
                        return

    def _margin_under(self, run: FlowRun, gain_key: str, gain: CarriedGain) -> float:
        with run.open():
            key = run.fingerprint(LINEARIZE) + gain_key
            record = run.folder.load("robustness", key)
            if record is None:
                closed = check_gain(gain_plant(run), gain.on(run.product(LINEARIZE)), 1)
                margin = -float(closed.eigenvalues[0].real)
                record = run.folder.save("robustness", key, Record({"robust": {"margin": margin}}))
            return record.figures["robust"]["margin"]

    @contextmanager
    def _run_of(self, point: Point, quiet: bool = False) -> Iterator[FlowRun]:
        display = Display(self._comm, False) if quiet else self._display.about(point.name)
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
    def _recording_failure(self, row: dict[str, Any]) -> Iterator[None]:
        try:
            with all_or_none(self._comm):
                yield
        except (StoppedError, RankError):
            raise
        except StillwakeError as error:
            row.setdefault("error", str(error))
        except Exception as error:
            # What PETSc's objects hold may now differ between the ranks of a group.
            if self._comm.size > 1:
                raise
            row.setdefault("error", explain(error))
            self._spoilt = True


def _domain_settings(point: Point) -> tuple:
    case = point.case
    return case.mesh, case.boundaries, case.flow.length, case.flow.speed


def _figures(result: Result | None) -> dict[str, Any]:
    row: dict[str, Any] = {}
    if result is None:
        return row
    if result.steady:
        row["drag"] = result.steady.drag
    if result.steady and result.steady.nusselt:
        row["nusselt"] = max(result.steady.nusselt.values())
    if result.spectrum and (values := result.spectrum.open_loop):
        row |= {"growth_rate": values[0].real, "frequency": values[leading_index(values)].imag}
    if result.riccati:
        row["gain_norm"] = result.riccati.gain_norm
    if result.resolvent:
        row["harmonic_gain"] = result.resolvent.gain
    if result.growth:
        row["transient_growth"] = result.growth.gain
    if closed := result.closed_loop:
        row["margin"] = -closed[0].real
    if result.simulation and result.simulation.attenuation:
        row["attenuation"] = result.simulation.attenuation
    elif result.simulation and result.simulation.verdict != "no feedback":
        row["stabilised"] = result.simulation.stabilised
    return row
