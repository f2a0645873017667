"""The same noise in the nonlinear flow, without and with feedback."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stillwake.control.loop import Law, Loop, close_loop
from stillwake.control.signals import SignalChain
from stillwake.core.blocks import inner
from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import Simulation, step_together
from stillwake.simulation.experiment import STEPS_PER_LOOK
from stillwake.simulation.history import History
from stillwake.simulation.time_scales import TimeScales
from stillwake.simulation.watch import Watch

# Eight flows step in the time of three.
_REALISATIONS = 4
# The means are taken over so many settling times in all, which leaves them errors near 10%.
_AVERAGED = 20
# The fields are sampled so often in a period, and projected on so many random vectors.
_SAMPLES_PER_PERIOD, _PROJECTIONS = 20, 16


class NoiseExperiment:
    """Twins of a `flow` at t = 0 meet several realisations of the noise, each free and controlled.

    `flows` has the free ones, and then any controlled ones. The means start at the step `first`.
    `history` is that of the first realisation, controlled if there is a `law`. A function may have
    a state, so it meets one longer realisation.
    """

    def __init__(
        self, flow: Simulation, law: Law | None, chain: SignalChain, scales: TimeScales
    ) -> None:
        self.scales = scales
        self.realisations = count = 1 if callable(law) else _REALISATIONS
        self.groups = 1 if law is None else 2
        switch_on = scales.switch_on or 0.0
        end = scales.end or switch_on + scales.settling * (1 + _AVERAGED / count)
        self.last = scales.steps(end)
        self.first = min(scales.steps(switch_on + scales.settling), self.last // 2)
        self.stride = max(round(scales.period / _SAMPLES_PER_PERIOD / scales.dt), 1)
        self.flows = [flow.twin() for _ in range(self.groups * count)]
        self._loops: list[Loop | None] = [None] * len(self.flows)
        for index, twin in enumerate(self.flows):
            twin.seed = seed = _REALISATIONS * chain.seed + index % count
            if law is not None and index >= count:
                own = replace(chain, seed=seed)
                self._loops[index] = close_loop(flow.comm, law, own, len(flow.u), switch_on)
        self.shown = self.flows[-count]
        self.history = History(len(flow.forces), len(flow.u), len(flow.y))
        self.seconds = 0.0
        domain = flow.linear.domain
        self._unknowns = domain.space.unknowns
        masses = domain.equations.M.getDiagonal().array
        self._vectors = np.sqrt(masses)[:, None] * self._unknowns.random(_PROJECTIONS)
        self.energies: list[Array] = []
        """Of all flows, at each step."""
        self.projections: list[Array] = []
        """As (vector, flow), at each sample."""
        self.sums = np.zeros((len(masses), 2, self.groups))
        """Over the samples, of each unknown's square and of its share of the energy."""
        self.max_input = 0.0

    def run(self, progress: Progress, save: Callable[[], None], save_seconds: float) -> None:
        """`save` is called by the clock, and before a stop. Raises if a flow blows up."""
        shown = self.shown
        watch = Watch(progress, save, save_seconds)
        started = time.perf_counter() - self.seconds
        if not self.history:
            self._observe()
        while shown.steps < self.last:
            if shown.steps % STEPS_PER_LOOK == 0:
                self.seconds = time.perf_counter() - started
                watch.look(shown, shown.steps / self.last)
            for blow_up in filter(None, step_together(self.flows, self._loops)):
                raise blow_up
            self._observe()
        self.seconds = time.perf_counter() - started

    def checkpoint(self) -> Record:
        counters = {name: getattr(self, name) for name in ("first", "seconds", "max_input")}
        states = [flow.state() for flow in self.flows]
        arrays = {name: np.array([state[name] for state in states]) for name in states[0]}
        arrays |= {
            "history": self.history.rows,
            "energies": np.array(self.energies),
            "projections": np.array(self.projections),
            "sums": self._unknowns.gather(self.sums),
            "memory": np.array([loop.memory for loop in self._loops if loop]),
        }
        return Record({"checkpoint": counters | {"dt": self.scales.dt}}, arrays)

    def resume(self, checkpoint: Record) -> bool:
        """Go on from it, unless it is past the end, or its means start at another time."""
        counters = checkpoint.figures["checkpoint"]
        stored = checkpoint.arrays
        names = "readings", "history", "energies", "projections", "memory"
        readings, rows, energies, projections, memory = self.shown.comm.bcast(
            stored and [stored[name] for name in names]
        )
        fits = counters["first"] == self.first and math.isclose(counters["dt"], self.scales.dt)
        if not fits or readings[0, 0] > self.last:
            return False
        for index, flow in enumerate(self.flows):
            fields, pressure = (
                stored[n][index] if stored else None for n in ("fields", "pressure")
            )
            flow.restore(fields, readings[index], pressure)
        for loop, own in zip(filter(None, self._loops), memory, strict=True):
            loop.memory = own
        self.history = self.history.with_rows(rows)
        self.energies = list(energies)
        self.projections = list(projections)
        self.sums = self._unknowns.scatter(stored.get("sums"))
        self.seconds = counters["seconds"]
        self.max_input = counters["max_input"]
        return True

    def close(self) -> None:
        for flow in self.flows:
            flow.close()

    def _observe(self) -> None:
        shown = self.shown
        self.history.append([shown.t, shown.energy, *shown.forces, *shown.u, *shown.y, 0.0])
        self.energies.append(np.array([flow.energy for flow in self.flows]))
        self.max_input = float(np.abs([flow.u for flow in self.flows]).max(initial=self.max_input))
        if shown.steps < self.first or (shown.steps - self.first) % self.stride:
            return
        w = np.array([flow.deviation for flow in self.flows])
        self.projections.append(inner(shown.comm, self._vectors, w.T))
        terms = np.array([w * w, w * [flow.momentum for flow in self.flows] / 2])
        self.sums += terms.reshape(2, self.groups, self.realisations, -1).sum(2).transpose(2, 0, 1)
