"""Flows that are followed from t = 0 to an end, with a checkpoint at any step on the way."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from stillwake.control.loop import Loop
from stillwake.core.blocks import inner
from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import BlowUpError, Simulation
from stillwake.simulation.driver import Course, Observer, drive
from stillwake.simulation.history import History
from stillwake.simulation.time_scales import TimeScales

_FIELDS = "fields", "pressure"


class Recorder(ABC):
    """An observer whose notes go into the experiment's checkpoint."""

    @abstractmethod
    def __call__(self, flow: Simulation) -> None: ...

    @abstractmethod
    def record(self) -> Record: ...

    def can_resume(self, checkpoint: Record) -> bool:
        return True

    @abstractmethod
    def resume(self, checkpoint: Record) -> None:
        """After the flows have been restored. Only rank 0 has the checkpoint's arrays."""


class Experiment(Recorder):
    """A flow at t = 0 and any twins of it, each with its loop or None.

    The one that is `shown` becomes `flow`, under `loop`. At t = 0 and after each step it joins the
    `history`, whose phase is the projection on the field `mode`. The experiment then observes it,
    as the first of the `observers`, and at last `_ending` decides whether the run goes on.
    """

    def __init__(
        self,
        scales: TimeScales,
        flows: Sequence[Simulation],
        loops: Sequence[Loop | None],
        observers: Sequence[Observer] = (),
        shown: int = 0,
        mode: Array | None = None,
    ) -> None:
        self.scales = scales
        self.flows = flows
        self.flow = flow = flows[shown]
        self.loop = loops[shown]
        self.history = History(len(flow.forces), len(flow.u), len(flow.y))
        self.seconds = 0.0
        self._unknowns = flow.linear.domain.space.unknowns
        self._mode = mode
        self._loops = [loop for loop in loops if loop]
        self._recorders = [each for each in observers if isinstance(each, Recorder)]
        self._courses = [Course(*pair) for pair in zip(flows, loops, strict=True)]
        self._shown = self._courses[shown]
        self._shown.observers = [self._note, self, *observers, self._ending]

    @property
    def ending(self) -> str | None:
        return self._shown.ending

    @property
    def blow_up(self) -> BlowUpError | None:
        return next((course.blow_up for course in self._courses if course.blow_up), None)

    def energy(self, flow: Simulation) -> float:
        """That which the history notes, and by which the flow is judged."""
        return flow.energy

    def run(self, progress: Progress, most_steps: float = math.inf) -> None:
        """Step to the `ending`, to a `blow_up`, or until so many steps have been taken in all."""
        if not self.history:
            self._shown.observe()
        if not self.ending:
            steps = most_steps - (len(self.history) - 1)
            next(drive(self._courses, steps, lambda _, text: progress(self._done(), text)), None)

    def checkpoint(self) -> Record:
        """With several flows, the first index of their arrays is the flow's."""
        states = [flow.state() for flow in self.flows]
        arrays = {name: _stacked([state[name] for state in states]) for name in states[0]}
        arrays["history"] = self.history.rows
        arrays["memory"] = _stacked([loop.memory for loop in self._loops])
        own, recorded = self.record(), self.recorded()
        counters = {"dt": self.scales.dt, "stride": self.scales.stride(self.flow)}
        counters |= own.figures | {"seconds": self.seconds}
        arrays |= own.arrays | recorded.arrays
        return Record({"checkpoint": counters} | recorded.figures, arrays)

    def recorded(self) -> Record:
        """What the other recorders have, for the result."""
        whole = Record()
        for part in (recorder.record() for recorder in self._recorders):
            whole.figures.update(part.figures)
            whole.arrays.update(part.arrays)
        return whole

    def go_on_from(self, checkpoint: Record) -> bool:
        """Returns False, and changes nothing, if it would not have come by this checkpoint.

        If that lacks the loops' memory, they are led through its history.
        """
        counters, stored = checkpoint.figures["checkpoint"], checkpoint.arrays
        recorders = [*self._recorders, self]
        if counters["dt"] != self.scales.dt or not all(r.can_resume(checkpoint) for r in recorders):
            return False
        names = "readings", "history", "memory"
        readings, rows, memory = self.flow.comm.bcast([stored.get(name) for name in names])
        for index, flow in enumerate(self.flows):
            if (stride := counters.get("stride", 1)) != 1:
                flow.change_step(stride * self.scales.dt)
            own = index if len(self.flows) > 1 else slice(None)
            fields, pressure = (stored[n][own] if n in stored else None for n in _FIELDS)
            flow.restore(fields, readings[own], pressure)
        self.history = self.history.with_rows(rows)
        for index, loop in enumerate(self._loops):
            if memory is None:
                loop.catch_up(self.history.y[:-1], self.history.u[1:])
            else:
                loop.memory = np.atleast_2d(memory)[index]
        for recorder in recorders:
            recorder.resume(checkpoint)
        self._shown.ending = self._ending(self.flow)
        return True

    def close(self) -> None:
        """The twins. The first flow stays the caller's."""
        for flow in self.flows[1:]:
            flow.close()

    def _times_of(self, checkpoint: Record) -> Array:
        return self.flow.comm.bcast(checkpoint.arrays and checkpoint.arrays["history"][:, 0])

    def _note(self, flow: Simulation) -> None:
        phase = 0.0 if self._mode is None else float(inner(flow.comm, self._mode, flow.momentum))
        self.history.append([flow.t, self.energy(flow), *flow.forces, *flow.u, *flow.y, phase])

    @abstractmethod
    def _ending(self, flow: Simulation) -> str | None:
        """The stopping rule. It changes nothing, so a resumed run may ask it again."""

    @abstractmethod
    def _done(self) -> float:
        """An estimate, from 0 to 1."""


def _stacked(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.array(parts)
