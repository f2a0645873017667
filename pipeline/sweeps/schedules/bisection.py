"""Where a schedule gets its design points: each interval that misses the criterion is halved."""

import itertools
import math
from collections.abc import Callable, Sequence

from stillwake.store.schedule_result import ScheduleCheck

# The ratio of an interval's ends at which it is halved no more. No rig knows its Re much better.
NARROWEST = 1.02

type Interval = tuple[float, float]


def middle(low: float, high: float) -> float:
    """In log Re, with few digits, since it names a folder."""
    digits = 4 if high > NARROWEST * low else 12
    return float(f"{math.sqrt(low * high):.{digits}g}")


def bisect(
    whole: Interval,
    most_points: int,
    examine: Callable[[Sequence[Interval]], list[ScheduleCheck]],
    has_design: Callable[[float], bool],
) -> list[ScheduleCheck]:
    """The checks of the final intervals, rising. Those of one round are examined side by side."""

    def is_worth_halving(check: ScheduleCheck) -> bool:
        has_an_end = has_design(check.low) or has_design(check.high)
        return not check.holds and has_an_end and check.high > NARROWEST * check.low

    checks = examine([whole])
    while True:
        missed = list(filter(is_worth_halving, checks))
        # The last points go where they are most likely to widen the range that holds.
        missed.sort(key=lambda check: math.inf if check.kept is None else -check.kept)
        if not (chosen := missed[: most_points - len(checks) - 1]):
            return checks
        halves = [pair for c in chosen for pair in itertools.pairwise((c.low, c.reynolds, c.high))]
        checks = [check for check in checks if check not in chosen] + examine(halves)
        checks.sort(key=lambda check: check.low)


def widest_held(checks: Sequence[ScheduleCheck]) -> list[float]:
    """The design points of the widest unbroken run of intervals that hold, in log Re."""
    runs = [list(run) for holds, run in itertools.groupby(checks, lambda c: c.holds) if holds]
    widest = max(runs, key=lambda run: run[-1].high / run[0].low, default=[])
    return [check.low for check in widest] + [check.high for check in widest[-1:]]
