"""Trials of one feedback at one operating point. They share a matrix, so they step together."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Literal, cast

import numpy as np

from stillwake.control.loop import Law
from stillwake.control.signals import SignalChain
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.runtime.progress import Progress, silent
from stillwake.flow.inflow.changing import ChangingInflow
from stillwake.flow.inflow.table import SpeedTable
from stillwake.flow.stepper import Simulation, follow
from stillwake.simulation.averaging import AVERAGED_PERIODS, Means, main_frequency
from stillwake.simulation.driver import Course, drive, loop_around, steps_to_try
from stillwake.simulation.loads import peak_load
from stillwake.simulation.robust.envelope import Trial
from stillwake.simulation.robust.points import OperatingPoint, at_phases
from stillwake.simulation.set_points import SetPoints
from stillwake.simulation.stopping import FALLING, STABILISED
from stillwake.simulation.time_scales import MOST_PERIODS

type Outcome = Literal[
    "stabilised", "stalled", "steady elsewhere", "too slow", "overloaded", "blew up"
]

# Noise is taken away once the energy has levelled off below this share, a tenth of the amplitude.
_HELD_UNDER_NOISE = 1e-2
# A mean takes every so many steps: over 20 in a period, which alias no harmonic that matters.
_STEPS_PER_SAMPLE = 8
# Short enough for the wake to lag far behind it.
_GUST_PERIODS = 4


@dataclass(frozen=True)
class Patience:
    """A trial is to reach the share `goal` of the shedding's energy within `most_periods`.

    It has stalled once so many `periods` bring no new low, by a tenth. It ends as overloaded in
    the period in which its load passes `load_ratio` times the free shedding's peak.
    """

    goal: float = STABILISED
    periods: int = 16
    most_periods: int = MOST_PERIODS
    load_ratio: float | None = None


@dataclass(eq=False)
class Finding:
    """`energies` has each period's largest, over the shedding's mean. `periods` counts those up
    to the goal, from the shedding's last start. After a gust, they and the inputs count from it.

    `mean` is this rank's part of the last mean perturbation, and `saturated` the share of that
    time which each input spent at its limit. `frequency` is the angular one of the last readings.
    The `peak_load` leaves out what follows when the shedding is put back, since no real flow jumps.
    """

    trial: Trial
    outcome: Outcome = "too slow"
    energies: list[float] = field(default_factory=list)
    periods: float = 0.0
    max_input: float = 0.0
    input_energy: float = 0.0
    noise_floor: float | None = None
    peak_load: float | None = None
    free_peak_load: float | None = None
    frequency: float = 0.0
    mean: Array = field(default_factory=lambda: np.zeros(0))
    saturated: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def held(self) -> bool:
        return self.outcome == "stabilised"

    @property
    def energy(self) -> float:
        return self.energies[-1]

    @property
    def load_ratio(self) -> float:
        """Zero if there is none."""
        return (self.peak_load or 0.0) / self.free_peak_load if self.free_peak_load else 0.0


def run_trials(
    point: OperatingPoint,
    law: Law,
    chain: SignalChain,
    trials: Sequence[Trial],
    bias: Array | None,
    patience: Patience = Patience(),
    progress: Progress = silent,
) -> Generator[Finding]:
    """Yields each finding as it comes. The law reads the sensors' perturbation plus `bias`.
    Without one, it reads their change since the first sample, as a robust controller's code does.

    A trial that blows up is repeated with half the time step. A function may have a state, so its
    trials run one after the other.
    """
    for batch in [[trial] for trial in trials] if callable(law) else [trials]:
        for dt in steps_to_try(chain.dt):
            blown = []
            for rig in _together(point, law, chain.at_step(dt), batch, bias, patience, progress):
                if rig.blow_up:
                    blown.append(rig.finding)
                else:
                    yield rig.finding
            if not (batch := [finding.trial for finding in blown]):
                break
        yield from blown


def _together(
    point: OperatingPoint,
    law: Law,
    chain: SignalChain,
    trials: Sequence[Trial],
    bias: Array | None,
    patience: Patience,
    progress: Progress,
) -> Iterator["_Rig"]:
    with ExitStack() as stack:
        scout = stack.enter_context(closing(point.flow.twin()))
        if chain.dt != scout.dt:
            scout.change_step(chain.dt)
            scout.start_from(scout.deviation)
        flows = at_phases(scout, [trial.phase for trial in trials], point.period)
        rigs = [
            _Rig(point, stack.enter_context(closing(flow)), law, chain, trial, bias, patience)
            for trial, flow in zip(trials, flows, strict=True)
        ]
        for rig in rigs:
            stack.callback(rig.release)
        for rig in drive(rigs, progress=progress):
            rig.conclude()
            yield rig


class _Rig(Course):
    """One trial. It is the flow's feedback, and adds the trial's errors to the loop."""

    def __init__(
        self,
        point: OperatingPoint,
        flow: Simulation,
        law: Law,
        chain: SignalChain,
        trial: Trial,
        bias: Array | None,
        patience: Patience,
    ) -> None:
        super().__init__(flow, self, [self._note, self._average, self._judge])
        self.finding = Finding(trial, free_peak_load=point.peak_load)
        self._point = point
        self._patience = patience
        self._shedding = flow.deviation
        delayed = replace(chain, delay=chain.delay + trial.delay, noise=0.0)
        self._loop = loop_around(flow, law, delayed)
        self._offsets = trial.offset * point.rms * (-1.0) ** np.arange(len(flow.y))
        self._bias = self._offsets + (-flow.y if bias is None else bias)
        self._set_points = SetPoints.of(law)
        self._noise = np.maximum(trial.noise * point.rms, chain.noise) if trial.noise else None
        self._generator = np.random.default_rng(chain.seed)
        self._returns = trial.returns
        self._gust = trial.gust
        self._gust_start = self._gust_end = 0.0
        self._response: Array | None = None
        self._steps_per_period = round(point.period / flow.dt)
        samples = AVERAGED_PERIODS * self._steps_per_period // _STEPS_PER_SAMPLE
        self._means = Means(self._read, self._take_means, samples)
        self._clock = 0.0
        """The loop's time at the flow's t = 0."""
        self._highest = 0.0
        self._readings: deque[Array] = deque(maxlen=2 * samples)
        self._wait_from(self._loop.last_start + chain.ramp)

    def input(self, t: float, y: Array, v: Array, response: Array) -> Array:
        gain = self.finding.trial.gain
        if response is not self._response:
            self._response = response
            self._true_response = gain * response
        y = y + self._bias
        if self._noise is not None:
            y += self._noise * self._generator.standard_normal(len(y))
        return gain * self._loop.input(self._clock + t, y, v, self._true_response)

    def sense_inflow(self, speed: float, speed_read: float, drift: Array) -> None:
        self._loop.sense_inflow(speed, speed_read, drift)

    def conclude(self) -> None:
        self.finding.outcome = cast("Outcome", self.ending)
        if self.blow_up:
            self.finding.energies.append(self._highest or 1.0)

    def release(self) -> None:
        """These refer to itself, so its fields would have to wait for the garbage collector."""
        del self.feedback, self.observers, self._means

    def _note(self, flow: Simulation) -> None:
        finding = self.finding
        energy = flow.energy
        if self._set_points:
            energy = self._set_points.energy(flow, self._point.period, self._offsets)
        share = energy / self._point.mean.energy
        self._highest = max(self._highest, share)
        if share > self._patience.goal:
            finding.periods = (flow.t - self._gust_start) / self._point.period
        finding.max_input = max(finding.max_input, *map(abs, flow.u.tolist()))
        finding.input_energy += float(flow.u @ flow.u) * flow.dt
        if not self._clock and (load := peak_load([flow.forces])) is not None:
            finding.peak_load = max(finding.peak_load or 0.0, load)

    def _average(self, flow: Simulation) -> None:
        if flow.steps % _STEPS_PER_SAMPLE == 0:
            self._readings.append(flow.y / (self._point.rms + 1e-300))
            self._means(flow)

    def _read(self, flow: Simulation) -> Sequence:
        saturated = np.abs(self._loop.command) >= 0.999 * self._loop.chain.limit
        return flow.deviation, flow.momentum, flow.energy, saturated

    def _take_means(self, w: Array, momentum: Array, energy: float, saturated: Array) -> None:
        self.finding.mean = w
        self.finding.saturated = saturated
        self._fluctuation = energy - float(total(self.flow.comm, w @ momentum)) / 2

    def _judge(self, flow: Simulation) -> Outcome | None:
        """At the end of each period."""
        if flow.steps % self._steps_per_period:
            return None
        finding = self.finding
        patience = self._patience
        finding.energies.append(self._highest)
        self._highest = 0.0
        if patience.load_ratio and finding.load_ratio > patience.load_ratio:
            return "overloaded"
        if finding.energy <= patience.goal and flow.t > self._gust_end:
            if self._returns:
                self._put_shedding_back()
            elif self._gust:
                self._start_gust()
            else:
                return "stabilised"
            return None
        judged = finding.energies[self._first_judged :]
        span = patience.periods
        if len(judged) > span and min(judged[-span:]) > FALLING * min(judged[:-span]):
            level = float(np.mean(judged[-span // 2 :]))
            if self._noise is not None and level < _HELD_UNDER_NOISE:
                finding.noise_floor = level
                self._noise = None
                self._wait_from(0.0)
                return None
            interval = _STEPS_PER_SAMPLE * flow.dt
            finding.frequency = main_frequency(np.array(self._readings)) / interval
            is_steady = self._fluctuation <= patience.goal * self._point.mean.energy
            return "steady elsewhere" if is_steady else "stalled"
        return "too slow" if len(judged) >= patience.most_periods else None

    def _put_shedding_back(self) -> None:
        self._returns = False
        self._clock += self.flow.t
        self.flow.start_from(self._shedding)
        self._wait_from(0.0)
        self._means.start_again()

    def _start_gust(self) -> None:
        """It has the shape 1 − cos."""
        flow, finding = self.flow, self.finding
        duration = _GUST_PERIODS * self._point.period
        shares = np.linspace(0, 1, 65)
        factors = 1 + self._gust * np.sin(np.pi * shares) ** 2
        table = SpeedTable(list(zip(duration * shares, factors, strict=True)))
        follow(flow, ChangingInflow(flow.linear, table), flow.t)
        self._gust = finding.periods = finding.max_input = finding.input_energy = 0.0
        self._gust_start, self._gust_end = flow.t, flow.t + duration
        self._wait_from(duration)

    def _wait_from(self, time: float) -> None:
        """Judge the energy from so long after now."""
        self._first_judged = len(self.finding.energies) + round(time / self._point.period)
