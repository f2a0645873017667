"""The nonlinear test: let the wake shed, switch the feedback on, and see whether it stills."""

import math
import time
from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from stillwake.case.settings import Case
from stillwake.control.laws import Law
from stillwake.core.blocks import inner
from stillwake.core.errors import StoppedError
from stillwake.core.parallel import Array
from stillwake.core.progress import Progress
from stillwake.flow.shedding import last_cycles, peak
from stillwake.flow.stepper import Simulation
from stillwake.stages.time_scales import TimeScales
from stillwake.store.folder import Record
from stillwake.store.results import STILL

_STEPS_PER_LOOK = 20
_FRAMES_PER_PERIOD, _FRAMES_BEFORE, _FRAMES_AFTER = 8, 16, 104
# How alike the last cycles must be: to end a free run, to switch on, and to be reported.
_PERIODIC, _DEVELOPED, _NEARLY_PERIODIC = 1e-3, 1e-2, 2e-2
# The feedback is given up if the energy does not fall from one such span to the next.
_PERIODS_OF_PATIENCE = 15
_T, _ENERGY, _DRAG, _LIFT, _PHASE = 0, 1, 2, 3, -1


class Experiment:
    """Every decision follows from the step count and the history, so a restart repeats them."""

    def __init__(
        self, case: Case, scales: TimeScales, flow: Simulation, law: Law | None, mode: Array
    ) -> None:
        self._case, self._scales, self._flow, self._law = case, scales, flow, law
        self._mode, self._space = mode, flow.linear.domain.space
        self.names = ["t", "energy", "drag", "lift"]
        for letter, values in (("u", flow.u), ("y", flow.y)):
            self.names += [f"{letter}{number + 1}" for number in range(len(values))]
        self._rows = array("d")
        self._frames: list[tuple[float, np.ndarray]] = []
        self._steps_per_frame = max(round(scales.period / _FRAMES_PER_PERIOD / flow.dt), 1)
        self._switch_step: int | None = None
        self.at_switch_on = flow.deviation
        self._seconds = 0.0
        if law is not None:
            law.actuation.switch_on = math.inf
        self._observe()

    @property
    def history(self) -> Array:
        """A row for each step: the columns of `names`, then the projection on the leading mode."""
        return np.array(self._rows).reshape(-1, len(self.names) + 1)

    def run(self, progress: Progress, save: Callable[[Record], None]) -> None:
        """Step to the end. `save` takes a checkpoint, by the clock and when a signal comes."""
        flow, saved = self._flow, time.perf_counter()
        clock = saved - self._seconds
        while not self._finished():
            if flow.steps % _STEPS_PER_LOOK == 0:
                self._seconds = time.perf_counter() - clock
                try:
                    progress(self._fraction(), f"t = {flow.t:.4g}, energy {flow.energy:.2e}")
                except StoppedError:
                    save(self.checkpoint())
                    raise
                if flow.comm.bcast(
                    time.perf_counter() - saved > self._case.simulation.checkpoint_seconds
                ):
                    save(self.checkpoint())
                    saved = time.perf_counter()
            flow.step(self._law)
            self._observe()
        self._seconds = time.perf_counter() - clock
        save(self.checkpoint())

    def checkpoint(self) -> Record:
        counters = {
            "dt": self._flow.dt,
            "end": self._case.simulation.end,
            "switch_step": self._switch_step,
            "seconds": self._seconds,
        }
        return Record(
            figures={"checkpoint": counters},
            arrays=self._flow.state()
            | self.animation()
            | {
                "history": self.history,
                "at_switch_on": self._space.unknowns.gather(self.at_switch_on),
                "memory": np.zeros(0) if self._law is None else self._law.memory,
            },
        )

    def resume(self, checkpoint: Record) -> bool:
        """Go on from a checkpoint, unless this experiment would have ended before it."""
        flow, stored = self._flow, checkpoint.arrays
        names = ("readings", "history", "memory", "frame_times")
        readings, history, memory, times = flow.comm.bcast(stored and [stored[n] for n in names])
        counters, end = checkpoint.figures["checkpoint"], self._case.simulation.end
        if counters["dt"] != flow.dt:
            return False
        if end != counters["end"] and (end is None or readings[0] > self._step_at(end)):
            return False
        flow.restore(stored.get("fields"), readings)
        self._rows = array("d", history.tobytes())
        self._frames = list(
            zip(times, self._space.nodes.scatter(stored.get("frames")).T, strict=True)
        )
        self.at_switch_on = self._space.unknowns.scatter(stored.get("at_switch_on"))
        self._seconds = counters["seconds"]
        if counters["switch_step"] is not None:
            self._switch(counters["switch_step"])
        if self._law is not None:
            self._law.memory = memory
        return True

    def animation(self) -> dict[str, np.ndarray]:
        """The deviation's vorticity around the switch-on, in units of speed / length."""
        times, frames = zip(*self._frames, strict=True)
        return {
            "frame_times": np.array(times),
            "frames": self._space.nodes.gather(np.column_stack(frames)),
        }

    def figures(self) -> dict[str, Any]:
        flow, history = self._flow, self.history
        switch = flow.steps if self._switch_step is None else self._switch_step
        acted = self._law is not None and switch < flow.steps
        energy = history[switch:, _ENERGY]
        verdict = "no feedback"
        if acted:
            span = min(self._step_at(2 * self._scales.period), max(len(energy) // 3, 1))
            falling = energy[-span:].max() < 0.9 * energy[-2 * span : -span].max()
            verdict = "decaying" if falling else "not stabilised"
            if energy[-1] <= STILL * (energy[0] if switch else energy.max()):
                verdict = "stabilised"
        figures = {
            "verdict": verdict,
            "stabilised": verdict == "stabilised",
            "energy_at_switch_on": energy[0],
            "energy_peak": energy.max(),
            "energy_final": energy[-1],
            "max_input": np.abs(history[:, 4 : 4 + len(flow.u)]).max(initial=0.0),
            "switch_on": switch * flow.dt if acted else None,
            "end": flow.t,
            "dt": flow.dt,
            "steps": flow.steps,
            "seconds": self._seconds,
        }
        free = history[: switch + 1] if acted else history
        warnings = []
        if (bounds := self._cycles(free, _NEARLY_PERIODIC)) is not None:
            figures["strouhal"] = (
                self._case.force_length / self._case.flow.speed / np.diff(bounds).mean()
            )
            last = free[free[:, _T] >= bounds[-2]]
            if not math.isnan(flow.drag):
                figures |= {"max_drag": peak(last[:, _DRAG]), "max_lift": peak(last[:, _LIFT])}
        elif acted and switch:
            warnings.append("The flow was not shedding periodically when the feedback came on.")
        if self._law is not None and not acted:
            warnings.append("The simulation ended before the switch-on. Raise simulation.end.")
        return {"simulation": figures, "warnings": warnings}

    def _step_at(self, t: float) -> int:
        return math.ceil(t / self._flow.dt - 1e-6)

    def _observe(self) -> None:
        flow = self._flow
        phase = inner(flow.comm, self._mode, flow.momentum)
        self._rows.extend(
            [flow.t, flow.energy, flow.drag, flow.lift, *flow.u, *flow.y, float(phase)]
        )
        if self._switch_step is None and self._is_time_to_switch():
            self._switch(flow.steps)
            self.at_switch_on = flow.deviation
        if flow.steps % self._steps_per_frame == 0:
            waiting = self._switch_step is None or self._law is None
            if waiting or len(self._frames) < _FRAMES_BEFORE + _FRAMES_AFTER:
                unit = self._case.flow.speed / self._case.flow.length
                frame = (self._space.vorticity(flow.deviation) / unit).clip(-6e4, 6e4)
                self._frames.append((flow.t, frame.astype(np.float16)))
            if waiting:
                del self._frames[:-_FRAMES_BEFORE]

    def _switch(self, step: int) -> None:
        self._switch_step = step
        if self._law is not None:
            self._law.actuation.switch_on = (step + 1e-6) * self._flow.dt

    def _is_time_to_switch(self) -> bool:
        if self._scales.switch_on is not None:
            return self._flow.steps >= self._step_at(self._scales.switch_on)
        return self._has_settled()

    def _has_settled(self) -> bool:
        """Whether the free flow has just closed a cycle like the last ones, or never will."""
        flow, width = self._flow, len(self.names) + 1
        if flow.t >= self._scales.longest_wait or flow.energy < 0.1 * STILL * self._rows[_ENERGY]:
            return True
        if not flow.steps or not self._rows[_PHASE - width] < 0 <= self._rows[_PHASE]:
            return False
        # Near the onset the wake grows so slowly that its cycles look alike long before they are.
        tolerance = min(
            _PERIODIC if self._law is None else _DEVELOPED,
            0.02 * abs(self._scales.growth) * self._scales.period,
        )
        return self._cycles(self.history, tolerance) is not None

    def _cycles(self, history: Array, tolerance: float) -> Array | None:
        return last_cycles(history[:, _T], history[:, _PHASE], history[:, _ENERGY], tolerance)

    def _finished(self) -> bool:
        flow, switch, end = self._flow, self._switch_step, self._case.simulation.end
        if end is not None:
            return flow.steps >= self._step_at(end)
        if flow.steps >= self._case.limits.steps:
            return True
        if switch is None:
            return False
        if self._law is None:
            return self._has_settled()
        if flow.energy <= 0.1 * STILL * self._energy_at(switch):
            return True
        span = self._step_at(_PERIODS_OF_PATIENCE * self._scales.period)
        spans, within = divmod(flow.steps - switch, span)
        if within or spans < 3:
            return False
        earlier, later = self.history[-2 * span :, _ENERGY].reshape(2, -1).mean(axis=1)
        return later > 0.9 * earlier or flow.t - switch * flow.dt > self._scales.longest_control

    def _energy_at(self, step: int) -> float:
        return self._rows[step * (len(self.names) + 1) + _ENERGY]

    def _fraction(self) -> float:
        flow, end = self._flow, self._case.simulation.end
        if end is not None:
            return flow.t / end
        if self._switch_step is None:
            return 0.5 * flow.t / (self._scales.switch_on or flow.t + 5 * self._scales.period)
        fallen = math.log(max(flow.energy / self._energy_at(self._switch_step), 1e-300))
        return 0.5 + 0.5 * max(fallen / math.log(0.1 * STILL), 0.0)
