"""Richardson extrapolation: a figure's order and error, from its values on ever finer meshes."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import scipy

type Trend = Literal["converging", "oscillating", "diverging", "unchanged", "two meshes"]

# That of forces and eigenvalues in a smooth flow, with quadratic velocities. A higher one is luck.
_BEST_ORDER = 4.0
# What two meshes are taken to have. A sharp corner gives less, and the safety factor covers 1.
_ASSUMED_ORDER = 2.0
# Below this, the rest of the error would be many times the last change.
_LEAST_ORDER = 0.5
# Orders are sought between ± this.
_SOUGHT_ORDER = 30.0
# The usual factors of the grid convergence index, with and without an observed order.
_SAFETY = 1.25
_SAFETY_WITHOUT_ORDER = 3.0
# Of the value: the tolerances of Newton's method and of the eigensolver leave about as much.
_NOISE = 1e-8


class Estimate(NamedTuple):
    """`error` is absolute, and that of the finest mesh. `limit` is the value at h = 0."""

    trend: Trend
    order: float | None = None
    limit: float | None = None
    error: float | None = None


def extrapolated(sizes: Sequence[float], values: Sequence[float]) -> Estimate:
    """Fits value = limit + c hᵖ to the last three of two or more meshes, whose sizes h fall."""
    last = values[-1] - values[-2]

    def rest(change: float, coarse: float, fine: float, order: float) -> float:
        """What is left to change after the finest mesh, by the change between two."""
        return change * sizes[-1] ** order / (coarse**order - fine**order)

    if len(values) == 2:
        error = _SAFETY_WITHOUT_ORDER * abs(rest(last, sizes[0], sizes[1], _ASSUMED_ORDER))
        return Estimate("two meshes", error=error)
    before = values[-2] - values[-3]
    spread = max(abs(before), abs(last))
    if spread <= _NOISE * abs(values[-1]):
        return Estimate("unchanged", error=spread)
    if before * last <= 0:
        return Estimate("oscillating", error=spread)
    coarse, middle, fine = sizes[-3:]
    order = _order(coarse / fine, middle / fine, before / last)
    if order < _LEAST_ORDER:
        return Estimate("diverging", order)
    trusted = min(order, _BEST_ORDER)
    rests = rest(before, coarse, middle, trusted), rest(last, middle, fine, trusted)
    limit = values[-1] + rests[1]
    return Estimate("converging", order, limit, _SAFETY * max(map(abs, rests)))


def _order(coarse: float, middle: float, ratio: float) -> float:
    """At which the changes have this ratio, for sizes in units of the finest."""

    def miss(order: float) -> float:
        # At 0 the quotient has a limit, but no value.
        order = order or 1e-9
        return (coarse**order - middle**order) / (middle**order - 1) - ratio

    if miss(_SOUGHT_ORDER) < 0:
        return _SOUGHT_ORDER
    if miss(-_SOUGHT_ORDER) > 0:
        return -_SOUGHT_ORDER
    return float(scipy.optimize.brentq(miss, -_SOUGHT_ORDER, _SOUGHT_ORDER))
