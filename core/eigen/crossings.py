"""The values of a parameter at which the rightmost eigenvalue crosses the imaginary axis.

One eigenvalue is followed from value to value, which is cheap. The full search then shows that it
is the rightmost where it crosses. If another one is, that is followed instead.
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import scipy

from stillwake.core.runtime.errors import ComputationError

_RELATIVE_TOLERANCE = 2e-4
# A stride beyond the known values is at most, and at least, this share of their size.
_LONGEST_STRIDE = 0.4
_SHORTEST_STRIDE = 0.02
_MOST_STRIDES = 16
# A stride aims this much past the secant's root, so that it brackets the true one.
_OVERSHOOT = 1.3
# An eigenvalue that misses its prediction by more than this share of its size is another one.
_RESEMBLANCE = 0.25
# Of the growth rates that bracket a crossing. More than this, left at it, shows a jump.
_LARGEST_LEFT = 0.02


class Family(Protocol):
    """Systems that depend on one number."""

    name: str
    trend: int
    """1 if larger values are known to destabilise, −1 if smaller ones are, and else 0."""

    def allows(self, value: float) -> bool: ...

    def rightmost(self, value: float) -> complex: ...

    def nearest(self, value: float, guess: complex) -> complex | None: ...


class Crossing(NamedTuple):
    value: float
    eigenvalue: complex
    """The rightmost at that value, by the full search."""
    is_unstable_above: bool


def crossings(
    family: Family, known: Mapping[float, complex], hint: Crossing | None = None
) -> list[Crossing]:
    """Each crossing that the known rightmost eigenvalues bracket, or else one beyond them.

    `hint` is the crossing of a similar family. With a `trend`, there is also one beyond the known
    values if the mildest of them is unstable.
    """
    values = sorted(known)
    stretches = [
        [low, high]
        for low, high in itertools.pairwise(values)
        if _grows(known[low]) != _grows(known[high])
    ]
    mildest = values[0] if family.trend > 0 else values[-1]
    if not stretches:
        stretches = [values]
    elif family.trend and _grows(known[mildest]):
        stretches.append([mildest])
    found = [_verified(family, {v: known[v] for v in stretch}, hint) for stretch in stretches]
    return sorted(found, key=lambda crossing: crossing.value)


def _grows(eigenvalue: complex) -> bool:
    return eigenvalue.real >= 0


def _verified(family: Family, searched: dict[float, complex], hint: Crossing | None) -> Crossing:
    """`searched` has the results of the full search, and gets more."""
    size = width = 0.0
    for follows in (True, True, False):
        track = _Track(family, searched, follows)
        if hint and (track.bracket() is None or min(searched) < hint.value < max(searched)):
            track.start_at(hint)
        hint = None
        stable, unstable = _bracket(family, track)
        size = max(size, -track.rate(stable), track.rate(unstable))
        width = max(width, abs(unstable - stable))
        # An onset at zero has no relative error.
        least = 1e-2 * _RELATIVE_TOLERANCE * width
        root = scipy.optimize.brentq(track.rate, stable, unstable, (), least, _RELATIVE_TOLERANCE)
        if root not in searched:
            searched[root] = family.rightmost(root)
        rate = searched[root].real
        slack = size / width * (least + _RELATIVE_TOLERANCE * abs(root))
        if rate <= track.rate(root) + slack and abs(rate) <= max(_LARGEST_LEFT * size, 4 * slack):
            return Crossing(root, searched[root], unstable > stable)
    raise ComputationError(
        f"The growth rate jumps across zero at {family.name} {root:.5g}, so no eigenvalue crosses "
        "there. The base flow may change its branch: sweep finely around that value, and compare."
    )


class _Track:
    """An eigenvalue at each value tried: the one that is followed, or else the rightmost."""

    def __init__(self, family: Family, searched: dict[float, complex], follows: bool) -> None:
        self._family, self._searched, self._follows = family, searched, follows
        self.tried = dict(searched)
        self._followed: dict[float, complex] = {}
        # The unstable eigenvalue that is nearest to the axis goes first, and sets the track.
        for value in sorted(searched, key=lambda v: (not _grows(searched[v]), searched[v].real)):
            self._note(value, searched[value], self._prediction(value))

    def rate(self, value: float) -> float:
        if value not in self.tried:
            self._try(value, self._prediction(value))
        return self.tried[value].real

    def start_at(self, hint: Crossing) -> None:
        if hint.value not in self.tried and self._family.allows(hint.value):
            self._try(hint.value, hint.eigenvalue)

    def bracket(self) -> tuple[float, float] | None:
        """A stable and an unstable value that are neighbours."""
        pairs = list(itertools.pairwise(sorted(self.tried)))
        for low, high in pairs[:: self._family.trend or 1]:
            if _grows(self.tried[low]) != _grows(self.tried[high]):
                return (high, low) if _grows(self.tried[low]) else (low, high)
        return None

    def _try(self, value: float, guess: complex | None) -> None:
        found = self._family.nearest(value, guess) if guess and self._follows else None
        if guess and found is not None and self._resembles(found, guess):
            self.tried[value] = self._followed[value] = found
            return
        self.tried[value] = self._searched[value] = self._family.rightmost(value)
        # If the nearest to a poor guess is the rightmost too, it is the one to follow.
        self._note(value, self.tried[value], guess if found is None else found)

    def _note(self, value: float, rightmost: complex, guess: complex | None) -> None:
        belongs = _grows(rightmost) if guess is None else self._resembles(rightmost, guess)
        if belongs:
            self._followed[value] = rightmost

    def _resembles(self, eigenvalue: complex, guess: complex) -> bool:
        # A steady mode has no size of its own near its crossing.
        rates = [tried.real for tried in self.tried.values()]
        size = max(map(abs, [guess, *self._followed.values(), *rates]))
        return abs(eigenvalue - guess) <= _RESEMBLANCE * size

    def _prediction(self, value: float) -> complex | None:
        """From the line through the two nearest that were followed."""
        near = sorted(self._followed, key=lambda other: abs(other - value))[:2]
        if len(near) < 2:
            return self._followed[near[0]] if near else None
        first, second = (self._followed[other] for other in near)
        return first + (second - first) * (value - near[0]) / (near[1] - near[0])


def _bracket(family: Family, track: _Track) -> tuple[float, float]:
    """Strides beyond the values tried, until two of them have growth rates of opposite sign."""
    for stride in itertools.count():
        if bracket := track.bracket():
            return bracket
        values = sorted(track.tried)
        beyond = [_beyond(family, track, way) for way in _ways(family, track)]
        possible = [value for value in beyond if value is not None]
        if not possible or stride == _MOST_STRIDES:
            break
        track.rate(possible[0])
    state = "unstable" if _grows(track.tried[values[0]]) else "stable"
    raise ComputationError(
        f"The flow is {state} at every {family.name} tried, from {values[0]:.4g} to "
        f"{values[-1]:.4g}. If it has an onset, sweep values that are nearer to it."
    )


def _ways(family: Family, track: _Track) -> list[int]:
    """Up is 1, and down is −1. The way that promises more comes first."""
    lowest, highest = track.rate(min(track.tried)), track.rate(max(track.tried))
    if family.trend:
        return [-family.trend if lowest >= 0 else family.trend]
    return [1, -1] if abs(highest) <= abs(lowest) else [-1, 1]


def _beyond(family: Family, track: _Track, way: int) -> float | None:
    """The next value past one end, if the family has one."""
    end, *inner = sorted(track.tried, reverse=way > 0)
    # A number that cannot be zero, such as Re, strides by factors.
    size = max(map(abs, track.tried)) if family.allows(0.0) else abs(end)
    stride = _LONGEST_STRIDE * size if size else 1.0
    if inner and (fall := abs(track.rate(inner[0])) - abs(track.rate(end))) > 0:
        to_root = abs(track.rate(end) * (end - inner[0]) / fall)
        stride = min(stride, max(_OVERSHOOT * to_root, _SHORTEST_STRIDE * size))
    value = end + math.copysign(stride, way)
    if family.allows(value):
        return value
    return 0.0 if value * end < 0 and family.allows(0.0) else None
