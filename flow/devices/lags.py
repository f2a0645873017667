"""The actuators' actions in a simulation: τ a' = u − a by BDF2, and a = u where τ is zero."""

import numpy as np

from stillwake.core.extension import own_share
from stillwake.core.runtime.parallel import Array, Comm
from stillwake.flow.stepping import bdf2


class Lags:
    """`response` is what a unit action at the end of a step adds to the fluid's state."""

    def __init__(self, comm: Comm, lags: Array, dt: float, response: Array) -> None:
        self._any = bool(lags.any())
        self._fluid_response = response
        self._own = np.flatnonzero(lags)[own_share(comm, int(np.count_nonzero(lags)))]
        self._lags = lags
        self._dt = dt
        # Of an input, that which acts by the end of its step.
        self._share = 1 / (1 + bdf2.shift(dt) * lags)
        self._response = self.state(response * self._share, np.diag(self._share))
        self._response.flags.writeable = False
        self.actions = self._before = np.zeros(len(lags))

    @property
    def memory(self) -> Array:
        """What `restore` needs beside the input."""
        return np.append(self._before, self.actions) if self._any else np.zeros(0)

    def rescaled_memory(self, ratio: float) -> Array:
        """For a time step that is so many times as long."""
        before = bdf2.rescaled(self.actions, self._before, ratio)
        return np.append(before, self.actions) if self._any else np.zeros(0)

    def restore(self, u: Array, memory: Array) -> None:
        self._before, self.actions = np.split(memory, 2) if len(memory) else (u.copy(),) * 2

    def state(self, v: Array, actions: Array) -> Array:
        """This rank's rows of the linear model's state."""
        return np.concatenate([v, actions[self._own]]) if self._any else v

    def outlook(self, v: Array) -> tuple[Array, Array]:
        """The state at the step's end with no input, and its response to one.

        v is the fluid's state then, if no actuator acted.
        """
        if not self._any:
            return v, self._fluid_response
        coasting = self._coasting()
        return self.state(v + self._fluid_response @ coasting, coasting), self._response

    def advance(self, u: Array) -> Array:
        ahead = self._coasting() + self._share * u if self._any else u.copy()
        self._before = self.actions
        self.actions = ahead
        return ahead

    def _coasting(self) -> Array:
        return self._share * self._lags * bdf2.history(self.actions, self._before, self._dt)
