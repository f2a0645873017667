"""How a flow answers forcing in open loop: whether it locks on, and when that is known.

It is judged by the history alone: the input, the energy, and the projection on the leading mode.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.interpolate import CubicSpline

from stillwake.core.runtime.parallel import Array
from stillwake.simulation.averaging import hann_weights, main_frequency
from stillwake.simulation.history import History
from stillwake.simulation.time_scales import MOST_PERIODS, TimeScales

# In periods of the leading mode: the shortest span that is judged, and the time between looks.
_SPAN, _BETWEEN_LOOKS = 8, 2
# A signal is periodic only if so many cycles show it.
_FEWEST_CYCLES = 3
# A locked wake repeats itself after so many periods of the forcing.
_MULTIPLES = 1, 2, 3
# The wake's frequency over the forcing's, where the lock-in is wide and can take long.
_RESONANCES = np.array([1 / 3, 1 / 2, 1, 2, 3])
# Of a signal's rms: what may differ from cycle to cycle. Over the shortest span, that is a detuning
# of 0.07%. The input gets more, since the edges of a pulse jump from step to step.
_ALIKE, _ALIKE_INPUT = 0.01, 0.3
# Of the free flow's amplitude. A smaller response is measured against this, so that it may die out.
_FAINT = 0.1
# Of the largest input: what one that counts as constant may vary by.
_CONSTANT = 1e-3
# With fewer in a period of the forcing, BDF2 errs by over 1% in its frequency.
_FEWEST_STEPS = 36


@dataclass(frozen=True)
class Response:
    """Means are taken over the last `span` of time. The frequencies are angular, or None."""

    kind: Literal["locked on", "not locked on", "steady", "unsettled"]
    span: float
    forcing_frequency: float | None = None
    wake_frequency: float | None = None


class ForcedFlow:
    """The `history` of a flow that is forced from the step `switch`, and fully after a `wait`."""

    def __init__(self, history: History, switch: int, wait: float, scales: TimeScales) -> None:
        self._history = history
        self._scales = scales
        self._switch = switch
        self._steps = len(history) - 1 - switch - scales.steps(wait)
        # The first third is left to the transient.
        self._third = max(self._steps, 0) * scales.dt / 3

    def ending(self) -> Literal["settled", "time"] | None:
        scales = self._scales
        if self._steps <= 0 or self._steps % scales.steps(_BETWEEN_LOOKS * scales.period):
            return None
        if self.response().kind != "unsettled":
            return "settled"
        return "time" if 3 * self._third > MOST_PERIODS * scales.period else None

    def response(self) -> Response:
        span = 2 * self._third
        u = self._last(self._history.u, span)
        forcing = found = None
        if np.ptp(u, axis=0).max() <= _CONSTANT * np.abs(self._history.u).max():
            found = self._steady() or self._unlocked(None)
        elif forcing := self._forcing_frequency(u):
            found = self._locked(forcing) or self._unlocked(forcing)
        phase = self._last(self._history["phase"], span)
        return found or Response("unsettled", span, forcing, _frequency(phase, self._scales.dt))

    def figures(self, time_unit: float) -> tuple[dict[str, Any], list[str]]:
        """Those of the summary, and its warnings. `time_unit` is the Strouhal number's D/U."""
        response = self.response()
        figures: dict[str, Any] = {"verdict": "forced", "response": response.kind}
        for name, omega in (
            ("strouhal_forcing", response.forcing_frequency),
            ("strouhal_controlled", response.wake_frequency),
        ):
            figures[name] = omega and omega * time_unit / (2 * math.pi)
        drag, lift = (self._last(self._history[name], response.span) for name in ("drag", "lift"))
        if response.span >= self._scales.period and not math.isnan(drag[-1]):
            figures["mean_drag_controlled"] = _mean(drag)
            figures["rms_lift_controlled"] = _rms(lift - _mean(lift))
        turn = (response.forcing_frequency or 0.0) * self._scales.dt
        if turn * _FEWEST_STEPS <= 2 * math.pi:
            return figures, []
        return figures, [
            f"A period of the forcing takes only {2 * math.pi / turn:.3g} time steps, so the "
            f"response is inaccurate. Set simulation.dt to give it {_FEWEST_STEPS} or more."
        ]

    def _forcing_frequency(self, u: Array) -> float | None:
        """That of the input's strongest line, if the input is periodic."""
        if (omega := _frequency(u, self._scales.dt)) is None:
            return None
        strongest = self._history.u[:, u.std(axis=0).argmax()]
        for period in (2 * math.pi * multiple / omega for multiple in _MULTIPLES):
            if _FEWEST_CYCLES * period <= 2 * self._third:
                cycles = self._cycles(strongest, period, 2 * self._third)
                if _aperiodic(cycles).std() < _ALIKE_INPUT * cycles.std():
                    return omega
        return None

    def _steady(self) -> Response | None:
        period = self._scales.period
        span = _SPAN * period
        if span > 2 * self._third or not self._energy_is_level(period, span):
            return None
        is_still = self._last(self._history["phase"], span).std() < _ALIKE * self._faint
        return Response("steady", span) if is_still else None

    def _locked(self, forcing: float) -> Response | None:
        for multiple in _MULTIPLES:
            period = 2 * math.pi * multiple / forcing
            span = period * max(math.ceil(_SPAN * self._scales.period / period), _FEWEST_CYCLES)
            if span > 2 * self._third or not self._energy_is_level(period, span):
                continue
            cycles = self._cycles(self._history["phase"], period, span)
            if _aperiodic(cycles).std() < _ALIKE * max(cycles.std(), self._faint):
                # Symmetric forcing can leave nothing of an antisymmetric mode.
                is_left = cycles.std() > _ALIKE * self._faint
                harmonic = np.abs(np.fft.rfft(cycles.mean(axis=0)))[1:].argmax() + 1
                wake = forcing * harmonic / multiple if is_left else forcing
                return Response("locked on", span, forcing, wake)
        return None

    def _unlocked(self, forcing: float | None) -> Response | None:
        """If an oscillation that the forcing does not explain has the same size in both thirds."""
        span = 2 * self._third
        if self._third < _SPAN * self._scales.period:
            return None
        # Constant forcing has any period, such as one step.
        period = 2 * math.pi / forcing if forcing else self._scales.dt
        cycles = self._cycles(self._history["phase"], period, span)
        own = _aperiodic(cycles)
        wake = _frequency(own, period / cycles.shape[1])
        if wake is None or own.std() < _ALIKE * max(cycles.std(), self._faint):
            return None
        # A wake that is still being drawn in does not slip past the forcing, cycle after cycle.
        slip = np.abs(wake - forcing * _RESONANCES).min() if forcing else wake
        if slip * span < 2 * math.pi * _FEWEST_CYCLES:
            return None
        energy = self._last(self._history["energy"], span)
        for values, measure in ((own, _rms), (energy, _mean)):
            before, now = map(measure, np.array_split(values, 2))
            if abs(now - before) > _ALIKE * now:
                return None
        return Response("not locked on", span, forcing, wake)

    @property
    def _faint(self) -> float:
        return _FAINT * np.abs(self._history["phase"][: self._switch + 1]).max()

    def _energy_is_level(self, period: float, span: float) -> bool:
        energy = self._history["energy"]
        means = self._cycles(energy, period, span).mean(axis=1)
        faint = _ALIKE * _FAINT**2 * energy[self._switch]
        return bool(np.ptp(means) <= _ALIKE * max(means.mean(), faint))

    def _last(self, values: Array, span: float) -> Array:
        return values[-self._scales.steps(span) - 1 :]

    def _cycles(self, values: Array, period: float, span: float) -> Array:
        """A row for each whole period in the span, at the same phases in all."""
        count, samples = int(span / period + 1e-6), self._scales.steps(period)
        t = self._last(self._history["t"], span)
        times = t[-1] - period / samples * np.arange(count * samples)[::-1]
        return CubicSpline(t, self._last(values, span))(times).reshape(count, samples)


def _aperiodic(cycles: Array) -> Array:
    """What is left of the signal without its phase average."""
    return (cycles - cycles.mean(axis=0)).ravel()


def _frequency(samples: Array, interval: float) -> float | None:
    turn = main_frequency(samples)
    return turn / interval if turn * len(samples) >= 2 * math.pi * _FEWEST_CYCLES else None


def _mean(values: Array) -> float:
    """The window keeps an unfinished cycle or beat out of it."""
    return float(hann_weights(len(values)) @ values)


def _rms(values: Array) -> float:
    return math.sqrt(_mean(values**2))
