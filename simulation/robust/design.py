"""Tunes one stable, time-invariant controller that stabilises the shedding over an envelope.

The controller is tuned on linearisations about the base flow and the mean flow, and simulated.
Where a trial stalls, the linearisation about that mean flow joins the others, and the next round
begins. Once the nominal point holds, the same is done with the envelope's errors, at its corners.
A controller that holds at all of them is judged at phases and points that no round has used,
and last by its loop with the full linear system.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import replace
from itertools import product

import numpy as np
import scipy.linalg

from stillwake.control.controller import Controller
from stillwake.control.schedule import Schedule
from stillwake.control.signals import SignalChain
from stillwake.control.synthesis.fixed_order import SmallPlant, best_of, tune
from stillwake.control.synthesis.lqg import DesignOptions
from stillwake.control.synthesis.stability import check_controller
from stillwake.core.eigen.spectrum import Spectrum
from stillwake.core.runtime.parallel import Array, on_root, on_root_with_progress
from stillwake.core.runtime.progress import Progress, silent
from stillwake.reduction.statespace import StateSpace
from stillwake.simulation.plants import measured_plant
from stillwake.simulation.robust.envelope import Envelope, Trial
from stillwake.simulation.robust.models import (
    balanced_about,
    describing_gain,
    finer_model,
    measured_receptivity,
    neutral_growth,
    raised,
    shedding_growth,
    whole_controller,
    with_errors,
    with_receptivity,
    with_washout,
)
from stillwake.simulation.robust.points import OperatingPoint
from stillwake.simulation.robust.trials import Finding, Patience, run_trials
from stillwake.simulation.robust.tuning import Tuning

# States beside the washout: as a rule, and after so many rounds in a row without progress.
_USUAL_ORDER, _HIGHEST_ORDER, _SETBACKS_TO_GROW = 12, 14, 2
# The first search has so many starts. All but one are off by this share of B's and C's entries.
_STARTS, _SCATTER = 3, 0.3
# The controller's own poles decay at least at this share of the shedding's frequency.
_OWN_DECAY = 0.01
# The weight on the controller's own gain. Each round that overloads the body doubles it.
_GAIN_WEIGHT = 0.05
# Linear models hardly mind a high gain at these multiples of the shedding's frequency. But full
# shedding has such harmonics, and they would take up most of the input.
_HARMONICS = (2, 3)
# At a mean flow the input may saturate, which leaves such a share of the loop's gain.
_SATURATED_GAIN = 0.3
# In shares of the frequency: the growth that a mean flow's model is taken to lack, and what is
# added to that which a stalled flow shows, so that the next round passes it with some speed.
_LACKING_GROWTH, _SPARE_GROWTH = 0.04, 0.015
# A corner is followed until the flow is linear. It needs a verification's patience: a slow start
# that passed for a stall would add a model which no flow has.
_AT_CORNERS = Patience(goal=1e-3, most_periods=150)
# Steps of the golden ratio never repeat a phase, nor come near its mirror image soon.
_GOLDEN = (math.sqrt(5) - 1) / 2


class RobustDesigner:
    """`open_point` gives the operating point at a Reynolds number. The `seed` sets the starts of
    the search and the phases of the trials. Close it, to free the points.
    """

    def __init__(
        self,
        nominal: OperatingPoint,
        open_point: Callable[[float], AbstractContextManager[OperatingPoint]],
        envelope: Envelope,
        chain: SignalChain,
        options: DesignOptions,
        seed: int = 0,
        progress: Progress = silent,
    ) -> None:
        self._nominal = nominal
        self._open_point = open_point
        self._envelope = envelope
        self._chain = chain
        self._options = options
        self._seed = seed
        self._progress = progress
        self._reynolds = nominal.flow.linear.steady.reynolds
        self._comm = nominal.flow.comm
        self._washouts = min(len(nominal.flow.u), len(nominal.flow.y))
        self._others: dict[float, OperatingPoint] = {}
        self._stack = ExitStack()
        self._models: dict[float, list[SmallPlant]] = {}
        self._task = "models"
        self._done = 0.0
        self._scaling = options.scaling(2 * math.pi / nominal.period)

    def begin(self, earlier: Tuning | None = None) -> Tuning:
        """At the nominal point, or else with a trial of the best core of an `earlier` design."""
        if earlier is None or earlier.best is None:
            return Tuning(self._plants(0.0, []), self._first_core(), share=0.0)
        plants = self._plants(1.0, earlier.stalls)
        return Tuning(plants, earlier.best, is_tuned=True, overloads=earlier.overloads)

    def complete(
        self, tuning: Tuning, save: Callable[[], None]
    ) -> tuple[Controller, Spectrum] | None:
        """With its stable loop's spectrum. If it falls short, the `tuning` tells how far it got."""
        plant = measured_plant(self._nominal.flow.linear, self._chain.delay)
        while self._pass_trials(tuning, save):
            self.close()
            self._task = "the full linear loop"
            controller = self._comm.bcast(whole_controller(tuning.core, self._scaling))
            closed_loop = check_controller(plant, controller, self._report)
            if closed_loop.stable:
                return controller, closed_loop
            self._learn_from_loop(tuning, closed_loop)
            save()
        return None

    def close(self) -> None:
        self._others.clear()
        self._stack.close()

    def _pass_trials(self, tuning: Tuning, save: Callable[[], None]) -> bool:
        """Goes through rounds until the judging trials hold, or no share is left to try."""
        while not tuning.periods:
            if tuning.is_stuck:
                tuning.failed = tuning.share
                save()
            if tuning.share in (tuning.held, tuning.failed) and not self._move_on(tuning):
                return False
            self._done = tuning.rounds / (tuning.rounds + 2)
            self._task = f"round {tuning.rounds + 1}, {_share_text(tuning.share)}"
            if not tuning.is_tuned:
                self._tune(tuning)
                save()
            self._try(tuning)
            save()
        return True

    def _move_on(self, tuning: Tuning) -> bool:
        """To the next share of the envelope, if there is one."""
        if (share := tuning.next_share) is None:
            return False
        self.close()
        core = tuning.best if share and tuning.best else self._first_core()
        tuning.take_on(share, self._plants(share, tuning.stalls), core)
        return True

    def _envelope_at(self, share: float) -> Envelope:
        return self._envelope.narrowed(self._reynolds, share)

    def _point_at(self, reynolds: float) -> OperatingPoint:
        if reynolds == self._reynolds:
            return self._nominal
        if reynolds not in self._others:
            self._others[reynolds] = self._stack.enter_context(self._open_point(reynolds))
        return self._others[reynolds]

    def _first_core(self) -> StateSpace:
        """The flow halfway to the mean is no state that the wake passes, but its LQG serves."""
        linear, halfway = self._nominal.flow.linear, self._nominal.mean.w / 2
        design, order = balanced_about(linear, halfway, self._options, self._report)
        first = design.truncated(min(self._core_order(0), order))
        return self._comm.bcast(self._scaling.scaled(first))

    def _models_at(self, reynolds: float) -> list[SmallPlant]:
        """About the base flow and about the mean flow."""
        if reynolds not in self._models:
            point = self._point_at(reynolds)
            self._task = f"the models at Re {reynolds:.4g}"
            models = []
            for w in (0 * point.mean.w, point.mean.w):
                design, order = balanced_about(point.flow.linear, w, self._options, self._report)
                models.append(design.small_plant(self._scaling, order))
            self._models[reynolds] = models
        return self._models[reynolds]

    def _plants(self, share: float, stalls: Sequence[SmallPlant]) -> list[SmallPlant]:
        """With this share of the envelope's errors."""
        envelope = self._envelope_at(share)
        low, high = envelope.gain
        delays = sorted({0.0, envelope.delay})
        plants = []
        for reynolds in sorted(set(envelope.reynolds)):
            base, mean = self._models_at(reynolds)
            copies = [(base, gain) for gain in sorted({low, high})]
            copies += [(mean, _SATURATED_GAIN), (raised(mean, _LACKING_GROWTH), low)]
            plants += [self._erring(*copy, delay) for copy, delay in product(copies, delays)]
        # By Landau's equation, a higher Re adds the same growth at every amplitude.
        highest = self._models_at(envelope.reynolds[1])[0]
        nominal = self._models_at(self._reynolds)[0]
        growth = max(shedding_growth(highest) - shedding_growth(nominal), 0.0)
        for stall, delay in product(stalls, delays):
            plants.append(with_errors(raised(stall, growth), low, self._scaling.omega * delay))
        return self._comm.bcast(plants)

    def _tune(self, tuning: Tuning) -> None:
        """Plants that it cannot stabilise would spoil the rest, so the trials get to judge them."""
        generator = np.random.default_rng([self._seed, tuning.rounds])
        start = _enlarged(tuning.core, self._core_order(tuning.setbacks), generator)
        others = 0 if tuning.rounds else _STARTS - 1
        starts = [start, *(_scattered(start, generator) for _ in range(others))]

        def search(progress: Progress) -> StateSpace:
            weights = _GAIN_WEIGHT * 2**tuning.overloads, _HARMONICS
            cores = [tune(tuning.plants, each, _OWN_DECAY, progress, *weights) for each in starts]
            return best_of(tuning.plants, cores)

        while True:
            tuning.core = on_root_with_progress(self._comm, search, self._report)
            kept = on_root(self._comm, lambda: _within_reach(tuning.plants, tuning.core))
            if len(kept) in (0, len(tuning.plants)):
                break
            tuning.plants = [tuning.plants[index] for index in kept]
        tuning.is_tuned = True

    def _try(self, tuning: Tuning) -> None:
        """Simulates the corners, and if the whole envelope's hold, judges."""
        envelope = self._envelope_at(tuning.share)
        is_whole = envelope == self._envelope
        first = np.random.default_rng(self._seed).random() + 4 * tuning.rounds * _GOLDEN
        corner_phase, *phases = ((first + count * _GOLDEN) % 1 for count in range(4))
        corners = envelope.corners(corner_phase)
        # The highest Reynolds number fails first, which spares the other trials.
        batches = [
            ([trial for trial in corners if trial.reynolds == reynolds], _AT_CORNERS)
            for reynolds in sorted(set(envelope.reynolds), reverse=True)
        ]
        if is_whole:
            batches.append((self._judging(phases), Patience()))
        findings = self._simulate(tuning.core, batches)
        tuning.rounds += 1
        tuning.tries += 1
        if not findings[-1].held:
            self._learn(tuning, findings[-1], len(findings) - 1)
        elif not self._is_stable(tuning.core):
            tuning.note_failure(0.0, "The best controller was not stable by itself.")
        elif is_whole:
            tuning.periods = [finding.periods for finding in findings[-len(phases) :]]
            tuning.load_ratio = max(finding.load_ratio for finding in findings) or None
        else:
            tuning.held, tuning.best = tuning.share, tuning.core
            tuning.tries = tuning.setbacks = 0

    def _learn(self, tuning: Tuning, failed: Finding, held: int) -> None:
        """A stall adds models, and an overload more weight on the controller's gain."""
        is_overloaded = failed.outcome == "overloaded"
        if is_overloaded:
            tuning.overloads += 1
        elif failed.mean.size:
            plants = self._stalled_plants(failed, tuning.core, self._envelope_at(tuning.share))
            tuning.plants += plants
            if not tuning.share:
                tuning.stalls += plants
        # More trials that hold count first, and then less energy in the one that fails.
        left = 1.0 if is_overloaded else min(failed.energy, 1.0)
        tuning.note_failure(left - held, _in_words(failed), is_overloaded)

    def _learn_from_loop(self, tuning: Tuning, closed_loop: Spectrum) -> None:
        """The small models missed a growing mode, or the hold's delay hid it from the trials."""
        linear = self._nominal.flow.linear
        model = finer_model(linear, self._options, self._scaling, self._report)
        unsampled = with_errors(model, 1.0, self._scaling.omega * self._chain.delay)
        tuning.plants.append(self._comm.bcast(with_washout(unsampled)))
        tuning.periods = []
        rightmost = closed_loop.eigenvalues[0]
        tuning.note_failure(0.0, f"The best left {rightmost:.4g} unstable in the full linear loop.")

    def _judging(self, phases: Sequence[float]) -> list[Trial]:
        """The nominal point, and two more within the envelope."""
        delay = self._envelope.delay
        gains = ((1 + end) / 2 for end in self._envelope.gain)
        errors = zip(phases, (0.0, delay / 3, 2 * delay / 3), (1.0, *gains), strict=True)
        return [Trial(self._reynolds, *each) for each in errors]

    def _simulate(
        self, core: StateSpace, batches: Sequence[tuple[Sequence[Trial], Patience]]
    ) -> list[Finding]:
        """Up to the first trial that fails. Those of a batch have one Reynolds number."""
        law = Schedule.fixed(self._comm.bcast(whole_controller(core, self._scaling)))
        findings = []
        for trials, patience in batches:
            point = self._point_at(trials[0].reynolds)
            chain = self._chain.at_step(point.flow.dt)
            bounded = replace(patience, load_ratio=self._envelope.load_ratio)
            with closing(run_trials(point, law, chain, trials, None, bounded, self._report)) as run:
                for finding in run:
                    findings.append(finding)
                    if not finding.held:
                        return findings
        return findings

    def _stalled_plants(
        self, finding: Finding, core: StateSpace, envelope: Envelope
    ) -> list[SmallPlant]:
        """The model about its mean flow: as it stalled, and at the envelope's two extremes."""
        trial = finding.trial
        linear = self._point_at(trial.reynolds).flow.linear
        design, order = balanced_about(linear, finding.mean, self._options, self._report)
        share = describing_gain(finding.saturated)

        def plants() -> list[SmallPlant]:
            model = design.small_plant(self._scaling, order)

            def as_stalled(factor: complex) -> SmallPlant:
                return self._erring(
                    with_receptivity(model, factor), share * trial.gain, trial.delay
                )

            frequency = finding.frequency / self._scaling.omega
            factor = frequency and measured_receptivity(as_stalled, core, frequency)
            model = with_receptivity(model, factor or 1.0)
            own = as_stalled(1.0)
            extremes = set(zip(envelope.gain, (0.0, envelope.delay), strict=True))
            others = sorted(extremes - {(trial.gain, trial.delay)})
            neutral = raised(own, neutral_growth(own, core) + _SPARE_GROWTH)
            return [neutral, *(self._erring(model, share * gain, delay) for gain, delay in others)]

        return on_root(self._comm, plants)

    def _is_stable(self, core: StateSpace) -> bool:
        return self._comm.bcast(bool(core.poles.real.max() < 0))

    def _core_order(self, setbacks: int) -> int:
        options = self._options
        if options.order:
            return options.order - self._washouts
        wanted = _HIGHEST_ORDER if setbacks >= _SETBACKS_TO_GROW else _USUAL_ORDER
        return min(wanted, options.max_order - self._washouts)

    def _erring(self, model: SmallPlant, gain: Array | float, delay: float) -> SmallPlant:
        whole = self._chain.effective_delay + delay
        return with_washout(with_errors(model, gain, self._scaling.omega * whole))

    def _report(self, _: float, detail: str) -> None:
        self._progress(self._done, f"{self._task}: {detail}")


