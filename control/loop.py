"""A feedback law behind its signal chain, as it runs beside a flow."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from stillwake.control.reynolds_schedule import ReynoldsSchedule
from stillwake.control.schedule import Schedule
from stillwake.control.signals import DelayLine, SignalChain
from stillwake.control.user_law import UserLaw, argument_count
from stillwake.core.arguments import real_array
from stillwake.core.blocks import inner
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm, on_root

type Law = Schedule | ReynoldsSchedule | UserLaw
type WholeState = Callable[[], Array]
"""Is called on all ranks, and gives rank 0 the flow's state as it stands."""


class Loop(ABC):
    """What `Simulation.step` takes as a feedback. Get one from `close_loop`.

    Attributes:
        chain: The signal chain.
        is_open: Whether the law reads nothing, and so only forces the flow.
        switch_on: The time from which it acts; infinite while that is not known.
        last_start: How long after the switch-on its last law starts.
        command: That of the last step, which reaches the actuators after the delay.
        speed: The inflow's factor at the end of the step, where the state is.
        speed_read: The same one step earlier, when the sensors were read.
        drift: The base flow's reading then, less that at the case's own speed. A law that does not
            know the speed reads it along with the perturbation.
    """

    is_open = False

    def __init__(self, chain: SignalChain, inputs: int, last_start: float = 0.0) -> None:
        self.chain = chain
        self.switch_on = math.inf
        self.last_start = last_start
        self.command: Array = np.zeros(inputs)
        self.speed = self.speed_read = 1.0
        self.drift: Array | float = 0.0
        self._line = DelayLine(chain, inputs)
        self._state: Array = np.zeros(0)

    def input(self, t: float, y: Array, v: Array, response: Array) -> Array:
        """The input at the end t of a step. See `Feedback` in flow/stepping/inputs.py."""
        self.command = self._command(t, y, v, response)
        return self._line.advance(self.command)

    def sense_inflow(self, speed: float, speed_read: float, drift: Array) -> None:
        """A flow whose inflow changes calls this before each `input`."""
        self.speed, self.speed_read, self.drift = speed, speed_read, drift

    def catch_up(self, readings: Array, commands: Array) -> None:
        """Go through a flow's steps from t = 0: the reading before each, and its command."""
        for step, (y, command) in enumerate(zip(readings, commands, strict=True), 1):
            self._watch(step * self.chain.dt, y, command)
            self._line.advance(command)

    @property
    def memory(self) -> Array:
        """All that a restart needs: the law's state, then the commands that are on their way."""
        return np.append(self._state, self._line.past)

    @memory.setter
    def memory(self, stored: Array) -> None:
        self._state, past = np.split(stored, [len(self._state)])
        self._line.past = past.reshape(self._line.past.shape)

    @abstractmethod
    def _command(self, t: float, y: Array, v: Array, response: Array) -> Array: ...

    def _watch(self, t: float, y: Array, command: Array) -> None:  # noqa: B027
        """Follow a step whose command came from elsewhere."""


def close_loop(
    comm: Comm,
    law: Law,
    chain: SignalChain,
    inputs: int,
    switch_on: float = 0.0,
    state: WholeState | None = None,
) -> Loop:
    """A loop at rest. One law may serve any number of them. A function may need the `state`."""
    loop: Loop
    if callable(law):
        loop = _FunctionLoop(comm, law, chain, inputs, state)
    elif isinstance(law, ReynoldsSchedule) and law.gains:
        loop = _ScheduledGainLoop(comm, law, chain, inputs)
    elif isinstance(law, ReynoldsSchedule):
        loop = _ScheduledControllerLoop(law, chain, inputs)
    elif law.gains:
        loop = _GainLoop(comm, law, chain, inputs)
    else:
        loop = _ControllerLoop(law, chain, inputs)
    loop.switch_on = switch_on
    return loop


