"""The place stage: chooses where the actuators and sensors go, and writes placed.toml."""

import math
import time
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from stillwake.case.file import case_text
from stillwake.case.placement import PlacementSettings
from stillwake.case.settings import Case
from stillwake.control.placement.scores import UNSTABLE, Layout
from stillwake.control.placement.search import Search, keeping, least_cost, most_margin
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.progress import Progress
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.placing.assessment import assess
from stillwake.stages.placing.problem import Problem
from stillwake.stages.runner import Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.stages.steady import STEADY
from stillwake.store.fields import device_points
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import Record
from stillwake.store.released import spelled_out
from stillwake.store.results import LoopFigures

# The small model's margins are off by less than this factor.
_SLACK = 1.01
_HEADING = "# Written by `stillwake place`, which writes it again if it changes. Edit a copy.\n"


class PlaceStage(Stage[FlowRun, None]):
    name = "place"
    files = ("placed.toml",)
    on_demand = solves_response = True

    def prepare(self, run: FlowRun) -> None:
        for table in ("allow", "forbid"):
            for number, region in enumerate(getattr(run.case.placement, table), 1):
                try:
                    if region.boundary is not None:
                        run.flow.domain.wall(region.boundary)
                except InputError as error:
                    raise InputError(f"placement.{table}.{number}: {error}") from None

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [SPECTRUM]

    def fingerprint(self, run: FlowRun) -> str:
        # All of the case goes into placed.toml.
        return fingerprint(run.fingerprint(GAIN), spelled_out(run.case))

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        started = time.perf_counter()
        case = run.case
        base = run.product(STEADY)
        warnings = []
        progress(0.0, "sites")
        problem = Problem(case, run.flow, run.product(LINEARIZE), run.product(SPECTRUM))
        before = None
        if not case.weighed:
            run.monitor.say("note: the case weighs nothing, so objectives were put into the wake.")
        if case.is_instrumented:
            try:
                before = assess(case, run.flow, base, _named(progress, 0.05, "the given places"))
            except ComputationError as error:
                warnings.append(f"The given places have no figures to compare with. {error}")
        # The search's matrices are so small that more BLAS threads only spin.
        with threadpool_limits(1):
            search = Search(problem.sites, problem.families, problem.start, progress)
            picks = _picks(search, before)
        chosen = picks[case.placement.aim]
        if search.scores[chosen] == UNSTABLE:
            raise ComputationError(
                "No places were found from which the flow can be stabilised. Ask for more "
                "actuators or sensors, or allow them more room."
            )
        placed = problem.case_at(chosen)
        after = assess(placed, run.flow, base, _named(progress, 0.85, "the chosen places"))
        warnings += _shortcomings(case, before, after)
        placed = _runnable(run, placed, after)
        run.folder.write("placed.toml", _HEADING + case_text(placed, run.folder.path))
        figures = {
            "aim": case.placement.aim,
            "before": before and before.model_dump(),
            "after": after.model_dump(),
            "layouts": len(search.scores),
            "seconds": time.perf_counter() - started,
        }
        instruments, where = run.flow.instruments(placed), (run.flow.domain.space, run.flow.mesh)
        acting = instruments.wall + instruments.body_force
        arrays = {
            "scores": np.array([score for score in search.scores.values() if score != UNSTABLE]),
            **{f"pick_{aim}": np.array(search.scores[layout]) for aim, layout in picks.items()},
            "actuator_points": device_points(*where, acting, placed.actuators),
            "sensor_points": run.points_of(instruments, placed.sensors),
            "objective_points": run.points_of(instruments.objectives, placed.objectives),
        }
        return Record({"placement": figures, "warnings": warnings}, arrays)


PLACE = PlaceStage()


def _picks(search: Search, before: LoopFigures | None) -> dict[str, Layout]:
    """All aims are followed, so that the trade-off can be drawn."""
    search.improve(least_cost, 0.2)
    search.improve(most_margin, 0.45)
    ends = [search.scores[search.best(merit)].margin for merit in (least_cost, most_margin)]
    wanted = before.disk_margin if before else math.sqrt(ends[0] * ends[1]) or 1.0
    search.improve(keeping(_SLACK * wanted, 3.0), 0.7)
    balanced = search.best(keeping(_SLACK * wanted, 1e3))
    first = next(iter(search.scores))
    # The slack must not drive out the given places themselves.
    if before and math.isclose(search.scores[first].cost, before.h2_cost, rel_tol=_SLACK - 1):
        balanced = search.best(least_cost, [first, balanced])
    return {
        "cost": search.best(least_cost),
        "margin": search.best(most_margin),
        "balanced": balanced,
    }


def _shortcomings(case: Case, before: LoopFigures | None, after: LoopFigures) -> list[str]:
    if before is None:
        return []
    aim, found = case.placement.aim, []
    if aim != "margin" and after.h2_cost > _SLACK * before.h2_cost:
        found.append("cost more than the given ones")
    if aim != "cost" and _SLACK * after.disk_margin < before.disk_margin:
        found.append("have less margin than the given ones")
    text = f"The chosen places {' and '.join(found)}. Allow more room, or more devices."
    return [text] if found else []


def _runnable(run: FlowRun, placed: Case, after: LoopFigures) -> Case:
    """With the feedback that the places were chosen for. Its own name keeps the folders apart."""
    control = placed.control
    wanted = {"feedback": "output", "file": None, "gain_file": None}
    if (control.order or control.max_order) < after.order:
        wanted |= {"order": None, "max_order": after.order + 10}  # type: ignore[dict-item]
    changes = {f"control.{k}": value for k, value in wanted.items() if getattr(control, k) != value}
    for key, value in changes.items():
        run.monitor.say(f"note: placed.toml has {key} = {value or 'none'}, to suit the places.")
    return placed.updated(changes, name=f"{placed.name}-placed", placement=PlacementSettings())


def _named(progress: Progress, done: float, subject: str) -> Progress:
    return lambda _, detail: progress(done, f"{subject}: {detail}")
