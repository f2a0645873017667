"""Confidence intervals and spectra, on series whose means and spectra are known."""

import numpy as np
import pytest
import scipy.signal

from stillwake.simulation.noise.statistics import energy_spectrum, ratio_of_means


def coloured(generator, shape, kept=0.9):
    """Of variance 1, with the spectrum of a first-order lag."""
    white = generator.standard_normal((shape[0] + 100, *shape[1:]))
    return scipy.signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], white, axis=0)[100:]


@pytest.mark.parametrize("shape", [(800, 4), (3200, 1)])
def test_the_interval_holds_the_true_ratio_as_often_as_it_says(shape):
    generator = np.random.default_rng(0)
    hits = []
    for _ in range(400):
        free, other = coloured(generator, shape), coloured(generator, shape)
        _, low, high = ratio_of_means(50 * free**2, (0.6 * free + 0.8 * other) ** 2, 100)
        hits.append(low < 50 < high)
    assert 0.92 < np.mean(hits) < 0.98


def test_the_spectrum_is_that_of_the_lag_and_sums_to_the_energy():
    projections = coloured(np.random.default_rng(1), (4000, 16, 4), kept=0.6)
    omega, density = energy_spectrum(projections, 0.5, 100, energy=3.0)
    right = 3.0 * 0.5 / np.pi * (1 - 0.36) / np.abs(1 - 0.6 * np.exp(0.5j * omega)) ** 2
    np.testing.assert_allclose(density, right, rtol=0.07)
