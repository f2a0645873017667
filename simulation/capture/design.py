"""Designs the gain schedule that leads developed shedding into the basin of the base flow's law.

The shedding lives on the mean flow, whose linearisation has its frequency and is nearly neutral.
A law for that linearisation damps the shedding, the mean moves towards the base flow, and the
next law is designed there. The idea is that of Leclercq et al. (JFM 865, 2019) and Jussiau et al.
(JFM, 2024), who identify their models from data.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from stillwake.control.delay import advanced_gain
from stillwake.control.loop import Loop, close_loop
from stillwake.control.schedule import OutputLaw, Schedule, StateLaw
from stillwake.control.signals import SignalChain
from stillwake.control.synthesis.lqg import DesignOptions, balanced_design, solve_lqr
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.runtime.progress import Progress, part_of, silent
from stillwake.flow.linearization import linearize
from stillwake.flow.stepper import BlowUpError, Simulation
from stillwake.simulation.averaging import AVERAGED_PERIODS, MeanFlow, mean_flows
from stillwake.simulation.driver import advance
from stillwake.simulation.plants import estimated_system, plant_of

# The replay starts from the stored shedding, and the design this many periods away: no multiple
# of a half or a quarter, at which a symmetric wake would repeat itself or its mirror image.
_OTHER_PHASE = 0.37
# Of the Riccati equations. The mean flow that they are solved for is itself far less accurate.
_TOLERANCE = 1e-4
# A window counts if it leaves at most this share of the least energy so far, or of the least
# fluctuation. The cycles of developed shedding differ by 1%, and their variance by more.
_LESS_ENERGY, _LESS_FLUCTUATION = 0.97, 0.8
# The mean can overshoot for two windows. 80 laws that gain 3% each take off nine tenths.
_MOST_SETBACKS, _MOST_LAWS = 2, 80
# The base flow's law is tried at this share of the shedding's energy, a tenth of its amplitude;
# and from the second share on, whenever a law does not help. It must then gain a further factor.
_NEAR, _WITHIN_REACH, _FURTHER = 1e-2, 0.2, 0.1
# A gain goes with the weight's root, so it is doubled or halved, and 8 times at most.
_WEIGHT_STRIDE, _WEIGHT_RANGE = 4.0, 64.0


class Tuning(NamedTuple):
    """Factors on the length of a law's window, and on the input and sensor weights."""

    window: float = 1.0
    input_weight: float = 1.0
    sensor_weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Window:
    """Where the design stands once a law has had its time.

    `past` has a row for each step from t = 0: the reading before it, and its command.
    `saturated` is the share of the window's steps in which a command was at its limit.
    """

    schedule: Schedule
    mean: MeanFlow
    flow: dict[str, Array]
    past: Array
    tuning: Tuning = field(default_factory=Tuning)
    saturated: float = 0.0


@dataclass(eq=False)
class Design:
    """`energies` and `means` are those of the free shedding, and then of each law's window."""

    free: MeanFlow
    last: Window
    switch_on: float
    energies: list[float]
    means: list[Array]
    next_handover: float
    least_fluctuation: float
    setbacks: int = 0

    @property
    def energy_reached(self) -> float:
        return min(self.energies) / self.free.energy

    def is_helped_by(self, window: Window | None) -> bool:
        least = min(self.energies), self.least_fluctuation
        return window is not None and _calmer(window.mean, *least)

    def accept(self, window: Window) -> None:
        self.last = window
        self.energies.append(window.mean.energy)
        self.means.append(window.mean.w)
        self.least_fluctuation = min(self.least_fluctuation, window.mean.fluctuation_energy)


