"""A period of the shedding, or a stretch of a noisy flow, in which episodes start."""

import math

import numpy as np

from stillwake.case.limits import check_steps
from stillwake.flow.stepper import Simulation
from stillwake.simulation.driver import advance
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.from_case import (
    follow_inflow,
    is_noise_driven,
    perturbed_flow,
    scales_with_inflow,
    time_scales,
)
from stillwake.stages.nonlinear.shedding import SHEDDING, require_shedding, shedding_flows

_PHASES, _SAMPLES_PER_PERIOD = 64, 50
# In settling times. Its mean energy is that of the flow to about a fifth.
_NOISY_SPAN = 4


class Phases:
    """A sample is `steps` time steps of the `flow`. `energy` and `drag` are its free means.

    `steady_y` is the sensors' reading of the base flow at the case's own speed.
    """

    def __init__(self, run: FlowRun, sample_time: float | None) -> None:
        noise_driven = is_noise_driven(run)
        if noise_driven:
            scales = run.shared(time_scales)
            self.period = scales.period
        else:
            require_shedding(run)
            shedding = run.product(SHEDDING)
            self.period, scales = shedding.period, shedding.scales
        usual = scales.dt * max(round(self.period / _SAMPLES_PER_PERIOD / scales.dt), 1)
        self.sample_time = sample_time or usual
        longest = scales_with_inflow(run, scales).dt
        self.steps = max(math.ceil(self.sample_time / longest - 1e-9), 1)
        dt = self.sample_time / self.steps
        span = _NOISY_SPAN * scales.settling if noise_driven else self.period
        check_steps(run.case, max(span, self.sample_time), dt)
        self.flow = flow = _settled(run, dt) if noise_driven else shedding_flows(run, dt, [0.0])[0]
        count = round(span / flow.dt)
        readings: list[tuple[float, float]] = []
        self._states: list[dict[str, np.ndarray]] = []

        def note(flow: Simulation) -> None:
            if len(self._states) * count <= len(readings) * _PHASES:
                self._states.append(flow.state())
                self._states[-1]["readings"][0] = 0
            readings.append((flow.energy, flow.drag))

        advance(flow, count, observers=[note])
        self.energy, self.drag = np.mean(readings, axis=0).tolist()
        # Any change of the inflow starts with an episode.
        self.go_to(flow, 0.0)
        follow_inflow(run, flow)
        self.steady_y = flow.steady_y.copy()

    def go_to(self, flow: Simulation, phase: float) -> float:
        """Put the flow or its twin at t = 0 into the nearest phase that is kept; return that."""
        index = round(phase * len(self._states)) % len(self._states)
        state = self._states[index]
        flow.restore(state["fields"], state["readings"].copy(), state["pressure"])
        return index / len(self._states)


def _settled(run: FlowRun, dt: float) -> Simulation:
    flow = perturbed_flow(run, dt, 0.0)
    flow.seed = run.case.control.seed
    settling = run.shared(time_scales).settling
    advance(flow, observers=[lambda flow: "settled" if flow.t >= settling else None])
    return flow
