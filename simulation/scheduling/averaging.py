"""The mean of a flow over some periods of its shedding."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stillwake.core.runtime.parallel import Array, total
from stillwake.flow.stepper import Simulation

AVERAGED_PERIODS = 2
"""The fewest over which the Hann window leaves the shedding out."""


@dataclass(frozen=True, eq=False)
class MeanFlow:
    """Means of the perturbation w, its square, the linear model's state v, and the rest.

    Each rank holds its part of the first three. `fluctuation_energy` is the variance of w, summed
    over all nodes.
    """

    w: Array
    w_squared: Array
    v: Array
    u: Array
    y: Array
    y_squared: Array
    energy: float
    fluctuation_energy: float


def average(flow: Simulation, steps: int, advance: Callable[[], None]) -> MeanFlow:
    """Calls `advance` for each step.

    Over two periods, the Hann window that weighs them leaves out the shedding and its harmonics,
    and hardly minds an error in the period.
    """
    sums: list = [0.0] * 7
    for weight in hann_weights(steps):
        advance()
        w = flow.deviation
        y = flow.y
        for index, values in enumerate((w, w * w, flow.own_state, flow.u, y, y * y, flow.energy)):
            sums[index] += weight * values
    return MeanFlow(*sums, float(total(flow.comm, np.sum(sums[1] - sums[0] ** 2))))  # type: ignore[call-arg]


def hann_weights(count: int) -> Array:
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2
    return weights / weights.sum()
