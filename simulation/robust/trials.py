"""Trials of one feedback at one operating point. They share a matrix, so they step together."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from stillwake.control.loop import Law, close_loop
from stillwake.control.signals import SignalChain
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.runtime.progress import Progress, silent
from stillwake.flow.stepper import Simulation, step_together
from stillwake.simulation.experiment import STEPS_PER_LOOK
from stillwake.simulation.robust.envelope import Trial
from stillwake.simulation.robust.points import OperatingPoint, at_phases
from stillwake.simulation.scheduling.averaging import AVERAGED_PERIODS, hann_weights
from stillwake.simulation.stopping import FALLING, STABILISED
from stillwake.simulation.time_scales import MOST_PERIODS

type Outcome = Literal["stabilised", "stalled", "steady elsewhere", "too slow", "blew up"]

# Noise is taken away once the energy has levelled off below this share, a tenth of the amplitude.
_HELD_UNDER_NOISE = 1e-2
# A mean takes every so many steps: over 20 in a period, which alias no harmonic that matters.
_STEPS_PER_SAMPLE = 8


@dataclass(frozen=True)
class Patience:
    """A trial is to reach the share `goal` of the shedding's energy within `most_periods`.

    It has stalled once so many `periods` bring no new low, by a tenth.
    """

    goal: float = STABILISED
    periods: int = 16
    most_periods: int = MOST_PERIODS


@dataclass(eq=False)
class Finding:
    """`energies` has each period's largest, over the shedding's mean. `periods` counts those up
    to the goal, from the shedding's last start.

    `mean` is this rank's part of the last mean perturbation, and `saturated` the share of that
    time which each input spent at its limit. `frequency` is the angular one of the last readings.
    """

    trial: Trial
    outcome: Outcome = "too slow"
    energies: list[float] = field(default_factory=list)
    periods: float = 0.0
    max_input: float = 0.0
    input_energy: float = 0.0
    noise_floor: float | None = None
    frequency: float = 0.0
    mean: Array = field(default_factory=lambda: np.zeros(0))
    saturated: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def held(self) -> bool:
        return self.outcome == "stabilised"

    @property
    def energy(self) -> float:
        return self.energies[-1]


def run_trials(
    point: OperatingPoint,
    law: Law,
    chain: SignalChain,
    trials: Sequence[Trial],
    bias: Array,
    patience: Patience = Patience(),
    progress: Progress = silent,
) -> Iterator[Finding]:
    """Yields each finding as it comes. The law reads the sensors' perturbation plus `bias`.

    A trial that blows up is repeated with half the time step. A function may have a state, so its
    trials run one after the other.
    """
    for batch in [[trial] for trial in trials] if callable(law) else [trials]:
        again = []
        for finding in _together(point, law, chain, batch, bias, patience, progress):
            if finding.outcome == "blew up":
                again.append(finding.trial)
            else:
                yield finding
        if again:
            finer = chain.at_step(chain.dt / 2)
            yield from _together(point, law, finer, again, bias, patience, progress)


def _together(
    point: OperatingPoint,
    law: Law,
    chain: SignalChain,
    trials: Sequence[Trial],
    bias: Array,
    patience: Patience,
    progress: Progress,
) -> Iterator[Finding]:
    scout = point.flow.twin()
    rigs: list[_Rig] = []
    try:
        if chain.dt != scout.dt:
            scout.change_step(chain.dt)
            scout.start_from(scout.deviation)
        flows = at_phases(scout, [trial.phase for trial in trials], point.period)
        for trial, flow in zip(trials, flows, strict=True):
            rigs.append(_Rig(point, flow, law, chain, trial, bias, patience))
        running = rigs
        while running:
            if running[0].flow.steps % STEPS_PER_LOOK == 0:
                worst = max(rig.flow.energy for rig in running) / point.mean.energy
                done = 1 - len(running) / len(rigs)
                progress(done, f"{len(running)} trials, energy up to {worst:.1e}")
            blow_ups = step_together([rig.flow for rig in running], running)
            ended = [rig.observe(bool(error)) for rig, error in zip(running, blow_ups, strict=True)]
            yield from (rig.finding for rig, end in zip(running, ended, strict=True) if end)
            running = [rig for rig, end in zip(running, ended, strict=True) if not end]
    finally:
        for flow in (scout, *(rig.flow for rig in rigs)):
            flow.close()


class _Rig:
    """One trial: a `Feedback` that adds its errors to the loop, and that watches its flow."""

    def __init__(
        self,
        point: OperatingPoint,
        flow: Simulation,
        law: Law,
        chain: SignalChain,
        trial: Trial,
        bias: Array,
        patience: Patience,
    ) -> None:
        self.flow = flow
        self.finding = Finding(trial)
        self._point = point
        self._patience = patience
        self._shedding = flow.deviation
        delayed = replace(chain, delay=chain.delay + trial.delay, noise=0.0)
        self._loop = close_loop(flow.comm, law, delayed, len(flow.u))
        self._bias = bias + trial.offset * point.rms * (-1.0) ** np.arange(len(bias))
        self._noise = np.maximum(trial.noise * point.rms, chain.noise) if trial.noise else None
        self._generator = np.random.default_rng(chain.seed)
        self._returns = trial.returns
        self._response: Array | None = None
        self._steps_per_period = round(point.period / flow.dt)
        self._weights = hann_weights(AVERAGED_PERIODS * self._steps_per_period // _STEPS_PER_SAMPLE)
        self._clock = 0.0
        """The loop's time at the flow's t = 0."""
        self._highest = 0.0
        self._readings: deque[Array] = deque(maxlen=2 * len(self._weights))
        self._wait_from(self._loop.last_start + chain.ramp)
        self._start_window()

    def input(self, t: float, y: Array, v: Array, response: Array) -> Array:
        gain = self.finding.trial.gain
        if response is not self._response:
            self._response = response
            self._true_response = gain * response
        y = y + self._bias
        if self._noise is not None:
            y += self._noise * self._generator.standard_normal(len(y))
        return gain * self._loop.input(self._clock + t, y, v, self._true_response)

    def observe(self, blew_up: bool) -> bool:
        """After each step. Returns whether the trial has ended."""
        flow = self.flow
        finding = self.finding
        if blew_up:
            finding.outcome = "blew up"
            finding.energies.append(self._highest or 1.0)
            return True
        share = flow.energy / self._point.mean.energy
        self._highest = max(self._highest, share)
        if share > self._patience.goal:
            finding.periods = flow.t / self._point.period
        finding.max_input = max(finding.max_input, *map(abs, flow.u.tolist()))
        finding.input_energy += float(flow.u @ flow.u) * flow.dt
        if flow.steps % _STEPS_PER_SAMPLE == 0:
            self._average()
        if flow.steps % self._steps_per_period:
            return False
        finding.energies.append(self._highest)
        self._highest = 0.0
        return self._has_ended()

    def _has_ended(self) -> bool:
        finding = self.finding
        patience = self._patience
        if finding.energy <= patience.goal:
            if self._returns:
                self._put_shedding_back()
                return False
            finding.outcome = "stabilised"
            return True
        judged = finding.energies[self._first_judged :]
        span = patience.periods
        if len(judged) > span and min(judged[-span:]) > FALLING * min(judged[:-span]):
            level = float(np.mean(judged[-span // 2 :]))
            if self._noise is not None and level < _HELD_UNDER_NOISE:
                finding.noise_floor = level
                self._noise = None
                self._wait_from(0.0)
                return False
            interval = _STEPS_PER_SAMPLE * self.flow.dt
            finding.frequency = _main_frequency(np.array(self._readings)) / interval
            is_steady = self._fluctuation <= patience.goal * self._point.mean.energy
            finding.outcome = "steady elsewhere" if is_steady else "stalled"
            return True
        return len(judged) >= patience.most_periods

    def _put_shedding_back(self) -> None:
        self._returns = False
        self._clock += self.flow.t
        self.flow.start_from(self._shedding)
        self._wait_from(0.0)
        self._start_window()

    def _wait_from(self, time: float) -> None:
        """Judge the energy from so long after now."""
        self._first_judged = len(self.finding.energies) + round(time / self._point.period)

    def _start_window(self) -> None:
        self._samples = 0
        self._sums: list = [0.0] * 4

    def _average(self) -> None:
        flow = self.flow
        self._readings.append(flow.y / (self._point.rms + 1e-300))
        saturated = np.abs(self._loop.command) >= 0.999 * self._loop.chain.limit
        for index, values in enumerate((flow.deviation, flow.momentum, flow.energy, saturated)):
            self._sums[index] += self._weights[self._samples] * values
        self._samples += 1
        if self._samples == len(self._weights):
            self.finding.mean, momentum, energy, self.finding.saturated = self._sums
            self._fluctuation = energy - float(total(flow.comm, self.finding.mean @ momentum)) / 2
            self._start_window()


def _main_frequency(samples: Array) -> float:
    """In radians a sample. Over four periods, this padding places the peak to 1 in 1000."""
    weights = hann_weights(len(samples))
    length = 256 * len(samples)
    spectrum = np.fft.rfft((samples - weights @ samples).T * weights, length)
    return 2 * np.pi * float(np.linalg.norm(spectrum, axis=0).argmax()) / length
