"""The nonlinear test: let the wake shed, switch the feedback on, and follow it to its end."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from stillwake.control.loop import Loop
from stillwake.core.blocks import inner
from stillwake.core.record import Record
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, silent
from stillwake.flow.stepper import BlowUpError, Simulation
from stillwake.simulation.history import History
from stillwake.simulation.stopping import GOAL, Ending, StoppingRule
from stillwake.simulation.strides import next_stride
from stillwake.simulation.watch import Watch

STEPS_PER_LOOK = 20
"""Between two looks at the progress, the signals and the clock, each of which is collective."""
# After a steady bifurcation, the flow is at rest once it changes at this share of its mode's
# growth rate. By Landau's equation, it then has 95% of its final energy.
_AT_REST = 0.05


class Recorder(Protocol):
    """Keeps something of each step, beside the history."""

    def take(self, experiment: "Experiment") -> None: ...

    def record(self) -> Record:
        """Its part of a checkpoint."""

    def can_resume(self, checkpoint: Record) -> bool: ...

    def resume(self, checkpoint: Record) -> None:
        """After the flow has been restored."""


class Experiment:
    """A flow at t = 0, the loop that is to act on it, and the rule that says when.

    `run` repeats `flow.step(loop)` and `observe()` until there is an `ending`. The history's phase
    is the projection on the field `mode`. Until the switch-on, a step is one tick of `scales.dt`.
    With a `seed`, the flow's disturbances act from the switch-on, or without a loop from the start.
    """

    def __init__(
        self,
        flow: Simulation,
        loop: Loop | None,
        rule: StoppingRule,
        mode: Array,
        recorders: Sequence[Recorder] = (),
        seed: int | None = None,
    ) -> None:
        self._seed = seed
        self.flow = flow
        self.loop = loop
        self.rule = rule
        self.scales = rule.scales
        self.recorders = recorders
        self._mode = mode
        self.history = History(len(flow.forces), len(flow.u), len(flow.y))
        self.switch_step: int | None = None
        self.at_switch_on = flow.deviation
        self.stride = 1
        self.seconds = 0.0
        self.ending: Ending | None = None
        self.blow_up: BlowUpError | None = None
        if loop is None:
            flow.seed = seed
        else:
            loop.switch_on = math.inf

    @property
    def ticks(self) -> int:
        return self.flow.steps * self.stride

    @property
    def was_developed(self) -> bool:
        return self.rule.was_developed(self.history, self.switch_step)

    def run(
        self,
        progress: Progress = silent,
        save: Callable[[], None] = lambda: None,
        save_seconds: float = math.inf,
        most_steps: float = math.inf,
    ) -> None:
        """Step to the end, or to a `blow_up`. `save` is called by the clock, and before a stop."""
        flow = self.flow
        watch = Watch(progress, save, save_seconds)
        started = time.perf_counter() - self.seconds
        if not self.history:
            self.observe()
        while self.ending is None:
            self.seconds = time.perf_counter() - started
            if len(self.history) > most_steps and self.scales.end is None:
                save()
                raise ComputationError(
                    f"The simulation reached limits.steps = {most_steps} at t = {flow.t:.4g}, "
                    "before it had a result. Raise that limit, and it goes on from there."
                )
            if flow.steps % STEPS_PER_LOOK == 0:
                watch.look(flow, self._fraction())
            try:
                flow.step(self.loop)
            except BlowUpError as error:
                self.blow_up = error
                break
            self.observe()
        self.seconds = time.perf_counter() - started

    def observe(self) -> None:
        """Note the flow as it stands, at t = 0 and after each step, and decide what comes next."""
        flow = self.flow
        phase = float(inner(flow.comm, self._mode, flow.momentum))
        self.history.append([flow.t, flow.energy, *flow.forces, *flow.u, *flow.y, phase])
        self._switch_if_due()
        for recorder in self.recorders:
            recorder.take(self)
        if self._may_stride():
            self._set_stride(next_stride(flow, self.scales, self.stride))
        self.ending = self._ending()

    def checkpoint(self) -> Record:
        counters = {
            "dt": self.scales.dt,
            "stride": self.stride,
            "end": self.scales.end,
            "switch_step": self.switch_step,
            "seconds": self.seconds,
            "steady_bifurcation": self.scales.steady_bifurcation,
        }
        arrays = self.flow.state() | {
            "history": self.history.rows,
            "at_switch_on": self.flow.linear.domain.space.unknowns.gather(self.at_switch_on),
            "memory": np.zeros(0) if self.loop is None else self.loop.memory,
        }
        recorded = self.recorded()
        return Record({"checkpoint": counters} | recorded.figures, arrays | recorded.arrays)

    def recorded(self) -> Record:
        """What the recorders have."""
        whole = Record()
        for part in (recorder.record() for recorder in self.recorders):
            whole.figures.update(part.figures)
            whole.arrays.update(part.arrays)
        return whole

    def resume(self, checkpoint: Record) -> bool:
        """Go on from a checkpoint, unless this experiment would have ended before it."""
        counters = checkpoint.figures["checkpoint"]
        stored = checkpoint.arrays
        steps, memory = self.flow.comm.bcast(stored and (stored["readings"][0], stored["memory"]))
        stride = counters.get("stride", 1)
        end = self.scales.end
        within = end is not None and stride == 1 and steps <= self.scales.steps(end)
        if counters["dt"] != self.scales.dt or not (end == counters["end"] or within):
            return False
        if not all(recorder.can_resume(checkpoint) for recorder in self.recorders):
            return False
        self._set_stride(stride)
        self._restore(checkpoint)
        if counters["switch_step"] is not None:
            self._switch(counters["switch_step"])
        if self.loop is not None:
            self.loop.memory = memory
        self.ending = self._ending()
        return True

    def take_over(self, shedding: Record) -> None:
        """Go on from the checkpoint of a free flow, as if this experiment had run it."""
        self._restore(shedding)
        if self.loop is not None:
            self.loop.catch_up(self.history.y[:-1], self.history.u[1:])
        self._switch_if_due()
        self.ending = self._ending()

    def _restore(self, checkpoint: Record) -> None:
        flow = self.flow
        stored = checkpoint.arrays
        readings, rows = flow.comm.bcast(stored and (stored["readings"], stored["history"]))
        flow.restore(stored.get("fields"), readings, stored.get("pressure"))
        self.history = self.history.with_rows(rows)
        self.at_switch_on = flow.linear.domain.space.unknowns.scatter(stored.get("at_switch_on"))
        self.seconds = checkpoint.figures["checkpoint"]["seconds"]
        for recorder in self.recorders:
            recorder.resume(checkpoint)

    def _may_stride(self) -> bool:
        """Once the feedback is fully on. Noise and a loop with a memory count on their time step,
        and a user's dt or end is met exactly.
        """
        scales = self.scales
        if self.loop is None or self.switch_step is None or scales.end or not scales.chose_dt:
            return False
        ramped = self.ticks > self.switch_step + scales.steps(scales.ramp)
        return ramped and not self.loop.memory.size and self._seed is None

    def _set_stride(self, stride: int) -> None:
        if stride != self.stride:
            self.flow.change_step(stride * self.scales.dt)
            self.stride = stride

    def _switch_if_due(self) -> None:
        if self.switch_step is not None:
            return
        given = self.scales.switch_on
        if self._has_settled() if given is None else self.flow.steps >= self.scales.steps(given):
            self._switch(self.flow.steps)
            self.at_switch_on = self.flow.deviation

    def _switch(self, step: int) -> None:
        self.switch_step = step
        self.flow.seed = self._seed
        if self.loop is not None:
            # Just after the step's end, so that round-off in t cannot make that step act.
            self.loop.switch_on = (step + 1e-6) * self.scales.dt

    def _has_settled(self) -> bool:
        flow = self.flow
        looks = self.scales.steady_bifurcation and flow.steps and flow.steps % STEPS_PER_LOOK == 0
        if looks and flow.rate < _AT_REST * self.scales.growth:
            return True
        return self.rule.has_settled(self.history)

    def _ending(self) -> Ending | None:
        end = self.scales.end
        if end is not None and self.flow.steps >= self.scales.steps(end):
            return "time"
        if self.switch_step is None:
            return None
        if self.loop is None:
            return "settled" if end is None and self._has_settled() else None
        last_start = self.loop.last_start
        return self.rule.under_feedback(self.history, self.switch_step, last_start, self.stride)

    def _fraction(self) -> float:
        """The wait takes the first half, and the fall of the energy the second."""
        flow = self.flow
        if self.scales.end is not None:
            return flow.t / self.scales.end
        if self.switch_step is None:
            return 0.5 * flow.t / (self.scales.switch_on or flow.t + 5 * self.scales.period)
        left = max(flow.energy / self.history["energy"][self.switch_step], GOAL)
        return 0.5 + 0.5 * max(math.log(left) / math.log(GOAL), 0.0)
