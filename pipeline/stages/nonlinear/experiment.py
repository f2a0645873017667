"""The nonlinear test: let the wake shed, switch the feedback on, and see whether it stills."""

import math
import time
from array import array
from collections.abc import Callable

import numpy as np

from stillwake.case.settings import Case
from stillwake.core.blocks import inner
from stillwake.core.runtime.errors import StoppedError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import BlowUpError, Simulation
from stillwake.simulation.cycles import last_cycles
from stillwake.stages.nonlinear.feedback import Law
from stillwake.stages.nonlinear.snapshots import Snapshots
from stillwake.stages.nonlinear.strides import LONGEST_STRIDE, next_stride
from stillwake.stages.time_scales import TimeScales
from stillwake.store.folder import Record
from stillwake.store.results import STILL

T, ENERGY, DRAG, LIFT, PHASE = 0, 1, 2, 3, -1
"""The columns of an experiment's history. The inputs follow the forces, and then the readings."""
# How alike the last cycles must be: to end a free run, to switch on, and to be reported.
PERIODIC, DEVELOPED, NEARLY_PERIODIC = 1e-3, 1e-2, 2e-2

_STEPS_PER_LOOK = 20
_AT_REST = 0.05
_FRAMES_PER_PERIOD, _FRAMES_BEFORE, _FRAMES_AFTER = 8, 16, 104
# The feedback is given up if the energy does not fall from one such span to the next.
_PERIODS_OF_PATIENCE = 15
# In haste: if two short spans in a row fall no faster than that, and the wake is still strong.
_PERIODS_IN_HASTE, _SPANS_IN_HASTE, _STRONG = 3, 4, 1e-2
FAIR_TRIAL = _PERIODS_IN_HASTE * _SPANS_IN_HASTE
"""The fewest periods after which a law can be said to have failed."""


