"""Designs the laws that lead developed shedding into the basin of the steady law.

The shedding lives on the mean flow, whose linearisation has its frequency and is nearly neutral.
A law for that linearisation damps the shedding, the mean moves towards the steady state, and the
next law is designed there. The idea is that of Leclercq et al. (JFM 865, 2019) and Jussiau et al.
(JFM, 2024), who identify their models from data.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from stillwake.case.weights import design_options
from stillwake.control.laws import Sampling
from stillwake.control.sequence import (
    LawSequence,
    OutputLaw,
    StateLaw,
    SwitchedController,
    SwitchedStateFeedback,
)
from stillwake.control.synthesis.lqg import balanced_design, solve_lqr
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress
from stillwake.flow.linearization import linearize
from stillwake.flow.stepper import Simulation
from stillwake.simulation.averaging import MeanFlow, average
from stillwake.simulation.plants import plant_of
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.feedback import actuation_of, steady_law
from stillwake.stages.time_scales import TimeScales

# The replay starts from the stored shedding, and the design this many periods away from it.
_OTHER_PHASE = 0.37
_AVERAGED_PERIODS = 2
_TOLERANCE = 1e-4
# A step counts if it leaves at most this share of the least energy so far, or of the least sway.
_LESS_ENERGY, _LESS_SWAY = 0.97, 0.8
_MOST_SETBACKS, _MOST_LAWS = 2, 80
# The steady law is tried at this share of the shedding's energy; earlier, when a law does not help.
_NEAR, _WITHIN_REACH = 1e-2, 0.2
_WEIGHT_STRIDE, _WEIGHT_RANGE = 4.0, 64.0
_STEPS_PER_LOOK = 20


class Tuning(NamedTuple):
    """Factors on the length of a law's window, and on the case's input and sensor weights."""

    window: float = 1.0
    input_weight: float = 1.0
    sensor_weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Step:
    """Where the design stands once a law has had its time. `past` has rows (y, u) of all steps."""

    sequence: LawSequence
    mean: MeanFlow
    flow: dict[str, Array]
    past: Array
    tuning: Tuning = field(default_factory=Tuning)
    at_limit: float = 0.0


@dataclass(eq=False)
class Design:
    """`energies` and `means` are those of the free shedding, and then of each law's window."""

    free: MeanFlow
    step: Step
    switch_on: float
    energies: list[float]
    means: list[Array]
    next_handover: float
    least_sway: float
    setbacks: int = 0


