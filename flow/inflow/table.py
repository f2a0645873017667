"""The factor on the inflow's speed over time."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from stillwake.core.settings import NonNegative, Positive, unset

# Base flows are interpolated in the logarithm of the factor, and time steps shrink as it grows.
_LEAST_FACTOR, _MOST_FACTOR = 0.05, 20.0

type Pairs = Sequence[tuple[float, float]]


class SpeedTable:
    """Linear between pairs of a time and a factor, from 1 at t = 0, and level after the last.

    `duration` is the time of its last change, and `fastest_rate` the largest |a'| / a.
    """

    def __init__(self, pairs: Pairs) -> None:
        self._times, self._factors = np.array([(0.0, 1.0), *(p for p in pairs if p[0])]).T.copy()
        self.slowest = float(self._factors.min())
        self.fastest = float(self._factors.max())
        self.final = float(self._factors[-1])
        changes = np.abs(np.diff(self._factors))
        self.duration = float(self._times[1:][changes > 0].max(initial=0.0))
        lower = np.minimum(self._factors[1:], self._factors[:-1])
        self.fastest_rate = float((changes / lower / np.diff(self._times)).max(initial=0.0))

    def __bool__(self) -> bool:
        """Whether it changes at all."""
        return self.duration > 0

    def __call__(self, t: float) -> float:
        return float(np.interp(t, self._times, self._factors))


CONSTANT = SpeedTable(())


def _rows(given: object) -> object:
    given = given.tolist() if isinstance(given, np.ndarray) else unset(given)
    if given is None:
        return None
    if not isinstance(given, list | tuple) or not all(
        isinstance(row, list | tuple) and len(row) == 2 for row in given
    ):
        raise ValueError("give pairs of a time and a factor, such as [[0, 1], [30, 2]].")
    return given or None


def _checked(pairs: Pairs | None) -> Pairs | None:
    before = -1.0
    for t, factor in pairs or ():
        if t <= before:
            raise ValueError(
                f"the times must rise, but {t:g} follows {before:g}. A jump of the speed would "
                "take an infinite pressure, so write it as a short ramp."
            )
        if t == 0 and factor != 1:
            raise ValueError(
                f"the flow starts at the case's own speed, so the factor at t = 0 is 1, not "
                f"{factor:g}. Set reynolds to that of the start, or let the speed change after it."
            )
        if not _LEAST_FACTOR <= factor <= _MOST_FACTOR:
            raise ValueError(
                f"the factor {factor:g} multiplies the case's speed, and must lie between "
                f"{_LEAST_FACTOR:g} and {_MOST_FACTOR:g}."
            )
        before = t
    return pairs


InflowPairs = Annotated[
    tuple[tuple[NonNegative, Positive], ...] | None,
    BeforeValidator(_rows),
    AfterValidator(_checked),
]
