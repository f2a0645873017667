"""Before a sweep's points are run: their shedding, each from its neighbours' limit cycles.

Which point starts from which depends on the points and the number of groups alone. It never
depends on which group is the quicker, or on where a sweep was stopped.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from stillwake.case.settings import Case
from stillwake.simulation.continuation import MOST_CYCLES, Continuation, Cycle
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.capture import CAPTURE
from stillwake.stages.nonlinear.closed_loop import CHECKPOINT, waits_for_shedding
from stillwake.stages.nonlinear.free_flow import limit_cycle
from stillwake.stages.nonlinear.from_case import is_noise_driven
from stillwake.stages.nonlinear.shedding import SHEDDING
from stillwake.stages.nonlinear.simulate import SIMULATE
from stillwake.stages.nonlinear.trial import TRIAL
from stillwake.stages.order import REPORT
from stillwake.stages.spectrum import SPECTRUM
from stillwake.sweeps.points import Point, equations_of
from stillwake.sweeps.worker import Worker

_AFTER_SHEDDING = (TRIAL, CAPTURE, SIMULATE)


class Stretch(NamedTuple):
    """Points whose free flows differ in one key alone, which rises along them."""

    key: str
    points: list[Point]


def stretches(
    points: Sequence[Point], mine: Sequence[Point], until: str, groups: int
) -> list[Stretch]:
    """Of the points that are `mine`, with one for each free flow, cut so that all groups have one.

    A free flow that another job has too starts from the base flow, as either may get to it first.
    """
    may_shed = until in (SHEDDING.name, *(stage.name for stage in _AFTER_SHEDDING), REPORT)
    if not may_shed or (key := _continued_key(points)) is None:
        return []
    names = {point.name for point in mine}
    # A mode with a wavenumber has no nonlinear flow.
    points, mine = ([p for p in some if not p.case.flow.wavenumber] for some in (points, mine))
    met = [_free_flow(point.case) for point in points if point.name not in names]
    lines: dict[str, list[Point]] = {}
    for point in mine:
        case = point.case
        if case.simulation.continuation and waits_for_shedding(case):
            if _free_flow(case) not in met:
                lines.setdefault(_beside(point, key), []).append(point)
            met.append(_free_flow(case))
    found = []
    for line in lines.values():
        line.sort(key=lambda point: point.settings[key])
        cuts = np.linspace(0, len(line), math.ceil(groups / len(lines)) + 1).astype(int)
        found += [Stretch(key, line[first:last]) for first, last in pairwise(cuts)]
    return [stretch for stretch in found if len(stretch.points) > 1]


def _continued_key(points: Sequence[Point]) -> str | None:
    """The Reynolds number if it is swept, or else the first number that changes the equations."""
    for key in points[0].settings:
        if not all(isinstance(point.settings[key], Real) for point in points):
            continue
        line = [point for point in points if _beside(point, key) == _beside(points[0], key)]
        if len(line) > 1 and key == "reynolds":
            return key
        if equations_of(line[-1].case) != equations_of(line[0].case):
            return key
    return None


def _beside(point: Point, key: str) -> str:
    """The other swept settings. Unless the Reynolds number is the key, it follows from them."""
    return repr([value for name, value in point.settings.items() if name not in (key, "reynolds")])


def _free_flow(case: Case) -> list[Any]:
    """What the shedding's fingerprint is made of. That itself is known only on the mesh."""
    control, timing = case.control, case.simulation
    samples = case.forcing or control.reads_sensors or (control.file and control.feedback != "none")
    steps = timing.dt, timing.disturbance, control.sample_time if samples else None
    devices = case.actuators, case.sensors, case.disturbances
    return [case.reynolds, steps, case.mesh, equations_of(case), devices]


def shed_along(worker: Worker, stretch: Stretch, until: str) -> None:
    """From the more unstable end, where a start from the base flow is quickest, and from which
    shedding can be followed below its onset. A point that fails here is left to its own run.
    """
    growth: dict[str, float] = {}
    for index, point in enumerate(stretch.points):
        with worker.recording_failure({}):
            worker.borrow_start(point, stretch.points[:index][-1:])
            with worker.run_of(point) as run:
                chosen = run.stages_until(until, worker.skip)
                if until == SHEDDING.name or set(chosen) & set(_AFTER_SHEDDING):
                    with run.open(chosen):
                        growth[point.name] = run.product(SPECTRUM).eigenvalues[0].real
    points = [point for point in stretch.points if point.name in growth]
    if points and growth[points[-1].name] > growth[points[0].name]:
        points.reverse()
    cycles: list[Cycle] = []
    for point in points:
        line, cycles = Continuation(point.settings[stretch.key], cycles), []
        if line.cycles or growth[point.name] >= 0:
            with worker.recording_failure({}), worker.run_of(point) as run, run.open():
                cycles = _shed(run, point.name, line)


def _shed(run: FlowRun, name: str, line: Continuation) -> list[Cycle]:
    """Returns the cycles for the next point. They come from the record, as on resuming."""
    is_past_it = run.folder.has(CHECKPOINT) and not run.folder.has(SHEDDING.name)
    if is_past_it or is_noise_driven(run):
        return []
    # Inner walls that move change the number of nodes.
    rows = run.comm.bcast(line.cycles and len(line.cycles[0].section))
    cycles = line.cycles if rows == run.flow.domain.space.unknowns.size else []
    run.continuation = Continuation(line.place, cycles)
    shedding = run.product(SHEDDING)
    if limit_cycle(shedding.history, shedding.scales) is None:
        return []
    arrays, figures = shedding.record.arrays, shedding.record.figures
    is_in_phase = run.comm.bcast("section" in arrays)
    section = np.zeros((0, 2))
    if run.comm.rank == 0:
        before, now = arrays["fields"].T
        section = arrays["section"] if is_in_phase else np.column_stack([now, now - before])
    if not (is_in_phase and cycles and figures["continuation"]["neighbour"] == cycles[0].name):
        cycles = []
    own = Cycle(name, line.place, shedding.scales.growth, shedding.scales.period, section)
    return [own, *cycles][:MOST_CYCLES]