class Designer:
    """For a flow that sheds with this `period`. Its laws are of the kind of the `base_law`."""

    def __init__(
        self,
        flow: Simulation,
        base_law: StateLaw | OutputLaw,
        chain: SignalChain,
        options: DesignOptions,
        period: float,
        progress: Progress = silent,
    ) -> None:
        self._flow = flow
        self._base_law = base_law
        # Noise is left to the replay: it would only blur the means.
        self._chain = replace(chain, noise=0.0)
        order = options.order or options.max_order
        self._options = replace(options, tolerance=_TOLERANCE, order=order)
        self._period = period
        self._progress = progress
        self._reads_sensors = isinstance(base_law, OutputLaw)
        # An observer needs a period to blend in, on top of those that are averaged.
        self._window = AVERAGED_PERIODS + self._reads_sensors
        self._done = 0.0
        self._task = "averaging the free flow"
        self._failure: ComputationError | None = None
        """The last computation that failed since a law helped."""

    def begin(self, past: Array) -> Design:
        """From the flow as it stands, which sheds freely and has had this past."""
        # A gain has no state to settle, so it blends in four times as fast.
        blend = self._period * (1.0 if self._reads_sensors else 0.25)
        empty = Schedule([], [], blend, self._period)
        window = self._advance(empty, past, AVERAGED_PERIODS + _OTHER_PHASE, 0.0)
        free = window.mean
        handover = _NEAR * free.energy
        return Design(
            free, window, self._flow.t, [free.energy], [free.w], handover, free.fluctuation_energy
        )

    def complete(self, design: Design, save: Callable[[], None]) -> bool:
        """Add laws until the base flow's takes over, or none helps. Returns whether it did.

        Raises:
            ComputationError: If none helps, but one that might have could not be computed or run.
        """
        while len(design.energies) <= _MOST_LAWS:
            share = design.energies[-1] / design.free.energy
            self._done = min(max(0.0, math.log(share) / math.log(_NEAR)), 1.0)
            is_near = design.energies[-1] <= design.next_handover
            if is_near:
                if self._base_law_holds(design):
                    return True
                design.next_handover = _FURTHER * design.energies[-1]
            attempts = self._attempts(design)
            window = next(attempts, None)
            if not design.is_helped_by(window):
                # Once little fluctuates, laws about the mean only chase its drift.
                if not is_near and share < _WITHIN_REACH and self._base_law_holds(design):
                    return True
                window = _best(window, attempts, design)
            if design.is_helped_by(window):
                design.setbacks = 0
                self._failure = None
            else:
                design.setbacks += 1
            if window is None or design.setbacks > _MOST_SETBACKS:
                break
            design.accept(window)
            # A run with other limits must meet the failed computation again.
            if self._failure is None:
                save()
        if self._failure is not None:
            raise ComputationError(
                f"Gain scheduling stopped at {design.energy_reached:.2g} of the shedding's energy "
                f"because a computation failed, which says nothing of the flow. {self._failure}"
            )
        return False

    def finished_schedule(self, design: Design) -> Schedule:
        """The laws so far, and then the base flow's."""
        return self._extended(design, self._base_law)

    @property
    def _reports(self) -> Progress:
        return part_of(self._progress, self._done, self._task)

    def _extended(self, design: Design, law: StateLaw | OutputLaw) -> Schedule:
        """Puts the flow back to the end of the last window, where this law starts."""
        self._flow.restore(design.last.flow["fields"], design.last.flow["readings"])
        return design.last.schedule.followed_by(law, self._flow.t - design.switch_on)

    def _attempts(self, design: Design) -> Iterator[Window]:
        """A law that cannot be computed, or that blows the flow up, is passed over."""
        laws = {}
        for tuning in self._tunings(design.last.tuning):
            self._task = f"law {len(design.energies)}"
            weights = tuning.input_weight, tuning.sensor_weight
            try:
                if weights not in laws:
                    laws[weights] = self._law_about(design.last.mean, *weights)
                schedule = self._extended(design, laws[weights])
                ramping = max(self._chain.ramp - schedule.starts[-1], 0.0) + self._chain.delay
                periods = self._window * tuning.window + ramping / self._period
                window = self._advance(schedule, design.last.past, periods, design.switch_on)
            except ComputationError as error:
                self._failure = error
                continue
            yield replace(window, tuning=tuning)

    def _tunings(self, last: Tuning) -> Iterator[Tuning]:
        """What worked last, then a longer window, then other weights."""
        yield last._replace(window=1.0)
        longer = last._replace(window=2.0)
        yield longer
        others = [
            longer._replace(input_weight=last.input_weight * factor)
            for factor in (1 / _WEIGHT_STRIDE, _WEIGHT_STRIDE)
        ]
        if self._reads_sensors:
            others.insert(0, longer._replace(sensor_weight=last.sensor_weight / _WEIGHT_STRIDE**2))
        for tuning in others:
            factors = tuning.input_weight, math.sqrt(tuning.sensor_weight)
            if all(1 / _WEIGHT_RANGE <= factor <= _WEIGHT_RANGE for factor in factors):
                yield tuning

    def _law_about(
        self, mean: MeanFlow, input_factor: float, sensor_factor: float
    ) -> StateLaw | OutputLaw:
        linear = self._flow.linear
        delay = self._chain.delay
        weight = input_factor * np.array(self._options.input_weight)
        options = replace(self._options, filter_factor=sensor_factor, input_weight=weight)
        progress = self._reports
        about = replace(linear.steady, velocity=linear.steady.velocity + mean.w)
        with closing(linearize(linear.domain, linear.instruments, about)) as there:
            riccati = solve_lqr(there.regulated, options, progress)
            K = riccati.K
            if not self._reads_sensors:
                if delay:
                    K = advanced_gain(there.system, K, delay, 2 * math.pi / self._period)
                return StateLaw(np.asfortranarray(K.T), mean.v)
            lqg = balanced_design(plant_of(there, delay), K, riccati.Z, options, progress)
            order = options.order or options.max_order
            controller = on_root(self._flow.comm, lambda: lqg.highest_stable(order))
            return OutputLaw(controller, mean.y - estimated_system(there).D @ mean.u)

    def _base_law_holds(self, design: Design) -> bool:
        """Whether it cuts the energy by a further large factor, without long standstills."""
        self._task = "the base flow's law"
        flow = self._flow
        loop = self._loop(self.finished_schedule(design), design.last.past, design.switch_on)
        energy = design.last.mean.energy
        fluctuation = design.last.mean.fluctuation_energy
        goal = _FURTHER * min(energy, _NEAR * design.free.energy)
        idle = 0

        def judge(mean: MeanFlow) -> str | None:
            nonlocal energy, fluctuation, idle
            idle = 0 if _calmer(mean, energy, fluctuation) else idle + 1
            energy = min(energy, mean.energy)
            fluctuation = min(fluctuation, mean.fluctuation_energy)
            if mean.energy <= goal:
                return "holds"
            return "stalled" if idle > _MOST_SETBACKS or mean.energy >= design.free.energy else None

        if energy >= design.free.energy:
            return False
        means = mean_flows(flow, self._period, judge, self._window)
        try:
            return advance(flow, math.inf, loop, [means], self._reports) == "holds"
        except BlowUpError as error:
            self._failure = error
            return False

    def _loop(self, schedule: Schedule, past: Array, switch_on: float) -> Loop | None:
        """As it stands after the flow's `past`."""
        if not schedule.laws:
            return None
        loop = close_loop(self._flow.comm, schedule, self._chain, len(self._flow.u), switch_on)
        loop.catch_up(*np.hsplit(past, [len(self._flow.y)]))
        return loop

    def _advance(self, schedule: Schedule, past: Array, periods: float, switch_on: float) -> Window:
        """Run the flow on under the schedule's last law, and average the end of that time."""
        flow = self._flow
        loop = self._loop(schedule, past, switch_on)
        readings = [flow.y]
        commands = []
        found: list[MeanFlow] = []

        def note(flow: Simulation) -> None:
            readings.append(flow.y)
            commands.append(loop.command if loop else flow.u)

        observers = note, mean_flows(flow, self._period, found.append, periods)
        advance(flow, round(periods * self._period / flow.dt), loop, observers, self._reports)
        past = np.vstack([past, np.hstack([readings[:-1], commands])])
        saturated = float(np.mean(np.abs(commands).max(axis=1) >= 0.999 * self._chain.limit))
        return Window(schedule, found[0], flow.state(), past, saturated=saturated)


def _best(first: Window | None, attempts: Iterator[Window], design: Design) -> Window | None:
    """The first attempt that helps, or else the one that comes nearest."""
    best = first
    for window in attempts:
        if design.is_helped_by(window):
            return window
        if best is None or window.mean.energy < best.mean.energy:
            best = window
    return best


def _calmer(mean: MeanFlow, energy: float, fluctuation: float) -> bool:
    """The mean can overshoot the base flow, so the energy may rise while the shedding dies."""
    less_fluctuation = mean.fluctuation_energy <= _LESS_FLUCTUATION * fluctuation
    return mean.energy <= _LESS_ENERGY * energy or less_fluctuation
