"""What the searches for eigenvalues share."""

import math
from typing import NamedTuple

import numpy as np

from stillwake.core.runtime.parallel import ComplexArray

type Pairs = list[tuple[complex, ComplexArray]]

DENSE_SIZE = 400
"""Up to this size, a dense eigensolver is quicker than any search."""
LARGEST_RESIDUAL = 1e-8
"""Of an eigenpair under a shifted solve, from the full matrices."""
SAME = 1e-5
"""The relative distance within which two eigenvalues are copies of one."""
ON_AXIS = 1e-10
"""A damping ratio that a search cannot tell from zero."""


class Found(NamedTuple):
    """Eigenpairs. No other eigenvalue of the rates that were searched lies right of the `edge`."""

    pairs: Pairs
    edge: float = -math.inf
    is_bounded: bool = True
    """Whether a bound shows that. Else the search only saw no sign of another eigenvalue."""


def copies(values: ComplexArray, others: ComplexArray) -> np.ndarray:
    """Whether each of the values is a copy of each of the others."""
    return np.abs(values[:, None] - others) <= SAME * np.abs(others)


def is_upper(values: ComplexArray) -> np.ndarray:
    """Which stand for their conjugates too. Both of a pair count if they are copies."""
    return values.imag >= -SAME / 2 * np.abs(values)


def is_unstable(values: ComplexArray, zero: float = 0.0) -> np.ndarray:
    """Which are not safely in the left half-plane. Rounding moves each by up to `zero`."""
    return values.real >= -np.maximum(ON_AXIS * np.abs(values), zero)


def wanted_pairs(pairs: Pairs, count: int, zero: float = 0.0) -> Pairs:
    """Rightmost first: all that are not stable, and others up to `count`, with their copies."""
    ordered = sorted(pairs, key=lambda pair: -pair[0].real)
    values = np.array([value for value, _ in ordered], complex)
    chosen = is_unstable(values, zero) | (np.arange(len(values)) < count)
    # The count does not cut through a multiple eigenvalue.
    wanted = copies(values, values[chosen]).any(axis=1)
    return [pair for pair, keep in zip(ordered, wanted, strict=True) if keep]


def joined(known: Pairs, more: Pairs) -> Pairs:
    """Two searches' pairs, without those that both have found."""
    values = np.array([value for value, _ in known], complex)
    return known + [pair for pair in more if not copies(values, np.array(pair[:1])).any()]
