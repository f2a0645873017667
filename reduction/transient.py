"""Step responses of the full and the reduced system."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from stillwake.core.arguments import positive_integer, positive_number
from stillwake.core.blocks import inner
from stillwake.core.reprs import fields_repr
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply
from stillwake.core.system import System, with_solver_threads
from stillwake.reduction.statespace import StateSpace, moving_poles

type _Map = Callable[[Array], Array]

_STEPS = 600


@dataclass(frozen=True, eq=False)
class StepResponse:
    """The outputs after a unit step in each input at t = 0.

    Attributes:
        times: From 0 to the end, evenly spaced.
        full: The full system's outputs as (time, output, input).
        reduced: The model's, in the same form.
    """

    times: Array
    full: Array
    reduced: Array

    __repr__ = fields_repr


@with_solver_threads
def step_response(
    system: System, model: StateSpace, end: float | None = None, steps: int = _STEPS
) -> StepResponse:
    """Step a system and its model from rest, after a unit step in each input.

    Both go by BDF2 with the same time step, so that their difference is the reduction's alone.

    Args:
        system: An open or a closed loop.
        model: Its reduced model.
        end: The last time; by default one that suits the model's slowest poles.
        steps: The number of time steps.

    Returns:
        The `times`, and the `full` and the `reduced` outputs, on every rank.

    Example:
        >>> lags = sw.load_system({"A": [[-1, 0], [0, -1000]], "B": [[1], [1]], "C": [[1, 1]]})
        >>> model = sw.reduce_system(lags, order=1).model
        >>> steps = sw.step_response(lags, model, end=1.0, steps=100)
        >>> steps.full[-1].round(3), steps.reduced[-1].round(3)
        (array([[0.633]]), array([[0.634]]))
    """
    end = positive_number("The end time", _horizon(model) if end is None else end)
    steps = positive_integer("The number of steps", steps)
    if (ports := (len(model.C), model.B.shape[1])) != system.D.shape:
        raise InputError(
            f"The model has {ports[0]} outputs and {ports[1]} inputs, but the system has "
            f"{system.outputs} and {system.inputs}. Give the model of this system."
        )
    system, dt = system.balanced, end / steps
    with system.solver() as solver:
        solver.factor(1.5 / dt)
        full = _bdf2(
            lambda X: solver.solve(multiply(system.M, X) + system.B),
            lambda X: inner(system.comm, system.C.T, X) + system.D,
            np.zeros_like(system.B),
            dt,
            steps,
        )
    return StepResponse(np.linspace(0.0, end, steps + 1), full, _small_steps(model, dt, steps))


def compared_steps(stand_in: StateSpace, model: StateSpace) -> StepResponse:
    """`step_response`, with a much better model in the full system's place."""
    end = _horizon(model)
    full, reduced = (_small_steps(each, end / _STEPS, _STEPS) for each in (stand_in, model))
    return StepResponse(np.linspace(0.0, end, _STEPS + 1), full, reduced)


def _small_steps(model: StateSpace, dt: float, steps: int) -> Array:
    factors = scipy.linalg.lu_factor(1.5 / dt * np.eye(model.order) - model.A)
    return _bdf2(
        lambda X: scipy.linalg.lu_solve(factors, X + model.B, check_finite=False),
        lambda X: model.C @ X + model.D,
        np.zeros_like(model.B),
        dt,
        steps,
    )


def _horizon(model: StateSpace) -> float:
    """Six times the slowest rate's time, within ten turns of the least damped oscillation."""
    # An integrator has no time of its own.
    poles = moving_poles(model.poles)
    if not len(poles):
        return 1.0
    end = 6 / max(abs(poles.real.max()), 1e-6 * np.median(np.abs(poles)))
    turning = poles[poles.imag > np.abs(poles.real)]
    return min(end, 20 * np.pi / turning[np.argmax(turning.real)].imag) if len(turning) else end


def _bdf2(solve: _Map, output: _Map, rest: Array, dt: float, steps: int) -> Array:
    # The slope from an Euler step of 2dt/3 gives a level before t = 0, and keeps the order 2.
    before, now = -1.5 * solve(rest), rest
    outputs = [output(now)]
    for _ in range(steps):
        before, now = now, solve((2 * now - 0.5 * before) / dt)
        outputs.append(output(now))
    return np.array(outputs)
