"""In a sweep over `flow.wavenumber`: the least stable one, and the first to turn unstable."""

import json
from collections.abc import Callable, Sequence

import numpy as np

from stillwake.reporting.wavenumbers import wavenumber_key
from stillwake.store.results import Onset, SweepPoint

# The top of a neutral curve is so flat that this share of β changes its value in the fourth digit.
_NEAR_ENOUGH = 0.02


def with_least_stable(rows: Sequence[SweepPoint]) -> list[SweepPoint]:
    known = [row for row in rows if row.growth_rate is not None]
    marks: dict[str, bool] = {}
    for curve in _curves(known):
        least = max(curve, key=lambda row: row.growth_rate or 0.0)
        marks |= {row.folder: row is least for row in curve}
    return [row.model_copy(update={"least_stable": marks.get(row.folder)}) for row in rows]


def with_first(onsets: Sequence[Onset]) -> list[Onset]:
    marks: dict[int, bool] = {}
    for curve in _curves(onsets, lambda onset: onset.unstable):
        first = min(curve, key=_lateness)
        marks |= {id(onset): onset is first for onset in curve}
    return [onset.model_copy(update={"first": marks.get(id(onset))}) for onset in onsets]


def better_wavenumbers(onsets: Sequence[Onset], key: str) -> list[tuple[Onset, float]]:
    """Each curve's first onset, with the β at the tip of the parabola through its neighbours."""
    found = []
    for curve in _curves(onsets, lambda onset: onset.unstable):
        # One wavenumber may turn unstable more than once.
        earliest = {o.settings[key]: o for o in sorted(curve, key=_lateness, reverse=True)}
        values = sorted(earliest)
        lateness = [_lateness(earliest[value]) for value in values]
        if 0 < (index := int(np.argmin(lateness))) < len(values) - 1:
            around = slice(index - 1, index + 2)
            bend, slope, _ = np.polyfit(values[around], lateness[around], 2)
            tip = float(f"{-slope / (2 * bend):.3g}")
            if min(abs(tip - value) for value in values) > _NEAR_ENOUGH * tip:
                found.append((earliest[values[index]], tip))
    return found


def _lateness(onset: Onset) -> float:
    return -onset.value if onset.unstable == "below" else onset.value


def _curves[T: (SweepPoint, Onset)](
    entries: Sequence[T], kind: Callable[[T], object] = lambda _: None
) -> list[list[T]]:
    """Entries of one `kind` that differ in their wavenumber, and in no other setting."""
    key = wavenumber_key(entries[0].settings) if entries else None
    if key is None:
        return []
    curves: dict[str, list[T]] = {}
    for entry in entries:
        others = [value for name, value in entry.settings.items() if name != key]
        curves.setdefault(json.dumps([others, kind(entry)]), []).append(entry)
    return [curve for curve in curves.values() if len({each.settings[key] for each in curve}) > 1]
