"""The implicit part of a time step: the factored matrix, and the response to the actuators."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.core.solvers.saddle import SaddleSolver
from stillwake.core.sparse import multiply, own_rows
from stillwake.flow.linearization import Linearization
from stillwake.flow.stepping import bdf2


class Responses(NamedTuple):
    field: Array
    pressure: Array
    state: Array


class ImplicitStep:
    """Solves (σM − A) w − G p = load, Gᵀw = 0, with the shift σ of the time step.

    The solution is P v for actuators at rest. For each unit action, `field_response` adds to w,
    `pressure_response` to p, and `state_response` to the fluid's part of the linear model's state.
    `noise_responses` has the same three for the disturbances.
    """

    def __init__(self, linear: Linearization, dt: float) -> None:
        domain = linear.domain
        self._linear = linear
        self._Pt = domain.Pt
        self._solver = SaddleSolver(domain.solvers, iterative="step" in domain.iterative)
        self.users = 0
        self.factor(dt)

    def factor(self, dt: float) -> None:
        linear = self._linear
        domain = linear.domain
        shift = bdf2.shift(dt)
        self.dt = dt
        self._solver.factor([(shift, own_rows(linear.fluid.M)), (-1.0, own_rows(linear.fluid.A))])
        placed = linear.instruments
        Phi = np.hstack([placed.wall, placed.disturbances.wall])
        force = np.hstack([placed.body_force, placed.disturbances.body_force])
        load = multiply(linear.jacobian, Phi) - shift * multiply(domain.equations.M, Phi)
        v, p = self._solver.solve_with_pressure(
            self._Pt @ (load + force), -multiply(domain.divergence, Phi)
        )
        lifting = np.hstack([linear.lifting, linear.disturbances.lifting])
        responses = np.asfortranarray(Phi + domain.P @ v), p, v - self._Pt @ lifting
        for response in responses:
            # Twins share them, and a feedback gets to see one.
            response.flags.writeable = False
        inputs = linear.system.inputs
        self.field_response, self.pressure_response, self.state_response = (
            response[:, :inputs] for response in responses
        )
        self.noise_responses = Responses(*(response[:, inputs:] for response in responses))

    def solve(self, loads: Sequence[Array]) -> list[tuple[Array, Array]]:
        """v and p for each load, by one pass through the factors."""
        block = np.empty((self._Pt.shape[0], len(loads)), order="F")
        for column, load in zip(block.T, loads, strict=True):
            column[:] = self._Pt @ load
        v, p = self._solver.solve_with_pressure(block)
        return list(zip(v.T, p.T, strict=True))

    def close(self) -> None:
        self._solver.close()


class ImplicitSteps:
    """One factorisation for each time step that some flow of a family uses."""

    def __init__(self, linear: Linearization) -> None:
        self._linear = linear
        self._by_dt: dict[float, ImplicitStep] = {}

    def acquire(self, dt: float, spent: ImplicitStep | None = None) -> ImplicitStep:
        """`spent` is released. If nobody else uses it, its analysis and memory serve again."""
        if dt not in self._by_dt and spent is not None and spent.users == 1:
            del self._by_dt[spent.dt]
            self._by_dt[dt] = spent
            spent.factor(dt)
            return spent
        if dt not in self._by_dt:
            self._by_dt[dt] = ImplicitStep(self._linear, dt)
        step = self._by_dt[dt]
        step.users += 1
        if spent is not None:
            self.release(spent)
        return step

    def release(self, step: ImplicitStep) -> None:
        step.users -= 1
        if not step.users:
            self._by_dt.pop(step.dt).close()
