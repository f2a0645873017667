"""The disturbances' actions in a simulation."""

import math

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.flow.devices.instruments import Disturbances

# Keeps this stream apart from that of the sensors' noise, which has the same seed and counts too.
_STREAM = 1


def next_actions(
    disturbances: Disturbances, actions: Array, seed: int | None, step: int, dt: float
) -> Array:
    """Those at the end of this step, from those before it. Without a seed there is no noise.

    A step takes the mean of white noise over dt, whose variance is intensity / dt, so the spectral
    density does not depend on dt. Seeding each step makes the noise the same after a restart, and
    on every rank. A lag filters it as if it were held through the step.
    """
    noise = np.zeros(len(actions))
    if seed is not None:
        generator = np.random.default_rng([seed, step, _STREAM])
        noise = np.sqrt(disturbances.intensities / dt) * generator.standard_normal(len(actions))
    kept = np.array([math.exp(-dt / lag) if lag else 0.0 for lag in disturbances.lags])
    return kept * actions + (1 - kept) * noise
