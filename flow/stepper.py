"""The nonlinear flow in time, at the cost of one back-substitution a step.

The unknown is the deviation w from the steady state, so that state is kept exactly. BDF2 takes
the Jacobian implicitly and extrapolates the deviation's own convection N(w).
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.solvers.saddle import SaddleSolver
from stillwake.core.sparse import multiply, own_rows, transposed
from stillwake.flow.convection import Convection
from stillwake.flow.devices.lags import Lags
from stillwake.flow.forces import body_forces
from stillwake.flow.linearization import Linearization

# A deviation with this many times the energy of the steady flow is no longer a flow.
_BLOW_UP = 1e3


class BlowUpError(ComputationError):
    pass


class Feedback(Protocol):
    """What a simulation asks of a feedback law."""

    def input(self, t: float, y: Array, v: Array, response: Array) -> Array:
        """The input at the end t of a step, the same on all ranks.

        y is the last reading of the sensors. This rank's part of the linear model's state at t
        will be v + response u, so a state feedback can be implicit. `response` is the same array
        for as long as the time step is.
        """


class _Level(NamedTuple):
    w: Array
    N: Array
    Mw: Array


class Simulation:
    """A flow that advances one `step` at a time. Get one from `Study.simulation`.

    Args:
        linear: The linearisation about the steady state.
        dt: The time step.
        disturbance: This rank's part of the deviation w at t = 0.

    Attributes:
        energy: ½∫|w|² after the last step. Like those below, it is the same on every rank.
        drag: The force coefficient along the oncoming stream; NaN if no boundary asks for forces.
        lift: The same across it, in the x-y plane.
        side_force: The same across both; NaN in 2D.
        u: The input at the end of the last step.
        y: The sensors' reading then, less that of the steady state.
        pressure: This rank's part of the deviation's pressure then.
    """

    def __init__(self, linear: Linearization, dt: float, disturbance: Array) -> None:
        domain = linear.domain
        self.linear = linear
        self.dt = dt
        self.comm = domain.comm
        self._M = domain.equations.M
        self._P = domain.P
        self._Pt = domain.P.T.tocsr()
        self._convection = Convection(domain.space)
        self._solver = SaddleSolver(self.comm, domain.G, iterative="step" in domain.iterative)
        self._factor()
        self._prepare_readings()
        self.start_from(disturbance)

    @property
    def t(self) -> float:
        """The time since the start."""
        return self.steps * self.dt

    @property
    def forces(self) -> list[float]:
        """The drag and the lift, and in 3D the side force."""
        return [self.drag, self.lift, self.side_force][: len(self._steady_forces)]

    @property
    def deviation(self) -> Array:
        """This rank's part of the whole field w."""
        return self._now.w

    @property
    def momentum(self) -> Array:
        """M w."""
        return self._now.Mw

    @property
    def rate(self) -> float:
        """‖w'‖ / ‖w‖ over the last step: the angular frequency, if one mode is all that moves."""
        now = self._now
        before = self._before
        change = float(total(self.comm, (now.w - before.w) @ (now.Mw - before.Mw)))
        return math.sqrt(abs(change) / (2 * self.energy)) / self.dt if self.energy else 0.0

    @property
    def own_state(self) -> Array:
        """This rank's rows of the linear model's state."""
        actions = self._lags.actions
        return self._lags.state(self._Pt @ (self._now.w - self.linear.lifting @ actions), actions)

    @property
    def v(self) -> Array:
        """The linear model's state, whole on every rank, in the numbering of system.mat."""
        return self.comm.bcast(self.linear.system.velocity.gather(self.own_state))

    def start_from(self, w: Array) -> None:
        """Go to t = 0.

        Args:
            w: This rank's part of a divergence-free deviation that vanishes on the walls.
        """
        # An Euler step of 2dt/3 has BDF2's matrix. It gives the slope, and so a level before 0.
        now = self._level(w)
        v, p = self._back_substitute(1.5 / self.dt * now.Mw - now.N)
        self._before, self._now = self._level(w - 1.5 * (self._P @ v - w)), now
        self.steps = 0
        self.u = np.zeros(self.linear.system.inputs)
        self._lags.restore(self.u, np.zeros(0))
        self._read(p, (now.Mw - self._before.Mw) / self.dt)

    def step(self, u: ArrayLike | Feedback | None = None) -> Array:
        """Advance by dt.

        Args:
            u: The input at the end of the step, one number for each actuator; by default zero.

        Returns:
            The sensors' reading, `y`.
        """
        if not hasattr(u, "input"):
            u = checked_input(u, len(self.u))
        now = self._now
        before = self._before
        history = (2 / self.dt) * now.Mw - (0.5 / self.dt) * before.Mw
        v, p = self._back_substitute(history - 2 * now.N + before.N)
        if not isinstance(u, np.ndarray):
            u = u.input(self.t + self.dt, self.y, *self._lags.outlook(v))  # type: ignore[union-attr]
        w = self._P @ v
        actions = self._lags.advance(u)
        if actions.any():
            w += self._field_response @ actions
            p += self._pressure_response @ actions
        self._before = now
        self._now = self._level(w)
        self.u = u
        self.steps += 1
        self._read(p, (1.5 / self.dt) * self._now.Mw - history)
        if not self.energy < self._most_energy:
            raise BlowUpError(
                f"The simulation blew up at t = {self.t:.4g}. Try a smaller simulation.dt than "
                f"{self.dt:.3g}; if the feedback was on, also a lower control.limit or a longer "
                "control.ramp."
            )
        return self.y

    def change_step(self, dt: float) -> None:
        """Go on with another time step, at the cost of a factorisation. The order stays 2.

        Args:
            dt: The new step. `t` must be a whole number of them.
        """
        steps = round(self.t / dt) if dt > 0 else -1
        ratio = dt / self.dt
        if steps < 0 or not math.isclose(steps * dt, self.t, rel_tol=1e-9):
            raise InputError(f"t = {self.t:g} is not a whole number of steps of {dt:g}.")
        memory = self._lags.rescaled_memory(ratio)
        now = self._now.w
        self.dt = dt
        self.steps = steps
        self._factor()
        self._lags.restore(self.u, memory)
        self._before = self._level(now - ratio * (now - self._before.w))

    def state(self) -> dict[str, Array]:
        """Take a snapshot.

        Returns:
            The arguments of `restore`, by name. The fields are whole on rank 0.
        """
        fields = np.column_stack([self._before.w, self._now.w])
        readings = np.array([self.steps, self.energy, *self.forces, *self.u, *self.y])
        readings = np.append(readings, self._lags.memory)
        return {"fields": self.linear.domain.space.unknowns.gather(fields), "readings": readings}

    def restore(self, fields: Array | None, readings: Array) -> None:
        """Go back to a snapshot of a flow with this time step.

        Args:
            fields: The last two deviations from `state`. Only rank 0 needs to pass them.
            readings: The step count, forces, input and reading from `state`, on every rank.
        """
        local = self.linear.domain.space.unknowns.scatter(fields)
        self._before, self._now = (self._level(w.copy()) for w in local.T)
        self.steps = int(readings[0])
        self.energy = float(readings[1])
        system = self.linear.system
        ends = np.cumsum([len(self._steady_forces), system.inputs, system.outputs])
        forces, self.u, self.y, memory = np.split(readings[2:], ends)
        self._take_forces(forces)
        self._lags.restore(self.u, memory)

    def close(self) -> None:
        """Free the factorisation."""
        self._solver.close()

    def _factor(self) -> None:
        linear = self.linear
        dt = self.dt
        instruments = linear.instruments
        system = linear.fluid
        saddle = self._solver
        saddle.factor([(1.5 / dt, own_rows(system.M)), (-1.0, own_rows(system.A))])
        Phi = instruments.wall
        load = multiply(linear.jacobian, Phi) - 1.5 / dt * multiply(self._M, Phi)
        v, self._pressure_response = saddle.solve_with_pressure(
            self._Pt @ (load + instruments.body_force), -multiply(linear.domain.divergence, Phi)
        )
        self._field_response = np.asfortranarray(Phi + self._P @ v)
        self._lags = Lags(self.comm, instruments.lags, dt, v - self._Pt @ linear.lifting)

    def _level(self, w: Array) -> _Level:
        return _Level(w, *self._convection(w))

    def _back_substitute(self, load: Array) -> tuple[Array, Array]:
        v, p = self._solver.solve_with_pressure((self._Pt @ load)[:, None])
        return v[:, 0], p[:, 0]

    def _prepare_readings(self) -> None:
        """Drag, lift and the sensors as sparse weights on w, p, u, and on M w' + N(w)."""
        linear = self.linear
        domain = self.linear.domain
        sensors = self.linear.instruments
        both = sensors.drag_and_lift, sensors
        chi = np.hstack([each.force for each in both])
        At = transposed(linear.jacobian)
        on_field = multiply(At, chi)
        on_pressure = multiply(domain.divergence, chi)
        At.destroy()
        viscosity = linear.steady.viscosity
        on_field += np.hstack([each.velocity + viscosity * each.shear for each in both])
        on_pressure += domain.R.T @ np.hstack([each.pressure for each in both])
        self._on_field = sp.csr_array(on_field.T)
        self._on_pressure = sp.csr_array(on_pressure.T)
        self._on_input = chi.T @ sensors.body_force
        self._body = np.flatnonzero(chi.any(axis=1))
        self._on_inertia = -chi[self._body].T
        self._steady_forces = body_forces(domain, linear.steady, sensors.drag_and_lift)
        steady = linear.steady.velocity
        self._most_energy = _BLOW_UP * total(self.comm, steady @ multiply(self._M, steady)) / 2

    def _read(self, p: Array, acceleration: Array) -> None:
        now = self._now
        body = self._body
        self.pressure = p
        local = self._on_field @ now.w + self._on_pressure @ p
        local += self._on_input @ self._lags.actions
        local += self._on_inertia @ (acceleration[body] + now.N[body])
        readings = total(self.comm, np.append(local, now.w @ now.Mw / 2))
        first = len(self._steady_forces)
        self._take_forces(readings[:first] + self._steady_forces)
        self.y = readings[first:-1]
        self.energy = float(readings[-1])

    def _take_forces(self, forces: Array) -> None:
        self.drag, self.lift, self.side_force = [*forces.tolist(), math.nan][:3]


def checked_input(u: object, inputs: int) -> Array:
    try:
        given = np.zeros(inputs) if u is None else np.array(u, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        given = np.full(inputs, np.nan)
    if given.shape != (inputs,) or not np.isfinite(given).all():
        raise InputError(f"The input must be {inputs} finite numbers, not {u}.")
    return given
