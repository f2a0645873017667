"""A user's function as the law. The arguments that it needs say what it reads."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array

_FEWEST_SAMPLES = 4

type UserLaw = Callable[..., ArrayLike]
"""Gives the input from (t), (t, y) or (t, y, v): the time, the sensors' reading and the state."""


@dataclass(frozen=True, eq=False)
class Harmonic:
    """The forcing that a case file can hold. Unlike a user's function, it has no memory."""

    amplitudes: Array
    omega: float
    phases: Array

    def __call__(self, t: float) -> Array:
        return self.amplitudes * np.cos(self.omega * t + self.phases)

    def require_resolved(self, sample_time: float) -> None:
        """Too few samples would pass for another frequency."""
        if self.omega * sample_time * _FEWEST_SAMPLES > 2 * np.pi:
            raise InputError(
                f"forcing.strouhal: its period of {2 * np.pi / self.omega:.3g} has fewer than "
                f"{_FEWEST_SAMPLES} samples of {sample_time:.3g}. Shorten simulation.dt, or any "
                "control.sample_time."
            )


def is_forcing(law: object) -> bool:
    """Whether it is a function of the time alone, which leaves the loop open."""
    return callable(law) and argument_count(law) == 1


def reads_state(law: object) -> bool:
    return callable(law) and argument_count(law) == 3


def argument_count(function: UserLaw) -> int:
    """Whatever can be called with (t, y) is, so no argument with a default gets the state."""
    try:
        # A decorator may supply some of the arguments of the function that it wraps.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        # Compiled code need not have one.
        return 2
    for count in (2, 3, 1):
        with suppress(TypeError):
            signature.bind(*range(count))
            return count
    raise InputError(
        f"The controller's function takes {signature}. It must take (t, y), or (t, y, v) for the "
        "state too, or (t) to force the flow. Give any other argument a default."
    )
