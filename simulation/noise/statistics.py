"""What noisy time series say of their means and spectra."""

import numpy as np
import scipy

from stillwake.core.runtime.parallel import Array

CONFIDENCE = 0.95
# A jackknife wants a few batches, and gains little from more than these.
_FEWEST_BATCHES, _MOST_BATCHES = 4, 20


def ratio_of_means(above: Array, below: Array, memory: int) -> tuple[float, float, float]:
    """With the ends of its confidence interval. Each column is an independent realisation.

    The series are cut into batches of `memory` samples or more, which are taken for independent.
    A jackknife over them gives the variance of the ratio's logarithm.
    """
    length, realisations = above.shape
    batches = np.clip(length // memory * realisations, _FEWEST_BATCHES, _MOST_BATCHES)
    cuts = min(-(-batches // realisations), length)
    tops, bottoms = (
        np.concatenate([part.sum(axis=0) for part in np.array_split(series, cuts)])
        for series in (above, below)
    )
    ratio = float(tops.sum() / bottoms.sum())
    without_one = np.log((tops.sum() - tops) / (bottoms.sum() - bottoms))
    freedom = len(tops) - 1
    spread = scipy.stats.t.ppf((1 + CONFIDENCE) / 2, freedom) * np.sqrt(freedom * without_one.var())
    return ratio, ratio * float(np.exp(-spread)), ratio * float(np.exp(spread))


def energy_spectrum(
    projections: Array, interval: float, window: int, energy: float
) -> tuple[Array, Array]:
    """Angular frequencies, and a density over them whose integral is the mean `energy`.

    The `projections` of a field on random vectors, with time along their first axis, have its
    spectrum but for a factor. Welch's method averages over windows of so many samples.
    """
    series = projections.reshape(len(projections), -1)
    cycles, densities = scipy.signal.welch(
        series, 1 / interval, nperseg=min(window, len(series)), detrend=False, axis=0
    )
    omega = 2 * np.pi * cycles
    density = densities.mean(axis=1)
    # Welch's method gives the two ends only half of their density.
    density[[0, -1]] *= 2
    return omega, density * energy / (np.trapezoid(density, omega) or 1.0)
