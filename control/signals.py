"""The signal chain between a flow and its feedback law.

    sensors → sampling → noise → law → saturation → ramp → delay → actuators

What leaves the ramp is the *command*. A controller with anti-windup is told that.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from stillwake.control.controller import Controller
from stillwake.core.runtime.parallel import Array, ComplexArray
from stillwake.reduction.statespace import StateSpace, at_points


def smooth_step(s: float) -> float:
    """Rises from 0 at s = 0 to 1 at s = 1, level at both ends."""
    s = min(max(s, 0.0), 1.0)
    return s * s * (3 - 2 * s)


@dataclass(frozen=True)
class SignalChain:
    """For a flow with the time step `dt`. `noise` is the standard deviation of a sample's error."""

    dt: float
    steps_per_sample: int = 1
    noise: float = 0.0
    seed: int = 0
    limit: float = math.inf
    ramp: float = 0.0
    delay: float = 0.0

    @property
    def sample_time(self) -> float:
        return self.steps_per_sample * self.dt

    @property
    def effective_delay(self) -> float:
        """Of a slow controller. Holding its reading, and then its input, each add half a sample."""
        return self.delay + self.sample_time + self.dt / 2

    def response(self, controller: Controller, frequencies: Array) -> ComplexArray:
        """From the readings to the inputs, while nothing saturates, and without the aliases."""
        C, D = controller.C, controller.D
        Phi, Gamma = controller.sampled(self.sample_time)
        by_y, by_u = np.hsplit(Gamma, [D.shape[1]])
        stepping = StateSpace(Phi + by_u @ C, by_y + by_u @ D, C, D)
        sampled = at_points(stepping, C, np.exp(1j * frequencies * self.sample_time)) + D
        # A command acts at the ends of the steps that follow its sample.
        times = self.delay + self.dt * np.arange(1, self.steps_per_sample + 1)
        return np.exp(-1j * np.outer(frequencies, times)).mean(axis=1)[:, None, None] * sampled

    def at_step(self, dt: float) -> "SignalChain":
        """With the same sample time, for a time step that divides it."""
        return replace(self, dt=dt, steps_per_sample=round(self.sample_time / dt))

    def reading(self, t: float, y: Array) -> Array | None:
        """The sample for the step that ends at t, if one is due."""
        sample, late = divmod(round(t / self.dt) - 1, self.steps_per_sample)
        if late:
            return None
        # Seeding each sample makes the noise the same after a restart, and on every rank.
        return self.noisy(y, np.random.default_rng([self.seed, sample])) if self.noise else y.copy()

    def noisy(self, y: Array, generator: np.random.Generator) -> Array:
        return y + self.noise * generator.standard_normal(len(y)) if self.noise else y

    def saturated(self, demand: Array) -> Array:
        return demand.clip(-self.limit, self.limit)

    def share(self, elapsed: float) -> float:
        """The ramp's factor, so long after the switch-on."""
        if elapsed <= 0:
            return 0.0
        return smooth_step(elapsed / self.ramp) if self.ramp else 1.0

    def command(self, elapsed: float, demand: Array) -> Array:
        return self.share(elapsed) * self.saturated(demand)


class DelayLine:
    """u(t) = command(t − delay), linear between the steps: u = `pending` + `direct` · command.

    `past` has the commands of the last steps, the latest first.
    """

    def __init__(self, chain: SignalChain, inputs: int) -> None:
        steps = round(chain.delay / chain.dt, 9)
        weights = np.maximum(1 - np.abs(np.arange(math.ceil(steps) + 1) - steps), 0.0)
        self.direct = float(weights[0])
        self._weights = weights[1:]
        self.past: Array = np.zeros((len(self._weights), inputs))

    @property
    def pending(self) -> Array:
        return self._weights @ self.past

    def advance(self, command: Array) -> Array:
        """Takes a step's command, and returns the input at its end."""
        if not self.past.size:
            return command
        u = self.pending + self.direct * command
        self.past = np.vstack([command, self.past[:-1]])
        return u
