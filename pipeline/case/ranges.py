"""Evenly spaced values, as users write them: FIRST:LAST:STEP."""

import math
from typing import NamedTuple


class Steps(NamedTuple):
    """Holds no values yet, so that a caller can refuse too many."""

    first: float
    step: float
    size: int

    def values(self) -> list[float]:
        return [float(f"{self.first + index * self.step:.12g}") for index in range(self.size)]


def parse_steps(text: str) -> Steps | None:
    """None if the text has another form, or holds no values."""
    try:
        first, last, step = map(float, text.split(":"))
        # The last value counts although rounding may put it just past the end.
        size = math.floor((last - first) / step + 1e-9) + 1
    except (ValueError, ZeroDivisionError, OverflowError):
        return None
    return Steps(first, step, size) if size > 0 else None
