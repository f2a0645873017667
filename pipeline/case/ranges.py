"""Evenly spaced values, as users write them: FIRST:LAST:STEP."""

import math
import sys
from typing import NamedTuple


class Steps(NamedTuple):
    """Holds no values yet, so that a caller can refuse too many."""

    first: float
    step: float
    size: int

    def values(self) -> list[float]:
        return [float(f"{self.first + index * self.step:.12g}") for index in range(self.size)]


def parse_steps(text: str) -> Steps | None:
    """None if the text has another form. A ValueError says why a range holds no values."""
    try:
        first, last, step = map(float, text.split(":"))
    except ValueError:
        return None
    if not all(map(math.isfinite, (first, last, step))):
        raise ValueError(f"{text} holds no values, since FIRST, LAST and STEP must be finite.")
    if not step:
        raise ValueError(f"{text} holds no values, since its step is 0. Give another step.")
    if (steps := (last - first) / step) < -1e-9:
        sign, way = ("positive", "below") if step > 0 else ("negative", "above")
        raise ValueError(
            f"{text} holds no values, since its step is {sign} and LAST lies {way} FIRST. Change "
            f"the step's sign to {-step:g}, or swap FIRST and LAST."
        )
    # The last value counts although rounding may put it just past the end.
    return Steps(first, step, math.floor(min(steps, sys.maxsize) + 1e-9) + 1)
