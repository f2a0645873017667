"""The nonlinear flow in time, at the cost of one back-substitution a step.

The unknown is the perturbation w from the base flow, so that flow is kept exactly:

    M w' = A w − N(w) + G p,  Gᵀw = 0.

The Jacobian A is implicit, and the remainder N(w) explicit. For the plain equations that is the
perturbation's own convection. `stepping.bdf2` has the scheme, and `inflow.changing` what an inflow
that changes adds to it.
"""

import copy
import math
from collections.abc import Sequence
from typing import Self

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.reprs import short_repr
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, total
from stillwake.flow.coordinates import NO_NONLINEAR_MODE
from stillwake.flow.devices.lags import Lags
from stillwake.flow.functions.transfer import RecentTransfers
from stillwake.flow.inflow.changing import ChangingInflow
from stillwake.flow.linearization import Linearization
from stillwake.flow.steady import SteadyState
from stillwake.flow.stepping import bdf2
from stillwake.flow.stepping.blow_up import BlowUpError, blow_up_at
from stillwake.flow.stepping.implicit import ImplicitStep
from stillwake.flow.stepping.inputs import Feedback, checked_field, input_or_feedback
from stillwake.flow.stepping.noise import next_actions
from stillwake.flow.stepping.operators import Operators
from stillwake.flow.stepping.outputs import Level
from stillwake.flow.stepping.snapshots import require_same_inflow, require_same_mesh, split_readings

# A perturbation with this many times the energy of the base flow is no longer a flow.
_BLOW_UP = 1e3


