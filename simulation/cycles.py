"""Finds the cycles of a shedding wake in its time series."""

import numpy as np

from stillwake.core.runtime.parallel import Array

_CYCLES = 3


def cycle_starts(t: Array, signal: Array) -> Array:
    """The times at which the signal passes zero upwards."""
    k = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0))
    return t[k] + (t[k + 1] - t[k]) * signal[k] / (signal[k] - signal[k + 1])


def last_cycles(t: Array, signal: Array, energy: Array, tolerance: float) -> Array | None:
    """The bounds of the last three cycles, if their lengths and mean energies agree."""
    bounds = cycle_starts(t, signal)[-_CYCLES - 1 :]
    periods = np.diff(bounds)
    if len(periods) < _CYCLES or t[-1] - bounds[-1] > 1.5 * periods[-1]:
        return None
    recent = t >= bounds[0] - periods[0]
    t, energy = t[recent], energy[recent]
    integral = np.append(0.0, np.cumsum(np.diff(t) * (energy[1:] + energy[:-1]) / 2))
    means = np.diff(np.interp(bounds, t, integral)) / periods
    alike = all(np.ptp(values) <= tolerance * values.mean() for values in (periods, means))
    return bounds if alike else None


def peak(values: Array) -> float:
    """The largest value, from a parabola through the largest sample and its neighbours."""
    k = int(np.argmax(values))
    if k in (0, len(values) - 1):
        return float(values[k])
    before, top, after = values[k - 1 : k + 2]
    return float(top + (after - before) ** 2 / (8 * (2 * top - before - after)))