class Designer:
    def __init__(
        self, run: FlowRun, scales: TimeScales, flow: Simulation, period: float, progress: Progress
    ) -> None:
        self._run, self._scales, self._flow = run, scales, flow
        self._period, self._progress = period, progress
        self._reads_sensors = run.samples_sensors
        # An observer needs a period to blend in, on top of the two that are averaged.
        self._window = _AVERAGED_PERIODS + self._reads_sensors
        self._status = 0.0, "averaging the free flow"

    def begin(self, past: Array) -> Design:
        """From the flow as it stands, which sheds freely and has had this past."""
        blend = self._period * (1.0 if self._reads_sensors else 0.25)
        periods = _AVERAGED_PERIODS + _OTHER_PHASE
        step = self._advance(LawSequence([], [], blend, self._period), past, periods, 0.0)
        free, switch_on = step.mean, self._flow.t
        return Design(
            free, step, switch_on, [free.energy], [free.w], _NEAR * free.energy, free.sway
        )

    def complete(self, design: Design, save: Callable[[Design], None]) -> bool:
        """Add laws until the steady one takes over, or none helps. Returns whether it did."""
        while len(design.energies) <= _MOST_LAWS:
            share = design.energies[-1] / design.free.energy
            done = min(max(0.0, math.log(share) / math.log(_NEAR)), 1.0)
            self._status = done, f"law {len(design.energies)}"
            tried = design.energies[-1] <= design.next_handover
            if tried and self._steady_law_holds(design):
                return True
            if tried:
                design.next_handover = 0.1 * design.energies[-1]
            attempts = self._attempts(design)
            step = next(attempts, None)
            if not self._helps(step, design):
                # Once little sways, laws about the mean only chase its drift.
                if not tried and share < _WITHIN_REACH and self._steady_law_holds(design):
                    return True
                step = self._best(step, attempts, design)
            design.setbacks = 0 if self._helps(step, design) else design.setbacks + 1
            if step is None or design.setbacks > _MOST_SETBACKS:
                break
            design.step = step
            design.energies.append(step.mean.energy)
            design.least_sway = min(design.least_sway, step.mean.sway)
            design.means.append(step.mean.w)
            save(design)
        return False

    def finished_sequence(self, design: Design) -> LawSequence:
        """The laws so far, and then the steady one."""
        self._rewind(design.step)
        start = self._flow.t - design.switch_on
        return design.step.sequence.followed_by(steady_law(self._run), start)

    def _helps(self, step: Step | None, design: Design) -> bool:
        return step is not None and _calmer(step.mean, min(design.energies), design.least_sway)

    def _best(self, first: Step | None, attempts: Iterator[Step], design: Design) -> Step | None:
        """The first attempt that helps, or else the one that comes nearest."""
        best = first
        for step in attempts:
            if self._helps(step, design):
                return step
            if best is None or step.mean.energy < best.mean.energy:
                best = step
        return best

    def _attempts(self, design: Design) -> Iterator[Step]:
        """A law that cannot be found, or that blows the flow up, is passed over."""
        laws, status = {}, self._status
        for tuning in self._tunings(design.step.tuning):
            self._status, weights = status, (tuning.input_weight, tuning.sensor_weight)
            try:
                if weights not in laws:
                    laws[weights] = self._law_about(design.step.mean, *weights)
                self._rewind(design.step)
                elapsed = self._flow.t - design.switch_on
                periods = self._window * tuning.window
                periods += max(self._scales.ramp - elapsed, 0.0) / self._period
                sequence = design.step.sequence.followed_by(laws[weights], elapsed)
                step = self._advance(sequence, design.step.past, periods, design.switch_on)
            except ComputationError:
                continue
            yield replace(step, tuning=tuning)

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
        linear, fraction, name = self._flow.linear, *self._status

        def progress(_: float, detail: str) -> None:
            self._progress(fraction, f"{name}: {detail}")

        options = design_options(self._run.case)
        order = options.order or options.max_order
        options = replace(
            options,
            tolerance=_TOLERANCE,
            order=order,
            filter_factor=sensor_factor,
            input_weight=input_factor * np.array(options.input_weight),
        )
        about = replace(linear.steady, velocity=linear.steady.velocity + mean.w)
        with closing(linearize(linear.domain, linear.instruments, about)) as there:
            riccati = solve_lqr(there.regulated, options, progress)
            if not self._reads_sensors:
                return StateLaw(np.asfortranarray(riccati.K.T), mean.v)
            lqg = balanced_design(plant_of(there), riccati.K, riccati.Z, options, progress)
            controller = linear.domain.comm.bcast(lqg.highest_stable(order))
            return OutputLaw(controller, mean.y - there.fluid.D @ mean.u)

    def _steady_law_holds(self, design: Design) -> bool:
        """Whether it cuts the energy by a further large factor, without long standstills."""
        status, self._status = self._status, (self._status[0], "the steady law")
        sequence, step = self.finished_sequence(design), design.step
        goal = 0.1 * min(step.mean.energy, _NEAR * design.free.energy)
        energy, sway, idle = step.mean.energy, step.mean.sway, 0
        with suppress(ComputationError):
            while idle <= _MOST_SETBACKS and goal < step.mean.energy < design.free.energy:
                step = self._advance(sequence, step.past, self._window, design.switch_on)
                idle = 0 if _calmer(step.mean, energy, sway) else idle + 1
                energy, sway = min(energy, step.mean.energy), min(sway, step.mean.sway)
        self._status = status
        return step.mean.energy <= goal

    def _rewind(self, step: Step) -> None:
        self._flow.restore(step.flow["fields"], step.flow["readings"])

    def _advance(
        self, sequence: LawSequence, past: Array, periods: float, switch_on: float
    ) -> Step:
        """Run the flow on under the sequence's last law, and average the end of that time."""
        flow, rows = self._flow, []
        law = self._feedback(sequence, past, switch_on) if sequence.laws else None

        def advance() -> None:
            if flow.steps % _STEPS_PER_LOOK == 0:
                self._progress(self._status[0], f"{self._status[1]}, energy {flow.energy:.2e}")
            y = flow.y
            flow.step(law)
            rows.append(np.append(y, flow.u))

        averaged = round(_AVERAGED_PERIODS * self._period / flow.dt)
        for _ in range(round(periods * self._period / flow.dt) - averaged):
            advance()
        mean = average(flow, averaged, advance)
        sizes = np.abs(np.array(rows)[:, len(flow.y) :]).max(axis=1)
        at_limit = float(np.mean(sizes >= 0.999 * (self._run.case.control.limit or math.inf)))
        return Step(sequence, mean, flow.state(), np.vstack([past, rows]), at_limit=at_limit)

    def _feedback(
        self, sequence: LawSequence, past: Array, switch_on: float
    ) -> SwitchedStateFeedback | SwitchedController:
        actuation = replace(actuation_of(self._run, self._scales), switch_on=switch_on)
        if not self._reads_sensors:
            return SwitchedStateFeedback(self._run.comm, sequence, actuation)
        # Noise is left to the replay: it would only blur the means.
        sampling = Sampling(self._flow.dt, self._scales.steps_per_sample)
        law = SwitchedController(sequence, sampling, actuation)
        outputs = len(self._flow.y)
        for step in range(0, len(past), sampling.steps):
            law.observe((step + 1) * sampling.dt, past[step, :outputs], past[step, outputs:])
        return law


def _calmer(mean: MeanFlow, energy: float, sway: float) -> bool:
    """The mean can overshoot the steady state, so the energy may rise while the shedding dies."""
    return mean.energy <= _LESS_ENERGY * energy or mean.sway <= _LESS_SWAY * sway