class Simulation:
    """A flow that advances one `step` at a time. Get one from `Study.simulation`.

    Args:
        linear: The linearisation about the base flow.
        dt: The time step.
        disturbance: This rank's part of the perturbation w at t = 0.

    Attributes:
        energy: ½∫|w|² after the last step. Like those below, it is the same on every rank.
        drag: The force coefficient along the oncoming stream; NaN if no boundary asks for forces.
        lift: The same across it, in the x-y plane.
        side_force: The same across both; NaN in 2D.
        u: The input at the end of the last step.
        y: The sensors' reading then, less that of the base flow.
        steady_y: Their reading of the base flow, so that the raw one is `steady_y + y`.
        pressure: This rank's part of the perturbation's pressure then.
        seed: That of the noise which drives the case's disturbances, or None for no noise. Flows
            with one seed and one time step meet the same noise.

    Example:
        >>> flow, K = study.simulation(dt=0.01, disturbance=1e-3), study.gain
        >>> for _ in range(50):
        ...     y = flow.step(-K @ flow.v)
        >>> flow.t, y.shape
        (0.5, (7,))
        >>> flow.close()
    """

    def __init__(self, linear: Linearization, dt: float, disturbance: Array) -> None:
        if linear.domain.wavenumber:
            raise InputError(f"A simulation {NO_NONLINEAR_MODE}")
        self.linear = linear
        self.dt = dt
        self.comm = linear.domain.comm
        self.seed: int | None = None
        self._disturbances = linear.instruments.disturbances
        self._P = linear.domain.P
        self._operators = Operators(linear)
        self._nominal = self._operators.outputs
        self._changing: ChangingInflow | None = None
        self._inflow_start = 0.0
        self._implicit: ImplicitStep | None = None
        self._transfers = RecentTransfers(linear.domain.space)
        self._factor()
        self.start_from(disturbance)

    def __repr__(self) -> str:
        return short_repr(self, t=self.t, dt=self.dt, energy=self.energy)

    @property
    def t(self) -> float:
        """The time since the start."""
        return self.steps * self.dt

    @property
    def inflow(self) -> float:
        """The factor of `simulation.inflow`, to whose base flow and speed all outputs refer."""
        return self._inflow_at(self.steps)

    @property
    def forces(self) -> list[float]:
        """The drag and the lift, and in 3D the side force."""
        return [self.drag, self.lift, self.side_force][: len(self._nominal.steady_forces)]

    @property
    def deviation(self) -> Array:
        """This rank's part of the whole field w. It is read-only: `start_from` sets another."""
        return self._now.w

    @property
    def momentum(self) -> Array:
        """M w, which is read-only."""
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
        w = self._now.w - self.linear.lifting @ actions
        if self._disturbances:
            w -= self.linear.disturbances.lifting @ self._noise
        return self._lags.state(self.linear.domain.Pt @ w, actions)

    @property
    def v(self) -> Array:
        """The linear model's state, whole on every rank, in the numbering of system.mat."""
        return self.comm.bcast(self.linear.system.velocity.gather(self.own_state))

    def function(
        self, V: dolfinx.fem.FunctionSpace | None = None, *, perturbation: bool = False
    ) -> dolfinx.fem.Function:
        """Give the flow as it stands to DOLFINx. All ranks make the call.

        Args:
            V: A space of your own, as for `Study.functions`; by default the flow's.
            perturbation: Whether to leave the base flow out.

        Returns:
            A new Function, which later steps do not change.

        Example:
            >>> study.simulation(disturbance=0).function().ufl_shape
            (2,)
        """
        if perturbation:
            return self._transfers.into(V)(self.deviation, "perturbation")
        return self._transfers.into(V)(self.base_flow().velocity + self.deviation, "flow")

    def base_flow(self, t: float | None = None) -> SteadyState:
        """Give the base flow from which the perturbation is measured.

        Args:
            t: The time, if not the flow's. It matters under `simulation.inflow`.

        Returns:
            The state, with this rank's part of its `velocity` and `pressure`.
        """
        if not (changing := self._changing):
            return self.linear.steady
        elapsed = (self.t if t is None else t) - self._inflow_start
        return changing.base_flows.at(changing.table(elapsed))

    def start_from(self, w: Array) -> None:
        """Go to t = 0.

        Args:
            w: This rank's part of a divergence-free perturbation that vanishes on the walls.
        """
        self._open()
        w = checked_field(self.comm, w, self.linear.domain.space.size)
        self.steps = 0
        self._move_anchor()
        self._now = now = self._level(w)
        ((v, self.pressure),) = self._open().solve([bdf2.shift(self.dt) * now.Mw - now.N])
        self._before = self._level(bdf2.level_before(w, self._P @ v, self.dt), -1)
        self.u = np.zeros(self.linear.system.inputs)
        self._lags.restore(self.u, np.zeros(0))
        self._noise = np.zeros(len(self._disturbances))
        acceleration = (now.Mw - self._before.Mw)[self._nominal.on_bodies] / self.dt
        self._take_outputs(total(self.comm, self._own_outputs(acceleration)))

    def step(self, u: ArrayLike | Feedback | None = None) -> Array:
        """Advance by dt.

        Args:
            u: The input at the end of the step, one number for each actuator; by default zero.

        Returns:
            The sensors' reading, `y`.
        """
        (blow_up,) = _step_alike([self], [input_or_feedback(self.comm, u, len(self.u))])
        if blow_up:
            raise blow_up
        return self.y

    def twin(self) -> Self:
        """Copy the flow as it stands, at almost no cost.

        Returns:
            A flow of its own. While their time steps are equal, the two share one factorisation,
            and `step_together` advances both by one solve.
        """
        self._open()
        # The fields are read-only, so the two may start with the same ones.
        twin = copy.copy(self)
        for name in ("u", "y", "steady_y", "pressure"):
            setattr(twin, name, getattr(self, name).copy())
        twin._lags = copy.copy(self._lags)
        twin._implicit = self._operators.factorisations.acquire(self.dt)
        return twin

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
        self.dt = dt
        self.steps = steps
        self._factor()
        self._lags.restore(self.u, memory)
        self._before = self._level(bdf2.rescaled(self._now.w, self._before.w, ratio), -1)

    def state(self) -> dict[str, Array]:
        """Take a snapshot.

        Returns:
            The arguments of `restore`, by name. The fields are whole on rank 0.
        """
        fields = np.column_stack([self._before.w, self._now.w])
        readings = np.array([self.steps, self.energy, *self.forces, *self.u, *self.y])
        inflow = [self._inflow_start, self.inflow] if self._changing else []
        marks = inflow, [self.dt], self._nominal.marks
        readings = np.concatenate([readings, self._noise, self._lags.memory, *marks])
        domain = self.linear.domain
        return {
            "fields": domain.space.unknowns.gather(fields),
            "readings": readings,
            "pressure": domain.pressure.gather(self.pressure),
        }

    def restore(self, fields: Array | None, readings: Array, pressure: Array | None = None) -> None:
        """Go back to a snapshot of this flow, or of one of the same case and time step.

        Args:
            fields: The last two perturbations from `state`. Only rank 0 needs to pass them.
            readings: The step count, forces, input and reading from `state`, on every rank.
            pressure: That from `state`, on rank 0. Without it, the pressure is solved for, to the
                accuracy of the time step. Later steps do not depend on it.

        Raises:
            InputError: If the snapshot has another time step, base flow, inflow or devices.
        """
        domain, system = self.linear.domain, self.linear.system
        require_same_mesh(domain.space.unknowns, fields)
        sizes = [2, len(self._nominal.steady_forces), system.inputs, system.outputs]
        sizes += [len(self._noise), len(self._lags.memory)]
        *parts, inflow = split_readings(readings, sizes, self.dt, self._nominal.marks)
        counts, forces, u, y, noise, memory = parts
        start, factor = inflow if len(inflow) else (self._inflow_start, 1.0)
        changing = self._changing
        require_same_inflow(factor, changing.table(counts[0] * self.dt - start) if changing else 1)
        self.steps, self.energy = int(counts[0]), float(counts[1])
        self._inflow_start = float(start)
        self._move_anchor()
        self._take_levels(*(w.copy() for w in domain.space.unknowns.scatter(fields).T))
        self.steady_y = self._operators.base_readings(self.inflow)[1].copy()
        self.u, self.y, self._noise = u, y, noise
        self._take_forces(forces)
        self._lags.restore(self.u, memory)
        if self.comm.bcast(pressure is None):
            self.pressure = self._balancing_pressure()
        else:
            self.pressure = domain.pressure.scatter(pressure)

    def close(self) -> None:
        """Free the factorisation, unless a twin still uses it."""
        if self._implicit is not None:
            self._operators.factorisations.release(self._implicit)
        self._implicit = None

    @property
    def _actions(self) -> Array:
        actions = self._lags.actions
        return np.append(actions, self._noise) if len(self._noise) else actions

    def _open(self) -> ImplicitStep:
        if self._implicit is None:
            raise InputError("This flow has been closed. Get a new one from the study.")
        return self._implicit

    def _factor(self) -> None:
        self._implicit = self._operators.factorisations.acquire(self.dt, self._implicit)
        lags = self.linear.instruments.lags
        self._lags = Lags(self.comm, lags, self.dt, self._implicit.state_response)

    def _inflow_at(self, step: int) -> float:
        return self._changing.table(step * self.dt - self._inflow_start) if self._changing else 1.0

    def _inertia(self, step: int) -> Array | None:
        """Of the base flow, at the end of that step."""
        factors = [self._inflow_at(each) for each in (step - 2, step - 1, step)]
        return self._operators.inertia(factors, self.dt)

    def _move_anchor(self) -> bool:
        """Linearise about a base flow near that of the moment. Returns whether it is a new one."""
        changing = self._changing
        if not changing or (operators := changing.operators(self.inflow)) is self._operators:
            return False
        memory = self._lags.memory
        self.close()
        self._operators = operators
        self._factor()
        self._lags.restore(self.u, memory)
        return True

    def _take_levels(self, before: Array, now: Array) -> None:
        self._before, self._now = self._level(before, -1), self._level(now)

    def _level(self, w: Array, ahead: int = 0) -> Level:
        """So many steps from now."""
        level = self._operators.level(w, self._inflow_at(self.steps + ahead))
        for field in level:
            field.flags.writeable = False
        return level

    def _load(self) -> Array:
        """The right-hand side of the next step, for actuators at rest."""
        load = bdf2.history(self._now.Mw, self._before.Mw, self.dt)
        if (inertia := self._inertia(self.steps + 1)) is not None:
            load -= inertia
        self._history_on_bodies = load[self._nominal.on_bodies]
        load -= bdf2.extrapolated(self._now.N, self._before.N)
        if len(self._noise):
            now = self._noise, self.seed, self.steps, self.dt
            self._next_noise = next_actions(self._disturbances, *now)
        return load

    def _input(self, u: Array | Feedback, v: Array) -> Array:
        if isinstance(u, np.ndarray):
            return u
        if len(self._noise):
            v = v + self._open().noise_responses.state @ self._next_noise
        if self._changing and hasattr(u, "sense_inflow"):
            drift = self.steady_y - self._nominal.steady_y
            u.sense_inflow(self._inflow_at(self.steps + 1), self.inflow, drift)
        return u.input(self.t + self.dt, self.y, *self._lags.outlook(v))

    def _actuated(self, u: Array, v: Array, p: Array) -> Array:
        """Apply the input to the solution for actuators at rest. Returns the next w."""
        implicit = self._open()
        actions = self._lags.advance(u)
        w = self._P @ v
        if actions.any():
            w += implicit.field_response @ actions
            p += implicit.pressure_response @ actions
        if len(self._noise):
            self._noise = self._next_noise
            w += implicit.noise_responses.field @ self._noise
            p += implicit.noise_responses.pressure @ self._noise
        self.u = u.copy()
        self.pressure = p
        return w

    def _advance(self, w: Array) -> Array:
        """Returns this rank's share of the outputs."""
        self._before, self._now = self._now, self._level(w, 1)
        self.steps += 1
        momentum = self._now.Mw[self._nominal.on_bodies]
        return self._own_outputs(bdf2.shift(self.dt) * momentum - self._history_on_bodies)

    def _own_outputs(self, acceleration: Array) -> Array:
        outputs, offset = self._operators.outputs, self._operators.offset(self.inflow)
        return outputs.own_share(self._now, self.pressure, self._actions, acceleration, offset)

    def _balancing_pressure(self) -> Array:
        """That which the momentum equation asks for, with w' from the last two levels."""
        implicit = self._open()
        now = self._now
        acceleration = (now.Mw - self._before.Mw) / self.dt
        if (inertia := self._inertia(self.steps)) is not None:
            acceleration += inertia
        ((_, p),) = implicit.solve([bdf2.shift(self.dt) * now.Mw - acceleration - now.N])
        p = p + implicit.noise_responses.pressure @ self._noise
        return p + implicit.pressure_response @ self._lags.actions

    def _take_outputs(self, outputs: Array) -> None:
        steady, steady_y = self._operators.base_readings(factor := self.inflow)
        self.steady_y = steady_y.copy()
        self._take_forces((outputs[: len(steady)] + steady) / factor**2)
        self.y = outputs[len(steady) : -1]
        self.energy = float(outputs[-1])

    def _take_forces(self, forces: Array) -> None:
        self.drag, self.lift, self.side_force = [*forces.tolist(), math.nan][:3]

    def _blow_up(self) -> BlowUpError | None:
        if self.energy < _BLOW_UP * self._operators.outputs.steady_energy:
            return None
        return blow_up_at(self.t, self.dt, self.inflow)


