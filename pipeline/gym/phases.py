"""One period of the developed shedding, kept so that an episode can start anywhere in it."""

import math

import numpy as np

from stillwake.case.limits import check_steps
from stillwake.flow.stepper import Simulation
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.shedding import SHEDDING, require_shedding, shedding_flows

_PHASES, _SAMPLES_PER_PERIOD = 64, 50


class Phases:
    """A sample is `steps` time steps of the `flow`. `energy` and `drag` are its free means."""

    def __init__(self, run: FlowRun, sample_time: float | None) -> None:
        require_shedding(run)
        shedding = run.product(SHEDDING)
        self.period, dt = shedding.period, shedding.scales.dt
        self.sample_time = sample_time or dt * max(round(self.period / _SAMPLES_PER_PERIOD / dt), 1)
        self.steps = max(math.ceil(self.sample_time / dt - 1e-9), 1)
        check_steps(run.case, max(self.period, self.sample_time), self.sample_time / self.steps)
        self.flow = flow = shedding_flows(run, self.sample_time / self.steps, [0.0])[0]
        count, readings = round(self.period / flow.dt), []
        self._states: list[dict[str, np.ndarray]] = []
        for step in range(count):
            flow.step()
            readings.append((flow.energy, flow.drag))
            if len(self._states) * count <= step * _PHASES:
                self._states.append(flow.state())
                self._states[-1]["readings"][0] = 0
        self.energy, self.drag = np.mean(readings, axis=0).tolist()

    def go_to(self, flow: Simulation, phase: float) -> float:
        """Put the flow or its twin at t = 0 into the nearest phase that is kept; return that."""
        index = round(phase * len(self._states)) % len(self._states)
        state = self._states[index]
        flow.restore(state["fields"], state["readings"].copy(), state["pressure"])
        return index / len(self._states)
