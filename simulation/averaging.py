"""Observers that take the mean of a flow over some periods of its shedding."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from stillwake.core.runtime.parallel import Array, total
from stillwake.flow.stepper import Simulation

AVERAGED_PERIODS = 2
"""Over two periods, the Hann window leaves out the shedding and its harmonics, and hardly minds an
error in the period."""
# Of a spectrum, so that a parabola fits the top of a line.
_PADDING = 8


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


class Means:
    """An observer that waits for `gap` calls, averages what it can `read` in `count` more under a
    Hann window, and starts again. It passes each window's means to `judge`, which may end the run.
    """

    def __init__(
        self,
        read: Callable[[Simulation], Sequence],
        judge: Callable[..., str | None],
        count: int,
        gap: int = 0,
    ) -> None:
        self._read = read
        self._judge = judge
        self._weights = hann_weights(count)
        self._gap = gap
        self.start_again()

    def start_again(self) -> None:
        self._taken = -self._gap
        self._sums: list = []

    def __call__(self, flow: Simulation) -> str | None:
        if self._taken >= 0:
            terms = [self._weights[self._taken] * values for values in self._read(flow)]
            self._sums = list(map(np.add, self._sums, terms)) if self._sums else terms
        self._taken += 1
        if self._taken < len(self._weights):
            return None
        means = self._sums
        self.start_again()
        return self._judge(*means)


def mean_flows(
    flow: Simulation,
    period: float,
    judge: Callable[[MeanFlow], str | None],
    periods: float = AVERAGED_PERIODS,
) -> Means:
    """An observer that passes `judge` the mean flow at the end of each span of `periods`."""

    def read(flow: Simulation) -> Sequence:
        w, y = flow.deviation, flow.y
        return w, w * w, flow.own_state, flow.u, y, y * y, flow.energy

    def judged(*means: Any) -> str | None:
        means += (float(total(flow.comm, np.sum(means[1] - means[0] ** 2))),)
        return judge(MeanFlow(*means))

    count = round(AVERAGED_PERIODS * period / flow.dt)
    return Means(read, judged, count, round(periods * period / flow.dt) - count)


def hann_weights(count: int) -> Array:
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2
    return weights / weights.sum()


def main_frequency(samples: Array) -> float:
    """Of the strongest line in one or several columns, in radians a sample."""
    # With the window squared, four periods place a line to 5e-5.
    weights = hann_weights(len(samples)) ** 2
    weights /= weights.sum()
    length = next_fast_len(_PADDING * len(samples), real=True)
    spectra = np.fft.rfft(np.atleast_2d((samples - weights @ samples).T * weights), length)
    heights = np.linalg.norm(spectra, axis=0)
    k = int(heights.argmax())
    shift = 0.0
    if 0 < k < len(heights) - 1:
        # To the top of a parabola.
        before, top, after = heights[k - 1 : k + 2]
        shift = (after - before) / (2 * (2 * top - before - after))
    return 2 * np.pi * float(k + shift) / length
