"""The gains of a sweep's design points, and their margins in the linear loop at every point."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from stillwake.case.settings import Case
from stillwake.control.synthesis.stability import check_gain
from stillwake.core.runtime.errors import InputError
from stillwake.simulation.plants import CarriedGain
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN, gain_plant
from stillwake.stages.linearize import LINEARIZE
from stillwake.store.folder import ROBUSTNESS, Record
from stillwake.store.released import single_margin
from stillwake.sweeps.groups import Groups
from stillwake.sweeps.points import Point
from stillwake.sweeps.worker import Worker


class DesignGain(NamedTuple):
    key: str
    """The fingerprint of the design point's gain stage."""
    gain: CarriedGain


class DesignGains:
    """The gains at the Reynolds `numbers`. One that fails leaves its error, and the rest go on."""

    def __init__(
        self, numbers: Sequence[float], points: Sequence[Point], groups: Groups, worker: Worker
    ) -> None:
        self._are_several = len(numbers) > 1
        self._gains: dict[float, DesignGain] = {}
        self.errors: list[str] = []
        for point in points:
            if (number := point.case.reynolds) in numbers:
                gain, errors = groups.first(partial(_design_gain, worker, point))
                self.errors += [f"The gain for Re {number:g}: {error}" for error in errors]
                if gain:
                    self._gains[number] = gain

    def figures_at(self, run: FlowRun) -> dict[str, Any]:
        if not self._gains:
            return {}
        with run.open():
            margins = {number: _margin(run, design) for number, design in self._gains.items()}
        if self._are_several:
            return {"robust_margins": margins}
        return {"robust_margin": margins.popitem()[1]}


def design_numbers(case: Case, given: float | Iterable[float] | None) -> list[float]:
    """Checked and rising."""
    if given is None:
        return []
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values:
        raise InputError("--design-re holds no values. Give at least one, or leave it out.")
    return sorted({case.updated(reynolds=value).reynolds for value in values})


def _design_gain(worker: Worker, point: Point) -> DesignGain:
    with worker.run_of(point) as run:
        run.prepare()
        key = run.fingerprint(GAIN)
        # A finished gain is read without the lock, which another job may hold for hours.
        if (record := run.folder.load(GAIN.name, key)) is None:
            with run.open():
                record = run.record(GAIN)
        return DesignGain(key, CarriedGain(record.arrays.get("K")))


def _margin(run: FlowRun, design: DesignGain) -> float:
    """The point's folder keeps the margin of each gain that was ever tried on its system."""
    key = run.fingerprint(LINEARIZE)
    record = run.folder.load(ROBUSTNESS, key)
    known = record.figures["margins"] if record else single_margin(run.folder, key, design.key)
    if design.key not in known:
        closed = check_gain(gain_plant(run), design.gain.on(run.product(LINEARIZE)), 1)
        known = known | {design.key: -float(closed.eigenvalues[0].real)}
        run.folder.save(ROBUSTNESS, key, Record({"margins": known}))
    return known[design.key]
