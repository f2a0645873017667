"""One group of ranks in a sweep."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from stillwake.case.changes import plain
from stillwake.case.meshed_flow import MeshedFlow
from stillwake.case.settings import Case
from stillwake.case.weights import is_cost_weight
from stillwake.control.riccati.kept import KeptSpace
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
from stillwake.reporting.display import Display
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.order import FLOW_STAGES, run_folder
from stillwake.stages.steady import STEADY
from stillwake.store.results import SweepPoint
from stillwake.store.siblings import Siblings
from stillwake.study import run_through
from stillwake.sweeps.figures import point_figures
from stillwake.sweeps.points import Point


class Worker:
    """Its points share a mesh, and each starts from the steady state of a neighbour.

    A stage that any run folder in `path` has finished is copied from there.
    """

    def __init__(
        self, comm: Comm, path: Path, overwrite: bool, verbose: bool, skip: Sequence[str] = ()
    ) -> None:
        self.skip = skip
        self._comm, self._path, self._overwrite = comm, path, overwrite
        self.display = Display(comm, verbose, bars=False)
        self._flow: MeshedFlow | None = None
        self._last: Point | None = None
        """The point whose steady state the flow holds."""
        self._spoilt = False
        self._kept_space = KeptSpace()
        self._met: dict[str, dict[str, bool]] = {}
        """By point. A stage that this group has just done is not called one of an earlier run."""

    def check(self, point: Point, until: str) -> str:
        """Raises what is wrong with the point's case, and returns the key of its steady state."""
        with self.run_of(point) as run:
            run.stages_until(until, self.skip)
            run.prepare()
            return run.fingerprint(STEADY)

    def with_values(self, case: Case) -> Case:
        """With the values of its functions on the mesh of the last point."""
        return case if self._flow is None else self._flow.with_values(case)

    def run(
        self,
        point: Point,
        neighbours: Sequence[Point],
        until: str,
        further: Callable[[FlowRun], dict[str, Any]] | None = None,
    ) -> SweepPoint:
        """The point's row. `further` adds figures to it, if the point has a base flow."""
        row: dict[str, Any] = {"settings": point.settings, "folder": point.name}
        with self.recording_failure(row):
            self.borrow_start(point, neighbours)
            with self.run_of(point) as run:
                with self.recording_failure(row):
                    run_through(run, until, self.display.about(point.name), self.skip)
                row |= point_figures(run.result)
                if further is not None and run.result and run.result.steady:
                    row |= further(run)
        shown = [f"{name} {row[name]:.4g}" for name in ("growth_rate", "margin") if name in row]
        outcome = f"FAILED: {row['error']}" if "error" in row else ", ".join(["done", *shown])
        self.display.say(f"{point.name:<11} {outcome}")
        return SweepPoint(**row)

    def borrow_start(self, point: Point, neighbours: Sequence[Point]) -> None:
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
                with suppress(InputError), self.run_of(other, quiet=True) as run:
                    run.prepare()
                    if run.folder.load(STEADY.name, run.fingerprint(STEADY)):
                        run.product(STEADY)
                        return

    @contextmanager
    def run_of(self, point: Point, quiet: bool = False) -> Iterator[FlowRun]:
        """The point's run on the group's flow. It is neither prepared nor opened yet."""
        if self._spoilt:
            # An unexpected error may have struck in the middle of a change to the shared flow.
            self._flow, self._kept_space, self._spoilt = None, KeptSpace(), False
        display = Display(self._comm, False) if quiet else self.display.about(point.name)
        folder = run_folder(self._comm, self._path / point.name, display)
        run = FlowRun(point.case, FLOW_STAGES, folder, display, self._overwrite, None, self._flow)
        run.siblings = Siblings(self._comm, self._path, _conditions(point.case))
        # The Krylov space does not depend on a weight. It is large, so only such a sweep keeps it.
        if any(map(is_cost_weight, point.settings)):
            run.kept_space = self._kept_space
        if not quiet:
            run.met = self._met.setdefault(point.name, {})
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
    def recording_failure(self, row: dict[str, Any]) -> Iterator[None]:
        """An error that concerns one point alone goes into its row."""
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
            self._spoilt, self._last = True, None


def _conditions(case: Case) -> list:
    """A sweep over these keys compares ways to one result, so each point must go its own."""
    return [plain(case.solver), plain(case.limits), case.control.max_dimension]


def _domain_settings(point: Point) -> tuple:
    case = point.case
    return case.mesh, case.boundaries, case.flow.length, case.flow.speed