class _GainLoop(Loop):
    """The gains act on the state at the end of the step, with no sampling and no noise."""

    def __init__(self, comm: Comm, schedule: Schedule, chain: SignalChain, inputs: int) -> None:
        super().__init__(chain, inputs, schedule.starts[-1])
        self._comm = comm
        self._take(schedule)

    def _take(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._Kt = [law.Kt for law in schedule.gains]
        self._offsets = [inner(self._comm, law.Kt, law.mean) for law in schedule.gains]
        self._response: Array | None = None

    def _command(self, t: float, y: Array, v: Array, response: Array) -> Array:
        elapsed = t - self.switch_on
        demand = np.zeros_like(self.command)
        if elapsed <= 0:
            return demand
        if response is not self._response:
            self._response = response
            self._couplings = [inner(self._comm, Kt, response) for Kt in self._Kt]
        coupling = np.zeros_like(self._couplings[0])
        for index, share in self._schedule.shares(elapsed):
            demand += share * (self._offsets[index] - inner(self._comm, self._Kt[index], v))
            coupling += share * self._couplings[index]
        demand -= coupling @ self._line.pending
        H = self._line.direct * self.chain.share(elapsed) * coupling
        return self.chain.command(elapsed, _implicit_demand(demand, H, self.chain.limit))


class _ScheduledGainLoop(_GainLoop):
    """Its gain is that for the inflow's speed at the end of the step."""

    def __init__(self, comm: Comm, law: ReynoldsSchedule, chain: SignalChain, inputs: int) -> None:
        self._law = law
        self._gain_speed = 1.0
        super().__init__(comm, Schedule([law.gain(1.0)]), chain, inputs)

    def _command(self, t: float, y: Array, v: Array, response: Array) -> Array:
        if self.speed != self._gain_speed:
            self._gain_speed = self.speed
            self._take(Schedule([self._law.gain(self._law.clamped(self.speed))]))
        return super()._command(t, y, v, response)


def _implicit_demand(free: Array, H: Array, limit: float) -> Array:
    """Solves d = free − H clip(d), by finding on which side each input saturates."""
    identity = np.eye(len(H))
    demand = np.linalg.solve(identity + H, free)
    side = np.zeros(len(H))
    for _ in range(10 * len(H)):
        wanted = np.sign(demand) * (np.abs(demand) > limit)
        if (side == wanted).all():
            break
        # One change at a time, and never from one limit straight to the other, cannot cycle.
        first = np.argmax(side != wanted)
        side[first] = 0.0 if side[first] else wanted[first]
        known = np.where(side, np.copysign(limit, side), free)
        demand = free - H @ np.linalg.solve(identity + (side == 0)[:, None] * H, known)
    return demand


class _ControllerLoop(Loop):
    """The controllers sit behind a zero-order hold. The state is theirs, then the held command.

    With W the first is an observer, and follows the flow before it may act. A later one may not
    start much before its turn: the strong shedding would leave an error in its slow modes.
    """

    def __init__(self, schedule: Schedule, chain: SignalChain, inputs: int) -> None:
        super().__init__(chain, inputs, schedule.starts[-1])
        self._schedule = schedule
        self._controllers = schedule.of_one_order()
        held = [controller.sampled(chain.sample_time) for controller in self._controllers]
        self._Phi, self._Gamma = (np.array(matrices) for matrices in zip(*held, strict=True))
        self._means = np.array([law.mean for law in schedule.controllers])
        self._offset = np.einsum("ixy,iy->ix", self._Gamma[..., :-inputs], self._means)
        self._waking = np.append(0.0, np.array(schedule.starts[1:]) - schedule.lead)
        self._sleeps = np.ones(len(held), bool)
        self._sleeps[0] = schedule.controllers[0].controller.W is None
        self._state = np.zeros(self._offset.size + inputs)

    def _command(self, t: float, y: Array, v: Array, response: Array) -> Array:
        if (reading := self.chain.reading(t, y + self.drift)) is not None:
            elapsed = t - self.switch_on
            x = self._x
            demand = np.zeros_like(self.command)
            for index, share in self._schedule.shares(elapsed):
                acting = self._controllers[index]
                demand += share * (acting.C @ x[index] + acting.D @ (reading - self._means[index]))
            self._advance(t, reading, self.chain.command(elapsed, demand))
        return self._state[self._offset.size :]

    def _watch(self, t: float, y: Array, command: Array) -> None:
        if (reading := self.chain.reading(t, y)) is not None:
            self._advance(t, reading, command)

    @property
    def _x(self) -> Array:
        return self._state[: self._offset.size].reshape(self._offset.shape)

    def _advance(self, t: float, reading: Array, command: Array) -> None:
        x = (self._Phi @ self._x[..., None])[..., 0]
        x += self._Gamma @ np.append(reading, command) - self._offset
        x[self._sleeps & (t - self.switch_on <= self._waking)] = 0.0
        self._state = np.append(x, command)


class _ScheduledControllerLoop(Loop):
    """The two controllers around the inflow's speed run, on signals scaled to the case's own speed.

    The others rest at zero. One that wakes has no share of the input yet, and so has time to catch
    up. The state is that of all controllers, then the held command.
    """

    def __init__(self, law: ReynoldsSchedule, chain: SignalChain, inputs: int) -> None:
        super().__init__(chain, inputs)
        self._law = law
        self._Phi, self._Gamma = law.sampled(chain.sample_time)
        self._C = np.array([controller.C for controller in law.controllers])
        self._own_tare = law.tare(1.0)
        self._state = np.zeros(len(self._C) * self._Phi.shape[-1] + inputs)

    def _command(self, t: float, y: Array, v: Array, response: Array) -> Array:
        if (reading := self.chain.reading(t, y + self.drift)) is not None:
            a = self._law.clamped(self.speed_read)
            k, s = self._law.interval(a)
            blended = (1 - s) * self._C[k] @ self._x[k] + s * self._C[k + 1] @ self._x[k + 1]
            demand = a**self._law.input_powers * blended
            self._advance(a, reading, self.chain.command(t - self.switch_on, demand))
        return self._state[-len(self.command) :]

    def _watch(self, t: float, y: Array, command: Array) -> None:
        if (reading := self.chain.reading(t, y)) is not None:
            self._advance(1.0, reading, command)

    @property
    def _x(self) -> Array:
        return self._state[: -len(self.command)].reshape(len(self._C), -1)

    def _advance(self, a: float, reading: Array, command: Array) -> None:
        law = self._law
        k, s = law.interval(a)
        Phi, Gamma = ((1 - s) * ends[0] + s * ends[1] for ends in (self._Phi[k], self._Gamma[k]))
        deviation = reading + self._own_tare - law.tare(a)
        signals = np.append(deviation / a**law.sensor_powers, command / a**law.input_powers)
        x = np.zeros_like(self._x)
        x[k : k + 2] = (Phi @ self._x[k : k + 2, :, None])[..., 0] + Gamma @ signals
        self._state = np.append(x, command)


class _FunctionLoop(Loop):
    """A user's function is called on rank 0 from the switch-on. The state is the held command."""

    def __init__(
        self,
        comm: Comm,
        function: UserLaw,
        chain: SignalChain,
        inputs: int,
        state: WholeState | None,
    ) -> None:
        super().__init__(chain, inputs)
        self._comm = comm
        self._function = function
        self._count = argument_count(function)
        self._whole_state = state
        self.is_open = self._count == 1
        self._state = np.zeros(inputs)

    def _command(self, t: float, y: Array, v: Array, response: Array) -> Array:
        if t > self.switch_on and (reading := self.chain.reading(t, y + self.drift)) is not None:
            # Forcing need not wait for a reading, which is one step old when its command acts.
            now = t if self.is_open else t - self.chain.dt
            arguments = [now, reading][: self._count]
            if self._count == 3:
                assert self._whole_state is not None
                arguments.append(state := self._whole_state())
                state.flags.writeable = False
            name = "What the controller returns"
            given = on_root(self._comm, lambda: real_array(name, self._function(*arguments)))
            demand = np.atleast_1d(given)
            if demand.shape != self._state.shape or not np.isfinite(demand).all():
                raise InputError(
                    f"At t = {now:.4g} the controller returned {demand.tolist()}. It must return "
                    f"{len(self._state)} finite numbers, one for each actuator."
                )
            self._state = self.chain.command(t - self.switch_on, demand)
        return self._state
