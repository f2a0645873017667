"""The onset of instability in one key, along each line of points that differ in that key alone."""

import json
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from stillwake.case.changes import place_of, value_at
from stillwake.case.settings import Case
from stillwake.core.eigen.crossings import Crossing, crossings
from stillwake.core.eigen.nearest import nearest_eigenvalue
from stillwake.core.eigen.spectrum import doubts, rightmost
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root
from stillwake.core.runtime.progress import Progress
from stillwake.core.system import System
from stillwake.flow.linearization import linearize
from stillwake.reporting.provenance import settings_text, value_text
from stillwake.reporting.wavenumbers import wavenumber_key
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import Record, RunFolder
from stillwake.store.results import Onset, SweepResult, load_result
from stillwake.sweeps.groups import Groups
from stillwake.sweeps.points import Point
from stillwake.sweeps.wavenumbers import better_wavenumbers, with_first
from stillwake.sweeps.worker import Worker

REYNOLDS = "reynolds"
# Of the wavenumber at which a neutral curve turns.
_MOST_REFINEMENTS = 3


class Line(NamedTuple):
    """Points that share the `settings` of all other swept keys. `record` stores its onsets."""

    key: str
    settings: dict[str, Any]
    points: list[Point]
    record: str

    def value_of(self, point: Point) -> float:
        return float(value_at(point.case, self.key))

    def moved(self, value: float) -> Point:
        """Its first point at another value. That keeps its name, to find its stored mesh."""
        first = self.points[0]
        return first._replace(case=first.case.updated({self.key: value}))


def sought_key(critical: bool, critical_in: str | None) -> str | None:
    if critical_in is None:
        return REYNOLDS if critical else None
    if place_of(critical_in.strip()) == (REYNOLDS,):
        return REYNOLDS
    if critical:
        raise InputError(
            f"--critical seeks the onset in Re, and --critical-in in {critical_in}. Drop one."
        )
    return critical_in.strip()


def lines_along(key: str, swept: Sequence[str], points: Sequence[Point]) -> list[Line]:
    """Raises if the key is no number that can change by itself."""
    places = {place_of(name.strip()) for name in swept} - {place_of(key)}
    others = [name for name in points[0].settings if place_of(name) in places]
    lines: dict[str, Line] = {}
    for point in points:
        nudged = _nudged(point.case, key)
        for other in others:
            # A table that is swept may hold the key.
            holds_it = place_of(key)[: len(place_of(other))] == place_of(other)
            if not holds_it and value_at(nudged, other) != value_at(point.case, other):
                raise InputError(
                    f"The onset in {key} cannot be sought at a fixed {other}, since one sets the "
                    f"other. Do not sweep {other}, or seek the onset in it."
                )
        settings = {name: point.settings[name] for name in others}
        record = f"critical-{len(lines) + 1}" if lines else "critical"
        line = lines.setdefault(json.dumps(settings), Line(key, settings, [], record))
        line.points.append(point)
    return list(lines.values())


def _nudged(case: Case, key: str) -> Case:
    """The case with a slightly different value of the key."""
    value = value_at(case, key)
    if isinstance(value, bool) or not isinstance(value, int | float):
        has = "no value" if value is None else f"the value {value_text(value)}"
        raise InputError(
            f"--critical-in needs a key that holds one number, and {key} has {has} in this case. "
            "Check its spelling, and give it a start with --set or --over. An entry of a list is "
            "named by its place, as in terms.1.value.2."
        )
    step = 1e-3 * (abs(value) or 1.0)
    refusals = []
    for moved in (value + step, value - step):
        try:
            return case.updated({key: moved})
        except InputError as error:
            refusals.append(error)
    raise InputError(
        f"{key} cannot take values near {value:g}, so it has no onset. Sweep it with --over.\n"
        f"{refusals[0]}"
    )


def require_influence(worker: Worker, line: Line) -> None:
    first = line.points[0]
    if line.key == REYNOLDS:
        return
    nudged = first._replace(case=_nudged(first.case, line.key))
    if _spectrum_key(worker, nudged) == _spectrum_key(worker, first):
        raise InputError(
            f"{line.key} does not change the flow without feedback, so it has no onset. Give "
            "--critical-in a key of the flow, of a boundary, of a term or of the temperature."
        )


def _spectrum_key(worker: Worker, point: Point) -> str:
    with worker.run_of(point, quiet=True) as run:
        run.prepare()
        return run.fingerprint(SPECTRUM)


def with_onsets(
    result: SweepResult, groups: Groups, worker: Worker, lines: Sequence[Line]
) -> SweepResult:
    """The groups share the lines among them."""
    search = _Search(groups, worker, result)
    onsets: list[Onset] = []
    errors, done, waiting = list(result.errors), [], list(lines)
    for _ in range(1 + _MOST_REFINEMENTS):
        queue = result.folder / "stages" / "queue-onsets"
        for found, failures in groups.hand_out(waiting, search.along, queue):
            onsets += found
            errors += failures
        done += waiting
        if not (waiting := _towards_first_onsets(done, onsets)):
            break
    onsets = with_first(onsets)
    key = lines[0].key
    figures: dict[str, Any] = {"critical_key": key, "onsets": onsets, "errors": errors}
    value = onsets[0].value if onsets and len(lines) == 1 else None
    firsts = [onset for onset in onsets if onset.first]
    if len(firsts) == 1 and (swept := wavenumber_key(firsts[0].settings)):
        (first,) = firsts
        if all(line.settings | {swept: 0} == first.settings | {swept: 0} for line in lines):
            value, figures["critical_wavenumber"] = first.value, first.settings[swept]
    figures |= {"critical_value": value, "critical_reynolds": value if key == REYNOLDS else None}
    return result.model_copy(update=figures)


