"""A stable controller of fixed order that attenuates noise in several stable plants at once.

It minimises Σ shareᵢ log Jᵢ, where Jᵢ is the H2 cost of its loop with plant i, by quadrature over
the frequency. With each Jᵢ in a denominator, that is a problem of nonlinear least squares, which is
solved a few times over. The search starts from no feedback, and takes no step across which a loop's
Nyquist curve would come to encircle the origin.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
import scipy.linalg

from stillwake.control.controller import Controller
from stillwake.control.noise_model import NoiseModel, power
from stillwake.control.signals import SignalChain
from stillwake.control.washout import behind_washout
from stillwake.core.runtime.parallel import Array, ComplexArray
from stillwake.core.runtime.progress import Progress, silent
from stillwake.reduction.statespace import StateSpace

# In shares of the frequency at which the free flow has most energy: the washout's corner, the least
# decay rate of a pole, and the range of the first poles.
_WASHOUT, _LEAST_DECAY, _FIRST_POLES = 0.02, 0.02, (0.3, 4.0)
# A resonance with less damping could hide between two frequencies.
_LEAST_DAMPING = 0.1
# A Nyquist curve that comes nearer to the origin than this is penalised: a gain margin of 2.
_CLEARANCE, _PENALTY = 0.5, 30.0
# The rounds end once one lowers the costs by less than this share.
_MOST_ROUNDS, _EVALUATIONS_A_ROUND, _LEAST_GAIN = 12, 25, 5e-3


@dataclass(frozen=True, eq=False)
class ErringPlant:
    """Its actuators have a `gain` and a `delay`, beyond any `chain` that samples the controller.

    `share` is its weight among the plants.
    """

    model: NoiseModel
    gain: float
    delay: float
    share: float
    chain: SignalChain | None = None


def applied(plants: Sequence[ErringPlant], controller: Controller) -> list[ComplexArray]:
    """What becomes of the controller's response in each plant. They share their frequencies."""
    omega = plants[0].model.frequencies
    responses = {
        chain: chain.response(controller, omega) if chain else controller.response(omega)
        for chain in {plant.chain for plant in plants}
    }
    return [
        plant.gain * np.exp(-1j * plant.delay * omega)[:, None, None] * responses[plant.chain]
        for plant in plants
    ]


class Round(NamedTuple):
    """Where the tuning stands after `number` rounds. The next needs only the `parameters`."""

    number: int
    is_last: bool
    parameters: Array
    controller: Controller


def next_round(
    plants: Sequence[ErringPlant],
    order: int,
    input_weight: Array,
    sensor_weight: Array,
    done: Round | None = None,
    progress: Progress = silent,
) -> Round:
    """The round after the one that is `done`, or else the first."""
    number = done.number + 1 if done else 1
    modes = _Modes(plants[0].model, order)
    sensor_noise = np.sqrt(sensor_weight)
    on_inputs = np.sqrt(input_weight)[:, None]
    roots = np.sqrt(plants[0].model.widths)[:, None, None]
    by_decade = np.sqrt(np.gradient(np.log(plants[0].model.frequencies)))

    def weighed(plant: ErringPlant, K: ComplexArray) -> ComplexArray:
        model = plant.model
        a = model.amplitudes(K, sensor_noise)
        return roots * np.concatenate([model.cost @ a, on_inputs * a[:, : model.inputs]], axis=1)

    def costs(parameters: Array) -> Array:
        loops = zip(plants, applied(plants, modes.controller(parameters)), strict=True)
        return np.array([power(weighed(plant, K)).sum() for plant, K in loops])

    def residuals(parameters: Array, divisors: Array) -> Array:
        progress(0.0, f"{len(plants)} plants, round {number}")
        responses = applied(plants, modes.controller(parameters))
        parts = []
        for plant, K, divisor in zip(plants, responses, divisors, strict=True):
            nyquist = np.linalg.det(plant.model.return_difference(K))
            closeness = np.maximum(_CLEARANCE - np.abs(nyquist), 0.0)
            if abs(np.unwrap(np.angle(nyquist))[-1]) > np.pi:
                closeness[:] = np.inf
            parts.append(np.sqrt(plant.share / divisor) * weighed(plant, K).ravel().view(float))
            parts.append(_PENALTY * by_decade * closeness)
        return np.concatenate(parts)

    shares = np.array([plant.share for plant in plants])
    start = done.parameters if done else modes.start
    before = costs(start)
    parameters = scipy.optimize.least_squares(
        residuals, start, bounds=modes.bounds, max_nfev=_EVALUATIONS_A_ROUND, args=[before]
    ).x
    gain = float(shares @ np.log(before / costs(parameters)))
    is_last = gain < _LEAST_GAIN or number == _MOST_ROUNDS
    return Round(number, is_last, parameters, modes.controller(parameters))


