"""The points of a sweep."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from stillwake.case.changes import plain
from stillwake.case.file import parse_value
from stillwake.case.limits import require_within
from stillwake.case.ranges import parse_steps
from stillwake.case.settings import Case
from stillwake.core.files.held import HeldFile
from stillwake.core.runtime.errors import InputError
from stillwake.core.settings import spelling
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import file_name


class Point(NamedTuple):
    name: str
    settings: dict[str, Any]
    case: Case


def parse_values(option: str, text: str, case: Case) -> list[Any]:
    """FIRST:LAST:STEP, or values with commas between them."""
    if ":" not in text:
        listed = parse_value(f"[{text}]")
        return listed if isinstance(listed, list) else [parse_value(v) for v in text.split(",")]
    try:
        steps = parse_steps(text)
    except ValueError as error:
        raise InputError(f"{option} {error}") from None
    if steps is None:
        raise InputError(
            f"{option} {text} holds no values. Write FIRST:LAST:STEP, such as 200:500:50, or a "
            "list such as 200,300,450."
        )
    require_within(steps.size, case, "sweep_points", f"A sweep of {steps.size} points")
    return [int(value) if value.is_integer() else value for value in steps.values()]


def make_points(case: Case, over: Mapping[str, Sequence[Any]]) -> list[Point]:
    """Every combination, checked, with the Reynolds number rising fastest."""
    axes = {key.strip(): list(values) for key, values in over.items()}
    for key, values in axes.items():
        if not values:
            raise InputError(f"The sweep over {key} holds no values. Give at least one.")
    count = math.prod(map(len, axes.values()))
    require_within(count, case, "sweep_points", f"A sweep of {count} points")
    reynolds = [axes.pop(key) for key in list(axes) if spelling(key) == "reynolds"]
    numbers = {case.updated(reynolds=value).reynolds for values in reynolds for value in values}
    points: dict[str, Point] = {}
    rising: list[float | None] = [*sorted(numbers)] or [None]
    for *values, number in itertools.product(*axes.values(), rising):
        given = dict(zip(axes, values, strict=True))
        others = plain(given)
        # A function has no text that a later call would find again, but it has its place.
        others |= {k: f"function{axes[k].index(v) + 1}" for k, v in given.items() if callable(v)}
        changes = others | {
            key: v for key, v in given.items() if callable(v) or isinstance(v, HeldFile)
        }
        # In a case that gives a viscosity, the Reynolds number follows from other keys.
        changed = case.updated(changes if number is None else changes | {"reynolds": number})
        number = changed.reynolds
        settings = {"reynolds": number} | others
        name = "_".join([f"re{number:.12g}", *(f"{key}={value}" for key, value in others.items())])
        if file_name(name) != name:
            name = f"{file_name(name)}-{fingerprint(settings)[:6]}"
        points[name] = Point(name, settings, changed)
    return list(points.values())


def working_order(points: Sequence[Point]) -> list[Point]:
    """So that the more stages two points share, the nearer they are to each other."""
    met: dict[int, list] = {}

    def places(point: Point) -> list[int]:
        found = []
        for level, settings in enumerate(_by_stage(point.case)):
            if settings not in met.setdefault(level, []):
                met[level].append(settings)
            found.append(met[level].index(settings))
        return found

    return sorted(points, key=places)


def equations_of(case: Case) -> tuple:
    """All that decides the base flow, but for the mesh and the Reynolds number."""
    flow = case.flow.model_copy(update={"wavenumber": 0.0})
    return case.boundaries, case.terms, case.temperature, flow, case.solver


def _by_stage(case: Case) -> list:
    """What decides the mesh, the equations, the base flow, A, the system and the Krylov space."""
    return [
        case.mesh,
        equations_of(case),
        case.reynolds,
        case.flow.wavenumber,
        (case.actuators, case.sensors, case.disturbances),
        (case.objectives, case.control.model_copy(update={"input_weight": None})),
    ]


def neighbours(points: Sequence[Point], point: Point) -> list[Point]:
    """The points before and after it, the nearer in Reynolds number first."""
    index = [other.name for other in points].index(point.name)
    beside = [points[other] for other in (index - 1, index + 1) if 0 <= other < len(points)]
    distance = {p.name: abs(math.log(p.case.reynolds / point.case.reynolds)) for p in beside}
    return sorted(beside, key=lambda other: distance[other.name])
