"""The place stage: chooses where the actuators and sensors go, and writes placed.toml."""

import json
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from stillwake.case.settings import Case
from stillwake.case.weights import design_options
from stillwake.control.placement.assessment import assess
from stillwake.control.placement.scores import UNSTABLE, Layout, Score
from stillwake.control.placement.search import SLACK, Search, cost_over_margin
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.progress import Progress, part_of
from stillwake.flow.devices.thermal import Heater, HeatFlux, Thermometer
from stillwake.flow.linearization import linearize
from stillwake.simulation.placement.problem import Problem
from stillwake.simulation.placement.rules import PlacementSettings, Region, Request
from stillwake.simulation.plants import plant_of
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.runner import Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.stages.steady import STEADY
from stillwake.store.case_files import store_case
from stillwake.store.checkpoint import Checkpoint
from stillwake.store.fields import device_points
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import Record
from stillwake.store.released import spelled_out
from stillwake.store.results import LoopFigures

_CHECKPOINT = "place_checkpoint"
# Other places for the sensors are named if their cost over their margin is so many times less.
_CLEARLY_BETTER = 1.25
_HEADING = "# Written by `stillwake place`, which writes it again if it changes. Edit a copy.\n"


class PlaceStage(Stage[FlowRun, None]):
    name = "place"
    files = ("placed.toml",)
    side_records = (_CHECKPOINT,)
    on_demand = solves_response = True

    def prepare(self, run: FlowRun) -> None:
        for table in ("allow", "forbid"):
            for number, region in enumerate(getattr(run.case.placement, table), 1):
                try:
                    if region.boundary is not None:
                        run.flow.domain.wall(region.boundary)
                except InputError as error:
                    raise InputError(f"placement.{table}.{number}: {error}") from None

    def require_possible(self, run: FlowRun) -> None:
        if run.case.control.set_points:
            raise InputError(
                "The place stage moves the sensors, so those of control.set_points would read "
                "something else. Drop that key, and add it to placed.toml."
            )
        devices = *run.case.actuators, *run.case.sensors
        thermal = all(isinstance(each, Heater | Thermometer | HeatFlux) for each in devices)
        if run.case.is_instrumented and thermal:
            raise InputError(
                "The place stage moves neither heaters nor temperature and heat-flux sensors, and "
                "the case has no other devices. Compare their places by a sweep, such as over "
                "sensors.1.at."
            )

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [SPECTRUM]

    def fingerprint(self, run: FlowRun) -> str:
        # All of the case goes into placed.toml.
        return fingerprint(run.fingerprint(GAIN), spelled_out(run.case))

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        checkpoint = Checkpoint(run.folder, _CHECKPOINT, run.fingerprint(self))
        case = run.case
        warnings = []
        progress(0.0, "sites")
        problem = _problem(run, case.placement)
        before = None
        if not case.weighed:
            run.monitor.say("note: the case weighs nothing, so objectives were put into the wake.")
        if case.is_instrumented:
            try:
                before = _assessed(run, case, part_of(progress, 0.05, "the given places"))
            except ComputationError as error:
                warnings.append(f"The given places have no figures to compare with. {error}")
        first = _case_at(case, problem, problem.start)
        sites = problem.sites(design_options(first), run.flow.instruments(first).lags)
        known = _known_scores(run, checkpoint)

        def state() -> Record:
            return Record({"search": {"scores": list(known.items())}})

        interval = case.simulation.checkpoint_seconds
        # The search's matrices are so small that more BLAS threads only spin.
        with checkpoint.kept_up(state, progress, interval) as saving, threadpool_limits(1):
            search = Search(sites, problem.families, problem.start, saving, known)
            picks = search.picks(Score(before.h2_cost, before.disk_margin) if before else None)
        checkpoint.save(state())
        chosen = picks[case.placement.aim]
        if search.scores[chosen] == UNSTABLE:
            raise ComputationError(
                "No places were found from which the flow can be stabilised. Ask for more "
                "actuators or sensors, or allow them more room."
            )
        placed = _case_at(case, problem, chosen)
        after = _assessed(run, placed, part_of(progress, 0.85, "the chosen places"))
        warnings += _shortcomings(case, before, after)
        placed = _runnable(run, placed, after)
        store_case(run.folder, run.flow.with_values(placed), "placed.toml", _HEADING)
        figures = {
            "aim": case.placement.aim,
            "before": before and before.model_dump(),
            "after": after.model_dump(),
            "layouts": len(search.scores),
            "seconds": checkpoint.seconds,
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


def advice_on_sensors(run: FlowRun, progress: Progress) -> str:
    """In words: where the case's sensors would serve its actuators better, in the linear loop."""
    case = run.case
    rules = PlacementSettings(allow=_on_sensors(case, "allow"), forbid=_on_sensors(case, "forbid"))
    try:
        problem = _problem(run, rules)
        sites = problem.sites(design_options(case), run.instruments.lags)
        given = problem.catalogue.given
        with threadpool_limits(1):
            search = Search(sites, problem.families, given, part_of(progress, 1.0, "other places"))
            chosen = search.move_sensors(cost_over_margin)
    except (ComputationError, InputError) as error:
        return f"No other places for the sensors could be compared. {error}"
    before, after = search.scores[given], search.scores[chosen]
    if not cost_over_margin(after) < cost_over_margin(before) - math.log(_CLEARLY_BETTER):
        return (
            "On a linear model of the base flow, no clearly better places were found for the "
            "sensors. `stillwake place` moves the actuators too."
        )
    moved = zip(case.sensors, problem.catalogue.sensors_at(chosen.sensors), strict=True)
    places = [
        f"sensors.{number}.{key} = {json.dumps(value)}"
        for number, (old, new) in enumerate(moved, 1)
        for key, value in new
        if value != getattr(old, key)
    ]
    return (
        f"On a linear model of the base flow, {', '.join(places)} would take the LQG loop's cost "
        f"from {before.cost:.3g} to {after.cost:.3g}, and its disk margin from {before.margin:.2g} "
        f"to {after.margin:.2g}. These places have not been tried in the shedding."
    )


def _on_sensors(case: Case, table: str) -> tuple[Region, ...]:
    regions = (each for each in getattr(case.placement, table) if each.devices != "actuators")
    return tuple(each.model_copy(update={"devices": "sensors"}) for each in regions)


def _problem(run: FlowRun, rules: PlacementSettings) -> Problem:
    case = run.case
    request = Request(rules, case.actuators, case.sensors, case.weighed, case.force_length)
    return Problem(request, run.flow.mesh, run.product(LINEARIZE), run.product(SPECTRUM))


def _known_scores(run: FlowRun, checkpoint: Checkpoint) -> dict[Layout, Score]:
    """Those of the search that an earlier run began."""
    if checkpoint.stored is None:
        return {}
    checkpoint.go_on_from(checkpoint.stored)
    pairs = checkpoint.stored.figures["search"]["scores"]
    run.monitor.say(f"{PLACE.name:<11} goes on after {len(pairs)} layouts")
    return {Layout(*map(tuple, layout)): Score(*score) for layout, score in pairs}


def _assessed(run: FlowRun, case: Case, progress: Progress) -> LoopFigures:
    flow = run.flow
    with closing(linearize(flow.domain, flow.instruments(case), run.product(STEADY))) as linear:
        plant = replace(plant_of(linear), has_objectives=case.weighed != case.sensors)
        return LoopFigures.model_validate(assess(plant, design_options(case), progress))


def _case_at(case: Case, problem: Problem, layout: Layout) -> Case:
    """With its devices at these sites, and with the outputs that it weighed before."""
    actuators = problem.catalogue.actuators_at(layout.actuators)
    sensors = problem.catalogue.sensors_at(layout.sensors)
    changes = {}
    for key, count in (("input_weight", len(actuators)), ("sensor_weight", len(sensors))):
        if isinstance(weights := getattr(case.control, key), tuple):
            # A further device has the weight of the last.
            changes[f"control.{key}"] = (weights + weights[-1:] * count)[:count]
    return case.updated(
        changes, actuators=actuators, sensors=sensors, objectives=problem.objectives
    )


def _shortcomings(case: Case, before: LoopFigures | None, after: LoopFigures) -> list[str]:
    if before is None:
        return []
    aim, found = case.placement.aim, []
    if aim != "margin" and after.h2_cost > SLACK * before.h2_cost:
        found.append("cost more than the given ones")
    if aim != "cost" and SLACK * after.disk_margin < before.disk_margin:
        found.append("have less margin than the given ones")
    text = f"The chosen places {' and '.join(found)}. Allow more room, or more devices."
    return [text] if found else []


def _runnable(run: FlowRun, placed: Case, after: LoopFigures) -> Case:
    """With the feedback that the places were chosen for. Its own name keeps the folders apart."""
    control = placed.control
    wanted = {"feedback": "output", "file": None, "gain_file": None, "schedule": None}
    if (control.order or control.max_order) < after.order:
        wanted |= {"order": None, "max_order": after.order + 10}  # type: ignore[dict-item]
    changes = {f"control.{k}": value for k, value in wanted.items() if getattr(control, k) != value}
    for key, value in changes.items():
        run.monitor.say(f"note: placed.toml has {key} = {value or 'none'}, to suit the places.")
    return placed.updated(changes, name=f"{placed.name}-placed", placement=PlacementSettings())