class _Modes:
    """A controller as a washout and a sum of modes Re [c bᵀ / (s − λ)], with parameters near 1.

    A mode has log |λ|, its angle to the negative axis, and b and c. With an odd order, the last one
    is real.
    """

    def __init__(self, model: NoiseModel, order: int) -> None:
        omega = model.frequencies
        self._inputs, self._outputs = model.inputs, model.readings.shape[1]
        self._pairs, self._reals = divmod(order - min(self._inputs, self._outputs), 2)
        self._peak = float(omega[np.argmax(omega * model.free_spectrum)])
        # An input of this size has the disturbances' effect, and a reading of this size is theirs.
        effects = np.tensordot(model.widths, np.abs(model.energy) ** 2, 1).sum(axis=0)
        self._input_sizes = np.sqrt(effects[self._inputs :].sum() / effects[: self._inputs])
        self._reading_sizes = np.sqrt(model.reading_densities)
        self._reading_sizes[self._reading_sizes == 0] = 1.0
        count = self._pairs + self._reals
        b = np.random.default_rng(order).standard_normal((self._outputs, count + self._pairs))
        c = np.zeros((self._inputs, count + self._pairs))
        rates = np.log(np.geomspace(*_FIRST_POLES, count))
        self.start = np.concatenate([rates, np.ones(self._pairs), b.ravel(), c.ravel()])
        low, high = np.full((2, len(self.start)), [[-np.inf], [np.inf]])
        low[:count] = np.log(_LEAST_DECAY / _LEAST_DAMPING)
        high[:count] = np.log(max(omega[-1] / self._peak / 3, 2 * _FIRST_POLES[1]))
        low[count : count + self._pairs] = 0.0
        high[count : count + self._pairs] = np.arccos(_LEAST_DAMPING)
        self.bounds = low, high

    def controller(self, parameters: Array) -> Controller:
        poles, b, c = self._unpacked(parameters)
        blocks = [[[pole.real, -pole.imag], [pole.imag, pole.real]] for pole in poles]
        # A real mode needs only the first of its two states.
        kept = slice(2 * self._pairs + self._reals)
        A = scipy.linalg.block_diag(*blocks)[kept, kept]
        B = np.stack([b.real.T, b.imag.T], axis=1).reshape(-1, self._outputs)[kept]
        C = np.stack([c.real, -c.imag], axis=2).reshape(self._inputs, -1)[:, kept]
        core = StateSpace(A, B, C, np.zeros((self._inputs, self._outputs)))
        whole = behind_washout(core, _WASHOUT)
        return Controller(self._peak * whole.A, self._peak * whole.B, whole.C, whole.D)

    def _unpacked(self, parameters: Array) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        count = self._pairs + self._reals
        rates, angles, rest = np.split(parameters, [count, count + self._pairs])
        angles = np.pad(angles, (0, self._reals))
        parts = rest.reshape(-1, count + self._pairs)
        vectors = parts[:, :count].astype(np.complex128)
        vectors[:, : self._pairs] += 1j * parts[:, count:]
        vectors *= np.append(1 / self._reading_sizes, self._input_sizes)[:, None]
        return -np.exp(rates - 1j * angles), vectors[: self._outputs], vectors[self._outputs :]