def follow(flow: Simulation, inflow: ChangingInflow, start: float = 0.0) -> None:
    """The inflow's time counts from the flow's `start`, which must not have passed."""
    flow._changing, flow._inflow_start = inflow, start
    flow._move_anchor()


def start_inflow(flow: Simulation) -> None:
    """Its time counts from now, in a flow that follows one from an infinite `start`."""
    flow._inflow_start = flow.t


def step_together(
    flows: Sequence[Simulation], inputs: Sequence[ArrayLike | Feedback | None] | None = None
) -> list[BlowUpError | None]:
    """Advance each flow by its dt. Twins with equal steps share one solve, which is much faster.

    Args:
        flows: Any flows, each at its own time. See `Study.simulations` and `Simulation.twin`.
        inputs: For each flow, what its `step` takes; by default zero.

    Returns:
        For each flow None, or the `ComputationError` that its `step` would have raised because it
        blew up. The other flows are not affected by that.

    Example:
        >>> free = study.simulation(disturbance=0)
        >>> blown = free.twin()
        >>> sw.step_together([free, blown], [None, [0.1, 0.0]])
        [None, None]
        >>> free.energy, blown.energy > 0
        (0.0, True)
    """
    inputs = [None] * len(flows) if inputs is None else inputs
    if len(inputs) != len(flows):
        raise InputError(f"Give one input for each of the {len(flows)} flows, not {len(inputs)}.")
    if len(set(map(id, flows))) < len(flows):
        raise InputError("A flow is listed twice. Make a copy of it with `twin`.")
    checked = [input_or_feedback(f.comm, u, len(f.u)) for f, u in zip(flows, inputs, strict=True)]
    alike: dict[ImplicitStep, list[int]] = {}
    for index, flow in enumerate(flows):
        alike.setdefault(flow._open(), []).append(index)
    blow_ups: dict[int, BlowUpError | None] = {}
    for indices in alike.values():
        found = _step_alike([flows[i] for i in indices], [checked[i] for i in indices])
        blow_ups.update(zip(indices, found, strict=True))
    return [blow_ups[index] for index in range(len(flows))]


def _step_alike(
    flows: Sequence[Simulation], inputs: Sequence[Array | Feedback]
) -> list[BlowUpError | None]:
    """One step of flows that share their factorisation."""
    first = flows[0]
    solutions = first._open().solve([flow._load() for flow in flows])
    # A feedback may raise, so all are asked before any flow moves.
    us = [flow._input(u, v) for flow, u, (v, _) in zip(flows, inputs, solutions, strict=True)]
    fields = [flow._actuated(u, *vp) for flow, u, vp in zip(flows, us, solutions, strict=True)]
    shares = [flow._advance(w) for flow, w in zip(flows, fields, strict=True)]
    for flow, outputs in zip(flows, total(first.comm, shares), strict=True):
        flow._take_outputs(outputs)
        if flow._move_anchor():
            flow._take_levels(flow._before.w, flow._now.w)
    return [flow._blow_up() for flow in flows]
