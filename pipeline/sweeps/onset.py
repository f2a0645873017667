"""The Reynolds number at which the steady flow turns unstable."""

import math
from collections.abc import Callable, Mapping

import scipy

from stillwake.core.runtime.errors import ComputationError

_STRIDE = 1.4
_MOST_STRIDES = 12
_RELATIVE_TOLERANCE = 2e-4


def critical_reynolds(growth_rate: Callable[[float], float], known: Mapping[float, float]) -> float:
    """The lowest root of the growth rate that the known values bracket, or else one beyond them."""
    rates = dict(known)

    def rate(reynolds: float) -> float:
        if reynolds not in rates:
            rates[reynolds] = growth_rate(reynolds)
        return rates[reynolds]

    for _ in range(_MOST_STRIDES):
        unstable = min((number for number in rates if rates[number] >= 0), default=math.inf)
        stable = max((number for number in rates if number < unstable), default=0.0)
        if stable and unstable < math.inf:
            return scipy.optimize.brentq(rate, stable, unstable, rtol=_RELATIVE_TOLERANCE)
        rate(stable * _STRIDE if stable else unstable / _STRIDE)
    raise ComputationError(
        f"The flow is {'stable' if stable else 'unstable'} at every Reynolds number tried, from "
        f"{min(rates):.4g} to {max(rates):.4g}. Give --re a range nearer to the onset."
    )
