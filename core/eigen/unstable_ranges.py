"""All ranges of a parameter in which a family of systems is unstable, from few of its values.

If no eigenvalue's real part bends down faster than the parabola −c x², then neither does the
largest of them, whichever mode that is. Between two stable values, the growth rate then stays below
their chord plus that parabola. A gap in which this bound is positive is halved.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stillwake.core.eigen.crossings import Family, crossings

# Of its upper end: no gap stays wider than the first share, and none is halved below the second.
_WIDEST, _NARROWEST = 0.51, 0.02
# Two unstable modes that differ by more than this share are two, and a stable range may part them.
_ONE_MODE = 0.5
_NARROWEST_IF_UNSTABLE = 0.2
# A margin on the bend that three neighbouring values show.
_SAFETY = 2.0

type Gap = tuple[float, float]


class Extent(NamedTuple):
    """The positive values to examine. Below the `scale`, only the bound asks for more of them."""

    least: float
    scale: float
    top: float


def unstable_ranges(family: Family, extent: Extent, bend: float) -> list[Gap]:
    """`bend` is the least c. More is taken where the growth rates show it."""
    least, _, top = extent
    known = {value: family.rightmost(value) for value in (least, top)}
    # Each edge, with whether the unstable side is above it.
    edges: set[tuple[float, bool]] = set()
    while True:
        if gap := max(_doubtful_gaps(known, extent, bend), default=None):
            known[sum(gap) / 2] = family.rightmost(sum(gap) / 2)
        elif gap := max(_open_brackets(known, edges), default=None):
            (found,) = crossings(family, {value: known[value] for value in gap})
            # An edge counts as stable, so that the gap on its stable side is examined too.
            known[found.value] = complex(-math.ulp(0.0), found.eigenvalue.imag)
            edges.add((found.value, found.is_unstable_above))
        else:
            break
    inner = sorted(value for value, _ in edges)
    ends = [least] * _grows(known[least]) + inner + [top] * _grows(known[top])
    return list(zip(ends[::2], ends[1::2], strict=True))


def _grows(eigenvalue: complex) -> bool:
    return eigenvalue.real >= 0


def _open_brackets(known: Mapping[float, complex], edges: set[tuple[float, bool]]) -> Iterator[Gap]:
    """A stable and an unstable neighbour, of which the stable one is not yet their edge."""
    for low, high in pairwise(sorted(known)):
        rises = _grows(known[high])
        if _grows(known[low]) != rises and (low if rises else high, rises) not in edges:
            yield low, high


def _doubtful_gaps(known: Mapping[float, complex], extent: Extent, bend: float) -> Iterator[Gap]:
    """Neighbours between which the stability may change more often than they show."""
    x = np.array(sorted(known))
    slopes = np.diff([known[value].real for value in x]) / np.diff(x)
    bends = np.pad(-np.diff(slopes) / (x[2:] - x[:-2]), 1)
    for index, (low, high) in enumerate(pairwise(x.tolist())):
        first, second, width = known[low], known[high], high - low
        is_doubtful = width > _WIDEST * high and high > extent.scale
        if _grows(first) and _grows(second):
            # Nothing tells one steady mode from another.
            if frequency := max(first.imag, second.imag):
                are_two = abs(first.imag - second.imag) > _ONE_MODE * frequency
                is_doubtful = are_two and width > _NARROWEST_IF_UNSTABLE * high
        elif not (_grows(first) or _grows(second)):
            c = max(bend, _SAFETY * bends[index : index + 2].max())
            # The bound has its top at this distance from the lower end.
            peak = (width + slopes[index] / c) / 2
            is_doubtful |= bool(0 < peak < width and first.real + c * peak**2 > 0)
        if is_doubtful and width > max(_NARROWEST * high, extent.least):
            yield low, high
