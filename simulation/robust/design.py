"""Tunes one stable, time-invariant controller that stabilises the shedding over an envelope.

The controller is tuned on linearisations about the base flow and the mean flow, with the
envelope's errors. Each corner is then simulated. Where one stalls, the
linearisation about that mean flow joins the others, and the next round begins. A controller that
holds at all corners is judged at phases and points that no round has used.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np
import scipy.linalg

from stillwake.control.controller import Controller
from stillwake.control.schedule import Schedule
from stillwake.control.signals import SignalChain
from stillwake.control.synthesis.fixed_order import SmallPlant, tune
from stillwake.control.synthesis.lqg import DesignOptions
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, on_root, on_root_with_progress
from stillwake.core.runtime.progress import Progress, silent
from stillwake.reduction.statespace import StateSpace
from stillwake.simulation.robust.envelope import Envelope, Trial
from stillwake.simulation.robust.models import (
    balanced_about,
    describing_gain,
    measured_receptivity,
    neutral_growth,
    raised,
    whole_controller,
    with_errors,
    with_receptivity,
)
from stillwake.simulation.robust.points import OperatingPoint
from stillwake.simulation.robust.trials import Finding, Patience, run_trials

# States beside the washout: at first, and at most. Two more come with every second round.
_FIRST_ORDER, _HIGHEST_ORDER = 10, 14
# The controller's own poles decay at least at this share of the shedding's frequency.
_OWN_DECAY = 0.01
# At a mean flow the input may saturate, which leaves such a share of the loop's gain.
_SATURATED_GAIN = 0.3
# In shares of the frequency: the growth that a mean flow's model is taken to lack, and what is
# added to that which a stalled flow shows, so that the next round passes it with some speed.
_LACKING_GROWTH, _SPARE_GROWTH = 0.04, 0.015
# The design gives up after so many rounds, or after so many in a row that bring no new best.
_MOST_ROUNDS, _MOST_SETBACKS = 12, 4
# That is one more trial that holds, or this share of the shedding's energy less in those that fail.
_LEAST_PROGRESS = 0.01
# A corner is followed until the flow is linear, and given up sooner than in a verification.
_AT_CORNERS = Patience(goal=1e-3, periods=8, most_periods=150)
# Steps of the golden ratio never repeat a phase, nor come near its mirror image soon.
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(eq=False)
class Tuning:
    """Where a design stands. The `core` is in scaled units, and lacks the washout.

    `best` is the core that came furthest, with its `score` and its `worst` trial in words.
    """

    plants: list[SmallPlant]
    core: StateSpace
    rounds: int = 0
    is_tuned: bool = False
    best: StateSpace | None = None
    score: float = math.inf
    worst: str = ""
    setbacks: int = 0
    periods: list[float] = field(default_factory=list)
    """That the judging trials took, once they have all held."""

    @property
    def has_given_up(self) -> bool:
        exhausted = self.rounds >= _MOST_ROUNDS or self.setbacks >= _MOST_SETBACKS
        return exhausted and not self.periods


class RobustDesigner:
    """`point_at` gives the operating point at a Reynolds number; `reynolds` is the nominal one."""

    def __init__(
        self,
        point_at: Callable[[float], OperatingPoint],
        reynolds: float,
        envelope: Envelope,
        chain: SignalChain,
        options: DesignOptions,
        progress: Progress = silent,
    ) -> None:
        self._point_at = point_at
        self._reynolds = reynolds
        self._envelope = envelope
        self._chain = chain
        self._options = options
        self._progress = progress
        self._delays = sorted({0.0, envelope.delay})
        self._task = "models"
        self._done = 0.0
        nominal = point_at(reynolds)
        self._comm = nominal.flow.comm
        self._washouts = min(len(nominal.flow.u), len(nominal.flow.y))
        self.scaling = options.scaling(2 * math.pi / nominal.period)

    def begin(self) -> Tuning:
        envelope = self._envelope
        plants = []
        low, high = envelope.gain
        for reynolds in sorted(set(envelope.reynolds)):
            point = self._point_at(reynolds)
            for w, copies in (
                (0 * point.mean.w, [(low, 0.0), (high, 0.0)]),
                (point.mean.w, [(_SATURATED_GAIN, 0.0), (low, _LACKING_GROWTH)]),
            ):
                self._task = f"the models at Re {reynolds:.4g}"
                design, order = balanced_about(point.flow.linear, w, self._options, self._report)
                model = design.small_plant(self.scaling, order)
                for (gain, growth), delay in product(dict.fromkeys(copies), self._delays):
                    plants.append(self._erring(raised(model, growth), gain, delay))
        # The flow halfway between is no state that the wake passes, but its LQG is a good start.
        halfway = point.mean.w / 2
        design, order = balanced_about(point.flow.linear, halfway, self._options, self._report)
        first = design.truncated(min(self._core_order(0), order))
        return self._comm.bcast(Tuning(plants, self.scaling.scaled(first)))

    def complete(self, tuning: Tuning, save: Callable[[], None]) -> Controller:
        """Raises a `ComputationError` that says how far it got, if it finds none."""
        while not tuning.periods:
            if tuning.has_given_up:
                raise ComputationError(self._shortfall(tuning))
            self._done = tuning.rounds / (tuning.rounds + 1)
            if not tuning.is_tuned:
                self._tune(tuning)
                save()
            self._try(tuning)
            save()
        return whole_controller(tuning.core, self.scaling)

    def _tune(self, tuning: Tuning) -> None:
        """Plants that it cannot stabilise would spoil the rest, so the trials get to judge them."""
        self._task = f"round {tuning.rounds + 1}"
        start = _enlarged(tuning.core, self._core_order(tuning.rounds))
        while True:
            search = partial(tune, tuning.plants, start, _OWN_DECAY)
            tuning.core = on_root_with_progress(self._comm, search, self._report)
            kept = on_root(self._comm, lambda: _within_reach(tuning.plants, tuning.core))
            if len(kept) in (0, len(tuning.plants)):
                break
            tuning.plants = [tuning.plants[index] for index in kept]
        tuning.is_tuned = True

    def _try(self, tuning: Tuning) -> None:
        """Simulates the corners, and if they hold, judges. Learns from what stalls."""
        self._task = f"round {tuning.rounds + 1}"
        phases = [(4 * tuning.rounds + count + 1) * _GOLDEN % 1 for count in range(4)]
        corners = self._envelope.corners(phases[0])
        # The highest Reynolds number fails first, which spares the other trials.
        batches = [
            ([trial for trial in corners if trial.reynolds == reynolds], _AT_CORNERS)
            for reynolds in sorted(set(self._envelope.reynolds), reverse=True)
        ]
        held = 0
        for trials, patience in (*batches, (self._judging(phases[1:]), Patience())):
            findings = self._simulate(tuning.core, trials, patience)
            failed = sorted((f for f in findings if not f.held), key=lambda f: -f.energy)
            held += len(findings) - len(failed)
            if failed:
                break
        if not failed and self._is_stable(tuning.core):
            tuning.periods = [finding.periods for finding in findings]
            tuning.rounds += 1
            return
        stalled = [finding for finding in failed if finding.mean.size]
        worst_of_each = {finding.trial.delay: finding for finding in reversed(stalled)}
        for finding in worst_of_each.values():
            tuning.plants += self._stalled_plants(finding, tuning.core)
        tuning.setbacks += 1
        # More trials that hold count first, and then less energy in the others.
        score = float(np.mean([min(f.energy, 1.0) for f in failed])) - held if failed else math.inf
        if score < tuning.score:
            tuning.setbacks *= score > tuning.score - _LEAST_PROGRESS
            tuning.best = tuning.core
            tuning.score = score
            tuning.worst = _in_words(failed[0])
        tuning.rounds += 1
        tuning.is_tuned = False

    def _judging(self, phases: Sequence[float]) -> list[Trial]:
        """The nominal point, and two more within the envelope."""
        delay = self._envelope.delay
        gains = ((1 + end) / 2 for end in self._envelope.gain)
        errors = zip(phases, (0.0, delay / 3, 2 * delay / 3), (1.0, *gains), strict=True)
        return [Trial(self._reynolds, *each) for each in errors]

    def _simulate(
        self, core: StateSpace, trials: Sequence[Trial], patience: Patience
    ) -> list[Finding]:
        law = Schedule.fixed(self._comm.bcast(whole_controller(core, self.scaling)))
        findings: list[Finding] = []
        for reynolds in sorted({trial.reynolds for trial in trials}):
            point = self._point_at(reynolds)
            here = [trial for trial in trials if trial.reynolds == reynolds]
            chain = self._chain.at_step(point.flow.dt)
            raw = point.flow.steady_y
            findings += run_trials(point, law, chain, here, raw, patience, self._report)
        return findings

    def _stalled_plants(self, finding: Finding, core: StateSpace) -> list[SmallPlant]:
        """The model about its mean flow: as it stalled, and at the envelope's two extremes."""
        trial = finding.trial
        linear = self._point_at(trial.reynolds).flow.linear
        design, order = balanced_about(linear, finding.mean, self._options, self._report)
        share = describing_gain(finding.saturated)

        def plants() -> list[SmallPlant]:
            model = design.small_plant(self.scaling, order)

            def as_stalled(factor: complex) -> SmallPlant:
                return self._erring(
                    with_receptivity(model, factor), share * trial.gain, trial.delay
                )

            frequency = finding.frequency / self.scaling.omega
            factor = frequency and measured_receptivity(as_stalled, core, frequency)
            model = with_receptivity(model, factor or 1.0)
            own = as_stalled(1.0)
            extremes = set(zip(self._envelope.gain, (0.0, self._envelope.delay), strict=True))
            others = sorted(extremes - {(trial.gain, trial.delay)})
            neutral = raised(own, neutral_growth(own, core) + _SPARE_GROWTH)
            return [neutral, *(self._erring(model, share * gain, delay) for gain, delay in others)]

        return on_root(self._comm, plants)

    def _shortfall(self, tuning: Tuning) -> str:
        text = f"No fixed controller was found for this envelope by round {tuning.rounds}."
        schedule = 'control.feedback = "output" designs a gain schedule, which bears more.'
        if tuning.best is None:
            return f"{text} None was stable by itself. {schedule}"
        text += f" {tuning.worst}"
        if narrower := self._narrower(tuning.best):
            return f"{text} It did hold for {narrower}. Set that. Or else {schedule}"
        return (
            f"{text} It does not hold at the nominal point either. Raise control.limit, lower "
            f"control.input_weight or control.sensor_weight, or add a sensor. Or else {schedule}"
        )

    def _narrower(self, core: StateSpace) -> Envelope | None:
        """Of the boxes between the nominal point and the ends, one with most corners that hold."""
        self._task = "looking for a narrower envelope"
        whole = self._envelope
        nominal = Trial(self._reynolds, _GOLDEN)
        if not self._simulate(core, [nominal], _AT_CORNERS)[0].held:
            return None

        def ranges(ends: tuple[float, float], middle: float) -> list[tuple[float, float]]:
            return sorted(set(product((ends[0], middle), (middle, ends[1]))))

        sides = ranges(whole.reynolds, self._reynolds), sorted({0.0, whole.delay})
        boxes = [Envelope(*each) for each in product(*sides, ranges(whole.gain, 1.0))]
        corners = dict.fromkeys(trial for box in boxes for trial in box.corners(_GOLDEN))
        findings = self._simulate(core, [c for c in corners if c != nominal], _AT_CORNERS)
        held = {nominal, *(finding.trial for finding in findings if finding.held)}
        holding = [box for box in boxes if box != whole and held >= set(box.corners(_GOLDEN))]
        return max(holding, key=_width, default=None)

    def _is_stable(self, core: StateSpace) -> bool:
        return self._comm.bcast(bool(core.poles.real.max() < 0))

    def _core_order(self, rounds: int) -> int:
        options = self._options
        if options.order:
            return options.order - self._washouts
        grown = min(_FIRST_ORDER + rounds // 2 * 2, _HIGHEST_ORDER)
        return min(grown, options.max_order - self._washouts)

    def _erring(self, model: SmallPlant, gain: Array | float, delay: float) -> SmallPlant:
        whole = self._chain.effective_delay + delay
        return with_errors(model, gain, self.scaling.omega * whole)

    def _report(self, _: float, detail: str) -> None:
        self._progress(self._done, f"{self._task}: {detail}")


def _within_reach(plants: Sequence[SmallPlant], core: StateSpace) -> list[int]:
    """All but those that the core leaves at least half as unstable as the worst."""
    growths = np.array([plant.growth(core) for plant in plants])
    return np.flatnonzero(growths < max(growths.max() / 2, 0.0)).tolist()


def _width(box: Envelope) -> tuple[int, float]:
    return len(box.corners(0.0)), np.ptp(box.reynolds) / box.reynolds[0] + np.ptp(box.gain)


def _in_words(worst: Finding) -> str:
    if worst.outcome == "blew up":
        ending = "the simulation blew up; try a smaller simulation.dt"
    else:
        ending = f"{worst.energy:.2g} of the shedding's energy was left"
    return f"The best was held back at {worst.trial}, where {ending}."


def _enlarged(core: StateSpace, order: int) -> StateSpace:
    """With further states near the shedding's frequency, which read but do not act yet."""
    count = order - core.order
    if count <= 0:
        return core
    turning = np.eye(count, k=1) - np.eye(count, k=-1)
    A = scipy.linalg.block_diag(core.A, turning - 0.3 * np.eye(count))
    reading = np.random.default_rng(order).standard_normal((count, core.B.shape[1]))
    B = np.vstack([core.B, 0.3 * core.B.std() * reading])
    return replace(core, A=A, B=B, C=np.pad(core.C, ((0, 0), (0, count))))