class Experiment:
    """Every decision follows from the step count and the history, so a restart repeats them.

    Without a law, it ends once the cycles are `alike`. `lead` is the time from the switch-on to
    the start of the last law. In `haste`, a law that plainly fails is given up soon.

    Times are counted in ticks of `scales.dt`. Until the switch-on, a step is one tick.
    """

    def __init__(
        self,
        case: Case,
        scales: TimeScales,
        flow: Simulation,
        law: Law | None,
        mode: Array,
        alike: float = DEVELOPED,
        lead: float = 0.0,
        haste: bool = False,
        snapshots: Snapshots | None = None,
    ) -> None:
        self._snapshots = snapshots
        self.case, self.scales, self.flow, self.law = case, scales, flow, law
        self._mode, self._space = mode, flow.linear.domain.space
        self._alike, self._lead, self._haste = alike, lead, haste
        self.names = ["t", "energy", *("drag", "lift", "side_force")[: len(flow.forces)]]
        for letter, values in (("u", flow.u), ("y", flow.y)):
            self.names += [f"{letter}{number + 1}" for number in range(len(values))]
        self._rows = array("d")
        self._frames: list[tuple[float, np.ndarray]] = []
        self.switch_step: int | None = None
        self.at_switch_on = flow.deviation
        self.seconds, self._stride = 0.0, 1
        # A sampled law keeps its sample time, and a user's dt or end is met exactly.
        self._adapts = (
            law is not None and not law.memory.size and not (case.simulation.dt or scales.end)
        )
        self.stalled = False
        """Whether it was ended because the energy no longer fell."""
        self.blow_up: BlowUpError | None = None
        self._observe()

    @property
    def history(self) -> Array:
        """A row for each step: the columns of `names`, then the projection on the leading mode."""
        return np.array(self._rows).reshape(-1, len(self.names) + 1)

    def run(self, progress: Progress, save: Callable[[], None]) -> None:
        """Step to the end. `save` takes a checkpoint, by the clock and when a signal comes."""
        flow, saved = self.flow, time.perf_counter()
        clock = saved - self.seconds
        take_snapshots = self._snapshots.take if self._snapshots else lambda: None
        take_snapshots()
        while not self._finished():
            if flow.steps % _STEPS_PER_LOOK == 0:
                self.seconds = time.perf_counter() - clock
                try:
                    progress(self._fraction(), f"t = {flow.t:.4g}, energy {flow.energy:.2e}")
                except StoppedError:
                    save()
                    raise
                waited = time.perf_counter() - saved
                if flow.comm.bcast(waited > self.case.simulation.checkpoint_seconds):
                    save()
                    saved = time.perf_counter()
            flow.step(self.law)
            self._observe()
            take_snapshots()
            self._adapt()
        self.seconds = time.perf_counter() - clock

    def checkpoint(self) -> Record:
        counters = {
            "dt": self.scales.dt,
            "stride": self._stride,
            "end": self.scales.end,
            "switch_step": self.switch_step,
            "seconds": self.seconds,
        }
        series = self.series()
        return Record(
            figures={"checkpoint": counters} | series.figures,
            arrays=self.flow.state()
            | series.arrays
            | self.animation()
            | {
                "history": self.history,
                "at_switch_on": self._space.unknowns.gather(self.at_switch_on),
                "memory": np.zeros(0) if self.law is None else self.law.memory,
            },
        )

    def series(self) -> Record:
        """What a record keeps of the snapshots, if any are taken."""
        return self._snapshots.record() if self._snapshots else Record()

    def resume(self, checkpoint: Record) -> bool:
        """Go on from a checkpoint, unless this experiment would have ended before it."""
        counters, end = checkpoint.figures["checkpoint"], self.scales.end
        stored = checkpoint.arrays
        steps, memory = self.flow.comm.bcast(stored and (stored["readings"][0], stored["memory"]))
        stride = counters.get("stride", 1)
        if counters["dt"] != self.scales.dt:
            return False
        if end != counters["end"] and (end is None or stride > 1 or steps > self.step_at(end)):
            return False
        if self._snapshots and not self._snapshots.can_go_on(checkpoint):
            return False
        self._take_stride(stride)
        self._restore(checkpoint)
        if self._snapshots:
            self._snapshots.resume(checkpoint)
        if counters["switch_step"] is not None:
            self._switch(counters["switch_step"])
        if self.law is not None:
            self.law.memory = memory
        return True

    def take_over(self, shedding: Record) -> None:
        """Go on from the free flow of another experiment, as if this one had run it."""
        self._restore(shedding)
        if self.law is not None and self.law.memory.size:
            # An observer has watched from the start. Before the switch-on it needs only y.
            nothing, first = np.zeros(0), PHASE - len(self.flow.y)
            for step, y in enumerate(self.history[:-1, first:PHASE], 1):
                self.law.input(step * self.flow.dt, y, nothing, nothing)
        self._switch_if_due()

    def animation(self) -> dict[str, np.ndarray]:
        """The deviation's vorticity about z around the switch-on, in units of speed / length."""
        times, frames = zip(*self._frames, strict=True)
        return {
            "frame_times": np.array(times),
            "frames": self._space.nodes.gather(np.column_stack(frames)),
        }

    def step_at(self, t: float) -> int:
        return math.ceil(t / self.scales.dt - 1e-6)

    @property
    def _ticks(self) -> int:
        return self.flow.steps * self._stride

    def _adapt(self) -> None:
        """Twice a period, once the feedback is fully on."""
        if not self._adapts or self.switch_step is None:
            return
        if self._ticks % self._whole_strides(
            self.scales.period / 2
        ) == 0 and self._ticks > self.switch_step + self.step_at(self.scales.ramp):
            self._take_stride(next_stride(self.flow, self.scales, self._stride))

    def _take_stride(self, stride: int) -> None:
        if stride != self._stride:
            self.flow.change_step(stride * self.scales.dt)
            self._stride = stride

    def _whole_strides(self, duration: float) -> int:
        """About this time, in ticks on which a step of any stride ends."""
        return max(round(duration / self.scales.dt / LONGEST_STRIDE), 1) * LONGEST_STRIDE

    def _has_passed(self, ticks: int, every: int) -> bool:
        """Whether the last step, which ended at these ticks, reached a multiple of `every`."""
        return ticks % every < self._stride

    def _restore(self, checkpoint: Record) -> None:
        flow, stored = self.flow, checkpoint.arrays
        names = ("readings", "history", "frame_times")
        readings, history, times = flow.comm.bcast(stored and [stored[name] for name in names])
        flow.restore(stored.get("fields"), readings)
        self._rows = array("d", history.tobytes())
        frames = self._space.nodes.scatter(stored.get("frames")).T
        self._frames = list(zip(times, frames, strict=True))
        self.at_switch_on = self._space.unknowns.scatter(stored.get("at_switch_on"))
        self.seconds = checkpoint.figures["checkpoint"]["seconds"]

    def _observe(self) -> None:
        flow = self.flow
        phase = inner(flow.comm, self._mode, flow.momentum)
        self._rows.extend([flow.t, flow.energy, *flow.forces, *flow.u, *flow.y, float(phase)])
        self._switch_if_due()
        waiting = self.switch_step is None or self.law is None
        if self._has_passed(self._ticks, self._steps_per_frame(waiting)):
            if waiting or len(self._frames) < _FRAMES_BEFORE + _FRAMES_AFTER:
                unit = self.case.flow.speed / self.case.flow.length
                vorticity = self._space.vorticity(flow.deviation)
                frame = (vorticity.reshape(len(vorticity), -1)[:, -1] / unit).clip(-6e4, 6e4)
                self._frames.append((flow.t, frame.astype(np.float16)))
            if waiting:
                del self._frames[:-_FRAMES_BEFORE]

    def _steps_per_frame(self, waiting: bool) -> int:
        """A long sequence of laws is shown twice as fast, or else by stroboscope."""
        periods, lead = 1 / _FRAMES_PER_PERIOD, 0 if waiting else self._lead / self.scales.period
        if lead > _FRAMES_AFTER * periods:
            periods = 2 * periods if lead <= 2 * _FRAMES_AFTER * periods else 1 + periods
        if self.scales.creeps:
            periods /= _FRAMES_PER_PERIOD
        return max(round(self.scales.period * periods / self.scales.dt), 1)

    def _switch_if_due(self) -> None:
        if self.switch_step is not None:
            return
        given = self.scales.switch_on
        if self._has_settled() if given is None else self.flow.steps >= self.step_at(given):
            self._switch(self.flow.steps)
            self.at_switch_on = self.flow.deviation

    def _switch(self, step: int) -> None:
        self.switch_step = step
        if self.law is not None:
            self.law.actuation.switch_on = (step + 1e-6) * self.scales.dt

    def _has_settled(self) -> bool:
        """Whether the free flow has just closed a cycle like the last ones, or never will."""
        flow, width = self.flow, len(self.names) + 1
        if flow.t >= self.scales.longest_wait or flow.energy < 0.1 * STILL * self._rows[ENERGY]:
            return True
        if self.scales.creeps and flow.steps % _STEPS_PER_LOOK == 0 and self.is_at_rest:
            return True
        if not flow.steps or not self._rows[PHASE - width] < 0 <= self._rows[PHASE]:
            return False
        # Near the onset the wake grows so slowly that its cycles look alike long before they are.
        tolerance = min(self._alike, 0.02 * abs(self.scales.growth) * self.scales.period)
        return cycles(self.history, tolerance) is not None

    @property
    def is_at_rest(self) -> bool:
        """Whether the flow now changes far more slowly than its mode grew."""
        return bool(self.flow.steps) and self.flow.rate < _AT_REST * self.scales.growth

    def _finished(self) -> bool:
        flow, switch, end = self.flow, self.switch_step, self.scales.end
        if end is not None and flow.steps >= self.step_at(end):
            return True
        if self._haste and switch is not None and self._fails_plainly(switch):
            self.stalled = True
            return True
        if end is not None:
            return False
        if len(self._rows) > self.case.limits.steps * (len(self.names) + 1):
            return True
        if switch is None:
            return False
        if self.law is None:
            return self._has_settled()
        if flow.energy <= 0.1 * STILL * self._energy_at(switch):
            return True
        if (means := self._span_means(switch, _PERIODS_OF_PATIENCE, 3)) is None:
            return False
        self.stalled = bool(means[-1] > 0.9 * means[-2])
        return (
            self.stalled
            or flow.t - switch * self.scales.dt - self._lead > self.scales.longest_control
        )

    def _fails_plainly(self, switch: int) -> bool:
        if (means := self._span_means(switch, _PERIODS_IN_HASTE, _SPANS_IN_HASTE)) is None:
            return False
        slow = means[-2:] > 0.9 ** (_PERIODS_IN_HASTE / _PERIODS_OF_PATIENCE) * means[-3:-1]
        strong = means[-1] > _STRONG * self._energy_at(switch)
        return bool(slow.all() and strong) and self.was_developed

    @property
    def was_developed(self) -> bool:
        """Whether the feedback met developed shedding: periodic, or waited for in full."""
        if not self.switch_step:
            return False
        if self.scales.switch_on is None:
            return self.scales.growth > 0
        return cycles(self.history[: self.switch_step + 1], NEARLY_PERIODIC) is not None

    def _span_means(self, switch: int, periods: float, count: int) -> Array | None:
        """The mean energies of the last spans, if one has just ended and the last law had all."""
        span = self.step_at(periods * self.scales.period)
        ticks = self._ticks - switch - self.step_at(self._lead)
        if ticks < count * span or not self._has_passed(ticks, span):
            return None
        return self.energies(count * span).reshape(count, -1).mean(axis=1)

    def energies(self, ticks: int) -> Array:
        """At each of the last ticks, whatever the steps were."""
        t, energy = self.history[:, [T, ENERGY]].T
        return np.interp(t[-1] - self.scales.dt * np.arange(ticks)[::-1], t, energy)

    def _energy_at(self, step: int) -> float:
        return self._rows[step * (len(self.names) + 1) + ENERGY]

    def _fraction(self) -> float:
        flow, end = self.flow, self.scales.end
        if end is not None:
            return flow.t / end
        if self.switch_step is None:
            return 0.5 * flow.t / (self.scales.switch_on or flow.t + 5 * self.scales.period)
        fallen = math.log(max(flow.energy / self._energy_at(self.switch_step), 1e-300))
        return 0.5 + 0.5 * max(fallen / math.log(0.1 * STILL), 0.0)


def cycles(history: Array, tolerance: float) -> Array | None:
    """The bounds of a history's last cycles, if they are alike within the tolerance."""
    return last_cycles(history[:, T], history[:, PHASE], history[:, ENERGY], tolerance)
