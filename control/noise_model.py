"""A stable plant under white noise, known by its frequency response alone.

Behind a convective delay, a state-space model needs hundreds of states. The energy does not see
that delay, so it is a smooth function of the frequency, and a few dozen solves give it.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from stillwake.core.runtime.parallel import Array, ComplexArray

# Of each column's energy. It keeps a factor smooth where two responses are alike.
_REGULARISATION = 1e-12


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Each array is (frequency, row, column). The columns are the `inputs`, then the disturbances.

    Under the amplitudes a, the readings are `readings` a, the kinetic energy is |`energy` a|², and
    the weighed objectives' sum is |`cost` a|².
    """

    frequencies: Array
    inputs: int
    readings: ComplexArray
    energy: ComplexArray
    cost: ComplexArray

    @property
    def widths(self) -> Array:
        """A white noise of intensity 1 gives the variance Σ widths |response|².

        The last width holds the tail too, in which a response falls as 1/ω.
        """
        omega = self.frequencies
        return np.diff([0.0, *(omega[1:] + omega[:-1]) / 2, 2 * omega[-1]]) / np.pi

    @property
    def free_spectrum(self) -> Array:
        return power(self.energy[..., self.inputs :])

    @property
    def reading_densities(self) -> Array:
        """What each sensor reads of the disturbances, where the free flow has its energy."""
        read = np.sum(np.abs(self.readings[..., self.inputs :]) ** 2, axis=2)
        return np.average(read, 0, self.widths * self.free_spectrum)

    def at(self, frequencies: Array) -> "NoiseModel":
        """By splines. Those of triangular factors keep what an input cannot cancel apart."""
        known, wanted = np.log(self.frequencies), np.log(frequencies)
        parts = (
            scipy.interpolate.CubicSpline(known, X)(wanted)
            for X in (self.readings, self.energy, self.cost)
        )
        return NoiseModel(frequencies, self.inputs, *parts)

    def refined(self, factor: int) -> "NoiseModel":
        """With so many frequencies for each one."""
        count = len(self.frequencies)
        places = np.linspace(0, count - 1, factor * (count - 1) + 1)
        return self.at(np.exp(np.interp(places, np.arange(count), np.log(self.frequencies))))

    def return_difference(self, K: ComplexArray) -> ComplexArray:
        """I − K G under u = K y, where K is (frequency, input, reading)."""
        return np.eye(self.inputs) - K @ self.readings[..., : self.inputs]

    def amplitudes(self, K: ComplexArray, sensor_noise: Array) -> ComplexArray:
        """The a that each disturbance causes in the loop, and then each sensor's noise.

        `sensor_noise` has the roots of their intensities.
        """
        disturbed = self.readings[..., self.inputs :]
        read = np.concatenate([K @ disturbed, K * sensor_noise], axis=2)
        u = np.linalg.solve(self.return_difference(K), read)
        w = np.eye(disturbed.shape[2], read.shape[2])
        return np.concatenate([u, np.broadcast_to(w, (len(u), *w.shape))], axis=1)

    def spectrum(self, K: ComplexArray, sensor_noise: Array) -> Array:
        """Of the energy in the loop."""
        return power(self.energy @ self.amplitudes(K, sensor_noise))

    def attenuation(self, K: ComplexArray, sensor_noise: Array) -> float:
        return float(
            self.widths @ self.free_spectrum / (self.widths @ self.spectrum(K, sensor_noise))
        )


def power(response: ComplexArray) -> Array:
    return np.sum(np.abs(response) ** 2, axis=(1, 2))


def triangular_root(gram: ComplexArray) -> ComplexArray:
    """The upper triangular R with RᴴR = `gram`."""
    sizes = np.sqrt(np.abs(gram.diagonal()))
    divisors = np.where(sizes > 0, sizes, 1.0)
    scaled = gram / np.outer(divisors, divisors) + _REGULARISATION * np.eye(len(gram))
    return np.linalg.cholesky(scaled).conj().T * sizes
