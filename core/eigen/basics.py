"""What the searches for eigenvalues share."""

from collections.abc import Callable

import numpy as np

from stillwake.core.blocks import norm
from stillwake.core.runtime.parallel import Array, ComplexArray
from stillwake.core.system import System

type Pairs = list[tuple[complex, ComplexArray]]

LARGEST_RESIDUAL = 1e-8
SAME = 1e-5
"""The relative distance within which two eigenvalues are copies of one."""
ON_AXIS = 1e-10


def copies(values: ComplexArray, others: ComplexArray) -> np.ndarray:
    """Whether each of the values is a copy of each of the others."""
    return np.abs(values[:, None] - others) <= SAME * np.abs(others)


def is_upper(values: ComplexArray) -> np.ndarray:
    """Which stand for their conjugates too. Both of a pair count if they are copies."""
    return values.imag >= -SAME / 2 * np.abs(values)


def wanted_pairs(pairs: Pairs, count: int) -> Pairs:
    """Rightmost first: all that are not stable, and others up to `count`, with their copies."""
    ordered = sorted(pairs, key=lambda pair: -pair[0].real)
    # Rounding puts a pole that is on the axis to either side of it.
    scale = max((abs(value) for value, _ in ordered[:count]), default=0.0)
    unstable = sum(value.real >= -ON_AXIS * max(abs(value), scale) for value, _ in ordered)
    values = np.array([value for value, _ in ordered], complex)
    # The count does not cut through a multiple eigenvalue.
    wanted = copies(values, values[: max(count, unstable)]).any(axis=1)
    return [pair for pair, keep in zip(ordered, wanted, strict=True) if keep]


def growths(system: System, apply: Callable[[Array], Array]) -> list[float]:
    """The growth in each of a few steps of power iteration."""
    x, sizes = system.mass.solve(system.velocity.random(1)), []
    for _ in range(6):
        x = apply(x / norm(system.comm, x))
        sizes.append(norm(system.comm, x))
        if not sizes[-1]:
            break
    return sizes
