"""The same noise in the nonlinear flow, without and with feedback."""

from dataclasses import replace

import numpy as np

from stillwake.control.loop import Law, Loop
from stillwake.control.signals import SignalChain
from stillwake.core.blocks import inner
from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Array
from stillwake.flow.stepper import Simulation
from stillwake.simulation.driver import loop_around
from stillwake.simulation.experiment import Experiment
from stillwake.simulation.time_scales import TimeScales

# Eight flows step in the time of three.
_REALISATIONS = 4
# The means are taken over so many settling times in all, which leaves them errors near 10%.
_AVERAGED = 20
# The fields are sampled so often in a period, and projected on so many random vectors.
_SAMPLES_PER_PERIOD, _PROJECTIONS = 20, 16


def end_of(law: Law | None, scales: TimeScales) -> float:
    """A function may have a state, so it meets one longer realisation."""
    count = 1 if callable(law) else _REALISATIONS
    return scales.end or (scales.switch_on or 0.0) + scales.settling * (1 + _AVERAGED / count)


class NoiseExperiment(Experiment):
    """Twins of a `flow` at t = 0 meet several realisations of the noise, each free and controlled.

    `flows` has the free ones, and then any controlled ones. The means start at the step `first`.
    The first realisation is shown, controlled if there is a `law`.
    """

    def __init__(
        self, flow: Simulation, law: Law | None, chain: SignalChain, scales: TimeScales
    ) -> None:
        self.realisations = count = 1 if callable(law) else _REALISATIONS
        self.groups = 1 if law is None else 2
        switch_on = scales.switch_on or 0.0
        self.last = scales.steps(end_of(law, scales))
        self.first = min(scales.steps(switch_on + scales.settling), self.last // 2)
        self.interval = max(round(scales.period / _SAMPLES_PER_PERIOD / scales.dt), 1)
        flows = [flow, *(flow.twin() for _ in range(self.groups * count - 1))]
        loops: list[Loop | None] = [None] * len(flows)
        for index, twin in enumerate(flows):
            twin.seed = seed = _REALISATIONS * chain.seed + index % count
            if law is not None and index >= count:
                own = replace(chain, seed=seed)
                loops[index] = loop_around(twin, law, own, switch_on)
        super().__init__(scales, flows, loops, shown=-count)
        masses = flow.linear.domain.equations.M.getDiagonal().array
        self._vectors = np.sqrt(masses)[:, None] * self._unknowns.random(_PROJECTIONS)
        self.energies: list[Array] = []
        """Of all flows, at each step."""
        self.projections: list[Array] = []
        """As (vector, flow), at each sample."""
        self.sums = np.zeros((len(masses), 2, self.groups))
        """Over the samples, of each unknown's square and of its share of the energy."""
        self.max_input = 0.0

    def __call__(self, shown: Simulation) -> None:
        self.energies.append(np.array([flow.energy for flow in self.flows]))
        self.max_input = float(np.abs([flow.u for flow in self.flows]).max(initial=self.max_input))
        if shown.steps < self.first or (shown.steps - self.first) % self.interval:
            return
        w = np.array([flow.deviation for flow in self.flows])
        self.projections.append(inner(shown.comm, self._vectors, w.T))
        terms = np.array([w * w, w * [flow.momentum for flow in self.flows] / 2])
        self.sums += terms.reshape(2, self.groups, self.realisations, -1).sum(2).transpose(2, 0, 1)

    def record(self) -> Record:
        arrays = {"energies": np.array(self.energies), "projections": np.array(self.projections)}
        arrays["sums"] = self._unknowns.gather(self.sums)
        return Record({"first": self.first, "max_input": self.max_input}, arrays)

    def can_resume(self, checkpoint: Record) -> bool:
        same_means = checkpoint.figures["checkpoint"]["first"] == self.first
        return same_means and len(self._times_of(checkpoint)) - 1 <= self.last

    def resume(self, checkpoint: Record) -> None:
        self.energies = list(self.flow.comm.bcast(checkpoint.arrays.get("energies")))
        self.projections = list(self.flow.comm.bcast(checkpoint.arrays.get("projections")))
        self.sums = self._unknowns.scatter(checkpoint.arrays.get("sums"))
        self.max_input = checkpoint.figures["checkpoint"]["max_input"]

    def _ending(self, flow: Simulation) -> str | None:
        return "time" if flow.steps >= self.last else None

    def _done(self) -> float:
        return self.flow.steps / self.last
