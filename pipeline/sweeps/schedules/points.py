"""A schedule's points: the design at each, and the check of two neighbours' blend between them."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stillwake.case.settings import Case
from stillwake.control.controller import Controller
from stillwake.control.synthesis.stability import check_controller, check_gain, kept_decay
from stillwake.core.eigen.spectrum import doubts
from stillwake.core.files.storage import read_own_arrays
from stillwake.core.record import Record
from stillwake.core.runtime.error_agreement import all_or_none
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, on_root, on_root_only
from stillwake.flow.forces import base_readings
from stillwake.simulation.plants import CarriedGain, measured_plant
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.mesh import MESH
from stillwake.stages.steady import STEADY
from stillwake.store.fingerprints import file_fingerprint, fingerprint
from stillwake.store.folder import ROBUSTNESS
from stillwake.store.results import pairs
from stillwake.store.schedule_result import ScheduleCheck, ScheduleDesign
from stillwake.store.schedules import StoredSchedule, fixed_parts
from stillwake.sweeps.groups import Groups
from stillwake.sweeps.points import Point, make_points, neighbours
from stillwake.sweeps.schedules.bisection import Interval, middle
from stillwake.sweeps.worker import Worker


class SchedulePoints:
    """The run folders under `path`. Its public methods are collective over all groups."""

    def __init__(self, case: Case, keep: float, groups: Groups, worker: Worker, path: Path) -> None:
        self._case, self._keep, self._path = case, keep, path
        self._groups, self._worker = groups, worker
        self._reads_sensors = case.control.reads_sensors
        self._stage = CONTROLLER.name if self._reads_sensors else GAIN.name
        self._made_for = fixed_parts(case, self._reads_sensors)
        self._readings: dict[float, Array] = {}
        self.designs: dict[float, ScheduleDesign] = {}

    def prepare(self, reynolds: float) -> None:
        """Raises what is wrong with the case."""

        def mesh_key() -> str:
            self._worker.check(self._point(reynolds), self._stage)
            with self._worker.run_of(self._point(reynolds), quiet=True) as run:
                return run.fingerprint(MESH)

        self._made_for["mesh"] = self._groups.each(mesh_key)[0]

    def has_design(self, reynolds: float) -> bool:
        return self.designs[reynolds].error is None

    def examine(self, intervals: Sequence[Interval]) -> list[ScheduleCheck]:
        """Designs at their ends, and in the middle unless an end is known to have failed."""
        failed = {number for number in self.designs if not self.has_design(number)}
        numbers = {end for ends in intervals for end in ends}
        numbers |= {middle(*ends) for ends in intervals if failed.isdisjoint(ends)}
        known = [self._point(number) for number in sorted(numbers | self.designs.keys())]
        new = [point for point in known if point.case.reynolds not in self.designs]
        queue = self._path / "stages" / "queue-0"
        for design, reading in self._groups.hand_out(
            new, lambda point: self._design(point, neighbours(known, point)), queue
        ):
            self.designs[design.reynolds] = design
            if reading is not None:
                self._readings[design.reynolds] = reading
        return self._groups.hand_out(intervals, self._check, queue)

    def stored(self, numbers: Sequence[float]) -> StoredSchedule:
        """The schedule of these designs. For one rank."""
        records = [read_own_arrays(self._record_of(number)) for number in numbers]
        reynolds = np.array(numbers)
        if not self._reads_sensors:
            return StoredSchedule(reynolds, self._made_for, np.array([r["K"] for r in records]))
        controllers = tuple(Controller(*(record[name] for name in "ABCDW")) for record in records)
        within = sorted(number for number in self._readings if numbers[0] <= number <= numbers[-1])
        readings = np.array([[number, *self._readings[number]] for number in within])
        return StoredSchedule(reynolds, self._made_for, None, controllers, readings)

    def _point(self, reynolds: float) -> Point:
        return make_points(self._case, {"reynolds": [reynolds]})[0]

    def _record_of(self, reynolds: float) -> Path:
        return self._path / self.designs[reynolds].folder / "stages" / f"{self._stage}.npz"

    def _design(self, point: Point, beside: Sequence[Point]) -> tuple[ScheduleDesign, Array | None]:
        """With the sensors' reading of the base flow."""
        found: dict[str, Any] = {}

        def look(run: FlowRun) -> dict[str, Any]:
            assert run.result is not None
            found["closed_loop"] = run.result.closed_loop or []
            if run.result.controller:
                with run.open():
                    steady = run.product(STEADY)
                    found["reading"] = base_readings(run.flow.domain, steady, run.instruments)
                    _require_stable_observer(run.product(CONTROLLER))
            return {}

        row = self._worker.run(point, beside, self._stage, look)
        design = ScheduleDesign(
            reynolds=point.case.reynolds,
            folder=point.name,
            error=row.error,
            closed_loop=[] if row.error else found["closed_loop"],
        )
        return design, found.get("reading")

    def _check(self, ends: Interval) -> ScheduleCheck:
        low, high = ends
        reynolds = middle(low, high)
        figures: dict[str, Any]
        if failed := next(itertools.filterfalse(self.has_design, (low, high, reynolds)), None):
            figures = {"error": f"There is no design at Re {failed:g}."}
        else:
            try:
                with all_or_none(self._groups.team):
                    figures = self._blended_loop(ends, self._point(reynolds))
            except ComputationError as error:
                figures = {"error": str(error)}
        check = ScheduleCheck(low=low, high=high, reynolds=reynolds, **figures)
        if check.error:
            return check
        decay, design_decay = kept_decay(check.closed_loop, self.designs[reynolds].closed_loop)
        kept = decay / design_decay
        self._worker.display.say(f"Re {low:g} to {high:g} keeps {kept:.1%} of the decay")
        rates = {"decay": decay, "design_decay": design_decay}
        return check.model_copy(update={"holds": kept >= self._keep, "kept": kept, **rates})

    def _blended_loop(self, ends: Interval, point: Point) -> dict[str, Any]:
        """Its eigenvalues, which the point's folder keeps for as long as the two designs last."""
        with self._worker.run_of(point, quiet=True) as run, run.open():
            designs = on_root(run.comm, lambda: file_fingerprint(map(self._record_of, ends)))
            key = run.fingerprint(LINEARIZE) + fingerprint(designs, ends)
            if (record := run.folder.load(ROBUSTNESS, key)) is None:
                linear, reynolds = run.product(LINEARIZE), point.case.reynolds
                plant = measured_plant(linear, point.case.control.delay)
                with (
                    run.monitor.stage("check") as progress,
                    run.solver_choice.threading(run.comm),
                ):
                    if self._reads_sensors:
                        law = on_root(run.comm, lambda: self.stored(ends).controller_at(reynolds))
                        loop = check_controller(plant, law, progress)
                    else:
                        K = on_root_only(run.comm, lambda: self.stored(ends).gain_at(reynolds))
                        loop = check_gain(plant, CarriedGain(K).on(linear), progress=progress)
                figures = {
                    "closed_loop": pairs(loop.eigenvalues),
                    "warnings": doubts(loop, "closed"),
                }
                record = run.folder.save(ROBUSTNESS, key, Record({"blend": figures}))
            return record.figures["blend"]


def _require_stable_observer(controller: Controller) -> None:
    poles = np.linalg.eigvals(controller.A - np.asarray(controller.W) @ controller.C)
    if poles.real.max() >= 0:
        raise ComputationError(
            f"The observer of order {controller.order} is unstable, so it cannot run beside "
            "another that has most of the input. Choose another control.order."
        )