def _towards_first_onsets(lines: Sequence[Line], onsets: Sequence[Onset]) -> list[Line]:
    """Further lines, at the spanwise wavenumbers at which the neutral curves seem to turn."""
    if (swept := wavenumber_key(lines[0].settings)) is None:
        return []
    further: list[Line] = []
    for onset, wavenumber in better_wavenumbers(onsets, swept):
        line = next(line for line in lines if line.settings == onset.settings)
        near, settings = line.moved(onset.value), line.settings | {swept: wavenumber}
        if not (near.case.flow.axisymmetric or any(settings == tried.settings for tried in lines)):
            # Under the name of a point of the sweep, it would be taken to have that one's spectrum.
            point = Point(f"{near.name}-near", settings, near.case.updated({swept: wavenumber}))
            record = f"critical-{len(lines) + len(further) + 1}"
            further.append(Line(line.key, settings, [point], record))
    return further


class _Search:
    """One group's searches. Each starts from the onset that the group found last."""

    def __init__(self, groups: Groups, worker: Worker, result: SweepResult) -> None:
        self._groups, self._worker, self._path = groups, worker, result.folder
        self._with_spectrum = {row.folder for row in result.points if row.growth_rate is not None}
        self._last: Crossing | None = None

    def along(self, line: Line) -> tuple[list[Onset], list[str]]:
        """The line's onsets, or else its error in words."""
        onsets, errors = self._groups.attempt(lambda: self._stored_or_found(line))
        where = f"At {settings_text(line.settings)}: " if line.settings else ""
        return onsets or [], [where + error for error in errors]

    def _stored_or_found(self, line: Line) -> list[Onset]:
        worker = self._worker
        folder = RunFolder(self._groups.team, self._path, {line.record: ()}, worker.display.say)
        names = [point.name for point in line.points]
        sought = [] if line.key == REYNOLDS else [place_of(line.key)]
        key = fingerprint(_spectrum_key(worker, line.points[0]), names, *sought)
        record = folder.load(line.record, key)
        if record is None:
            record = folder.save(line.record, key, Record({"onsets": self._found(line)}))
        # Releases stored the Reynolds number alone.
        stored = record.figures.get("onsets") or [{"value": record.figures[REYNOLDS]}]
        return [Onset(settings=line.settings, **onset) for onset in stored]

    def _found(self, line: Line) -> list[dict[str, Any]]:
        worker = self._worker
        known = {
            line.value_of(point): self._rightmost_of(point)
            for point in line.points
            if point.name in self._with_spectrum
        }
        with worker.display.stage("critical") as progress:
            flows = _Flows(worker, line, progress)
            start = line.value_of(line.points[0])
            found = crossings(flows, known or {start: flows.rightmost(start)}, self._last)
        self._last = found[0]
        return [
            {
                "value": crossing.value,
                "unstable": "above" if crossing.is_unstable_above else "below",
                "frequency": crossing.eigenvalue.imag,
                "growth_rate": crossing.eigenvalue.real,
                "warning": flows.warnings.get(crossing.value),
            }
            for crossing in found
        ]

    def _rightmost_of(self, point: Point) -> complex:
        path = self._path / point.name
        spectrum = on_root(self._groups.team, lambda: load_result(path).spectrum)
        assert spectrum and spectrum.open_loop
        return spectrum.open_loop[0]


class _Flows:
    """The linearised flows of a line, at any value of its key."""

    def __init__(self, worker: Worker, line: Line, progress: Progress) -> None:
        self._worker, self._line, self._progress = worker, line, progress
        self.name = "Reynolds number" if line.key == REYNOLDS else line.key
        self.warnings: dict[float, str] = {}
        first = line.points[0]
        nudged = _nudged(first.case, line.key)
        step = value_at(nudged, line.key) - line.value_of(first)
        slope = (nudged.reynolds - first.case.reynolds) / step
        self.trend = (slope > 0) - (slope < 0)

    def allows(self, value: float) -> bool:
        try:
            self._line.moved(value)
        except InputError:
            return False
        return True

    def rightmost(self, value: float) -> complex:
        with self._system(value) as system:
            spectrum = rightmost(system, 1, progress=self._progress)
        if not spectrum.is_bounded:
            self.warnings[value] = doubts(spectrum, "open")[0]
        return complex(spectrum.eigenvalues[0])

    def nearest(self, value: float, guess: complex) -> complex | None:
        with self._system(value) as system:
            return nearest_eigenvalue(system, guess)

    @contextmanager
    def _system(self, value: float) -> Iterator[System]:
        with self._worker.run_of(self._line.moved(value), quiet=True) as run:
            run.prepare()
            flow = run.flow
            if flow.last is None or flow.last.reynolds != run.case.reynolds:
                flow.steady_state(run.case, self._progress)
            assert flow.last is not None
            with closing(linearize(flow.domain, run.instruments, flow.last)) as linear:
                yield linear.fluid
