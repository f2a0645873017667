"""Feedback laws as a simulation meets them: with a limit, a ramp, sampling and noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stillwake.control.controller import Controller
from stillwake.core.blocks import inner
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm, on_root

type UserLaw = Callable[[float, Array], ArrayLike]
"""Maps the time and the sensors' reading to the input."""


def smooth_step(s: float) -> float:
    """Rises from 0 at s = 0 to 1 at s = 1, level at both ends."""
    s = min(max(s, 0.0), 1.0)
    return s * s * (3 - 2 * s)


@dataclass
class Actuation:
    """What becomes of a demanded input: it is limited, then faded in from `switch_on`."""

    switch_on: float = 0.0
    ramp: float = 0.0
    limit: float = math.inf

    def share(self, t: float) -> float:
        if t <= self.switch_on:
            return 0.0
        return smooth_step((t - self.switch_on) / self.ramp) if self.ramp else 1.0

    def applied(self, t: float, demand: Array) -> Array:
        return self.share(t) * demand.clip(-self.limit, self.limit)


class StateFeedback:
    """u = −K v, taken at the end of the step. Each rank passes its columns of K."""

    def __init__(self, comm: Comm, K: Array, actuation: Actuation) -> None:
        self._comm, self._Kt, self.actuation = comm, np.asfortranarray(K.T), actuation
        self._response: Array | None = None
        self.memory = np.zeros(0)

    def input(self, t: float, y: Array, v: Array, response: Array) -> Array:
        share, limit = self.actuation.share(t), self.actuation.limit
        if not share:
            return np.zeros(response.shape[1])
        if response is not self._response:
            self._response, self._coupling = response, inner(self._comm, self._Kt, response)
            self._implicit = np.linalg.inv(np.eye(len(self._coupling)) + self._coupling)
        free_demand = -inner(self._comm, self._Kt, v)
        if (
            share == 1.0
            and max(map(abs, (demand := self._implicit @ free_demand).tolist())) <= limit
        ):
            return demand
        return implicit_input(t, free_demand, self._coupling, self.actuation)


def implicit_input(t: float, free_demand: Array, coupling: Array, actuation: Actuation) -> Array:
    """The input u that is applied for the demand `free_demand` − `coupling` u."""
    share, limit = actuation.share(t), actuation.limit
    # The limited demand d solves d = clip(free_demand − H d): find which are clipped.
    H = share * coupling
    identity, side = np.eye(len(H)), np.zeros(len(H))
    for _ in range(10 * len(H)):
        known = np.where(side, np.copysign(limit, side), free_demand)
        d = np.linalg.solve(identity + (side == 0)[:, None] * H, known)
        demand = free_demand - H @ d
        wanted = np.sign(demand) * (np.abs(demand) > limit)
        if np.array_equal(side, wanted):
            break
        # One change at a time, and never from one limit straight to the other, cannot cycle.
        first = np.argmax(side != wanted)
        side[first] = 0.0 if side[first] else wanted[first]
    return actuation.applied(t, demand)


@dataclass(frozen=True)
class Sampling:
    """The sensors are read every `steps` time steps of `dt`, with Gaussian noise."""

    dt: float
    steps: int = 1
    noise: float = 0.0
    seed: int = 0

    def reading(self, t: float, y: Array) -> Array | None:
        """The reading for the step that ends at t, if one is due."""
        sample, late = divmod(round(t / self.dt) - 1, self.steps)
        if late:
            return None
        if not self.noise:
            return y.copy()
        # Seeding each sample makes the noise the same after a restart, and on every rank.
        return y + self.noise * np.random.default_rng([self.seed, sample]).standard_normal(len(y))


class SampledController:
    """A state-space controller behind a zero-order hold. `memory` is its state, then its input."""

    def __init__(self, controller: Controller, sampling: Sampling, actuation: Actuation) -> None:
        self._controller, self.sampling, self.actuation = controller, sampling, actuation
        self._Phi, self._Gamma = controller.sampled(sampling.steps * sampling.dt)
        self.memory = np.zeros(controller.order + len(controller.C))

    def input(self, t: float, y: Array, v: Array, response: Array) -> Array:
        controller, order = self._controller, self._controller.order
        # With W it is an observer, which may follow the flow before it is allowed to act.
        awake = controller.W is not None or t > self.actuation.switch_on
        if awake and (reading := self.sampling.reading(t, y)) is not None:
            x = self.memory[:order]
            u = self.actuation.applied(t, controller.C @ x + controller.D @ reading)
            self.memory = np.append(self._Phi @ x + self._Gamma @ np.append(reading, u), u)
        return self.memory[order:]


class SampledCallable:
    """A user's function, called on rank 0 from the switch-on time."""

    def __init__(
        self, comm: Comm, law: UserLaw, inputs: int, sampling: Sampling, actuation: Actuation
    ) -> None:
        self._comm, self._law, self.sampling, self.actuation = comm, law, sampling, actuation
        self.memory = np.zeros(inputs)

    def input(self, t: float, y: Array, v: Array, response: Array) -> Array:
        if t > self.actuation.switch_on and (reading := self.sampling.reading(t, y)) is not None:
            now = t - self.sampling.dt
            demand = on_root(self._comm, lambda: np.array(self._law(now, reading), float, ndmin=1))
            if demand.shape != self.memory.shape or not np.isfinite(demand).all():
                raise InputError(
                    f"At t = {now:.4g} the controller returned {demand.tolist()}. It must return "
                    f"{len(self.memory)} finite numbers, one for each actuator."
                )
            self.memory = self.actuation.applied(t, demand)
        return self.memory
