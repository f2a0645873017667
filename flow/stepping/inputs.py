"""What a simulation takes: a field to start from, and the actuators' input or a feedback."""

from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from stillwake.core.arguments import real_array
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm

# Of the largest input. Ranks on unlike processors may round one formula in different ways.
_SAME_INPUT = 1e-6


class Feedback(Protocol):
    """What a simulation asks of a feedback law.

    Under a changing inflow, it first calls the law's `sense_inflow`, if that has one as `Loop` has.
    """

    def input(self, t: float, y: Array, v: Array, response: Array) -> Array:
        """The input at the end t of a step, the same on all ranks.

        y is the last reading of the sensors. This rank's part of the linear model's state at t
        will be v + response u, so a state feedback can be implicit. `response` is the same array
        for as long as the time step is.
        """


def checked_field(comm: Comm, w: Array, size: int) -> Array:
    """A copy, which its caller cannot change."""
    if not comm.allreduce(np.shape(w) == (size,) and np.isrealobj(w), MPI.LAND):
        raise InputError(
            f"The perturbation must be this rank's {size} real values of a whole field, as "
            f"`deviation` is. It has the shape {np.shape(w)}."
        )
    return np.array(w, float)


def input_or_feedback(comm: Comm, u: Any, inputs: int) -> Array | Feedback:
    if hasattr(u, "input"):
        return u
    given = checked_input(u, inputs)
    _require_same_on_all_ranks(comm, given)
    return given


def _require_same_on_all_ranks(comm: Comm, u: Array) -> None:
    """A product of this rank's columns of a gain with its rows of the state has the right shape."""
    if comm.size == 1:
        return
    bounds = np.array([u, -u])
    comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    if (bounds.sum(axis=0) > _SAME_INPUT * np.abs(bounds).max(initial=0.0)).any():
        raise InputError(
            f"The ranks gave different inputs, from {-bounds[1]} to {bounds[0]}. Each holds a part "
            "of the gain and of the state, so add up their products: "
            "flow.comm.allreduce(study.gain @ flow.own_state)."
        )


def checked_input(u: Any, inputs: int) -> Array:
    try:
        given = np.zeros(inputs) if u is None else np.array(real_array("The input", u), ndmin=1)
    except (TypeError, ValueError):
        given = np.full(inputs, np.nan)
    if given.shape != (inputs,) or not np.isfinite(given).all():
        raise InputError(f"The input must be {inputs} finite numbers, not {u}.")
    return given