def _within_reach(plants: Sequence[SmallPlant], core: StateSpace) -> list[int]:
    """All but those that the core leaves at least half as unstable as the worst."""
    growths = np.array([plant.growth(core) for plant in plants])
    return np.flatnonzero(growths < max(growths.max() / 2, 0.0)).tolist()


def _share_text(share: float) -> str:
    return {0.0: "nominal point", 1.0: "whole envelope"}.get(share, f"{share:.0%} of the envelope")


def _in_words(worst: Finding) -> str:
    if worst.outcome == "blew up":
        ending = (
            "the simulation blew up; soften the start by a longer control.ramp or a lower "
            "control.limit, or try a smaller simulation.dt"
        )
    elif worst.outcome == "overloaded":
        ending = f"the load rose to {worst.load_ratio:.3g} times the free shedding's peak"
    else:
        ending = f"{worst.energy:.2g} of the shedding's energy was left"
    return f"The best was held back at {worst.trial}, where {ending}."


def _scattered(core: StateSpace, generator: np.random.Generator) -> StateSpace:
    B, C = (X + _SCATTER * X.std() * generator.standard_normal(X.shape) for X in (core.B, core.C))
    return replace(core, B=B, C=C)


def _enlarged(core: StateSpace, order: int, generator: np.random.Generator) -> StateSpace:
    """With further states near the shedding's frequency, which read but do not act yet."""
    count = order - core.order
    if count <= 0:
        return core
    turning = np.eye(count, k=1) - np.eye(count, k=-1)
    A = scipy.linalg.block_diag(core.A, turning - 0.3 * np.eye(count))
    reading = generator.standard_normal((count, core.B.shape[1]))
    B = np.vstack([core.B, 0.3 * core.B.std() * reading])
    return replace(core, A=A, B=B, C=np.pad(core.C, ((0, 0), (0, count))))
