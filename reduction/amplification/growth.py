"""The optimal transient growth: the largest ratio of the energy at a time to that at the start."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.system import System, state_norm
from stillwake.reduction.amplification.energy import Energy, Region, energy_in
from stillwake.reduction.amplification.exponential import ROUNDING, UNDERFLOW, Exponential
from stillwake.reduction.amplification.optimum import (
    Optimum,
    Subspace,
    check_tolerance,
    checked_values,
    in_columns,
)

TOLERANCE = 1e-3
# Of the tolerance. The error is that of the Krylov space before the last, so this is ample.
_MOTION_ACCURACY = 0.1
# Times share a factorisation if they lie within this ratio. Each holds 30 fields at most.
_WINDOW_RATIO = 4.0
_WINDOW_TIMES = 40
# A better optimum outside the space would bring each probe its energy, times the square of a
# normal number. The mean of six such squares is below 0.05 once in 2,000 times.
_PROBES = 6
_MISSED_SHARE = 0.05
# Enough for a size.
_ROUGH = 0.05


@dataclass(frozen=True, eq=False)
class Growth:
    """The initial fields whose energy grows most.

    Attributes:
        times: As they were given.
        gains: The largest ratio of energies at each.
        residuals: Of each optimum. The relative error of a gain is at most about as large.
        initial: This rank's rows of v(0), with a column for each time.
        final: The same of v(t), which is whole even if only a region was measured.
    """

    times: Array
    gains: Array
    residuals: Array
    initial: Array
    final: Array


def transient_growth(
    system: System,
    times: ArrayLike,
    *,
    forcing: Region = None,
    response: Region = None,
    tolerance: float = TOLERANCE,
    progress: Progress = silent,
) -> Growth:
    """Find the largest ‖v(t)‖²/‖v(0)‖² of M v' = A v + G p, Gᵀv = 0, where ‖v‖² = vᵀM v.

    Args:
        system: An open or a closed loop, stable or not. Its B and C play no part.
        times: One time t, or several. They share most of the work.
        forcing: Where the motion starts, in the form that `resolvent` takes. v(0) is then what an
            impulse f in that region leaves, and ‖f‖ stands for ‖v(0)‖.
        response: Where v(t) is measured, in the same form.
        tolerance: Of the relative residual of each optimum, from the full system's motion and
            its adjoint's.
        progress: Is told the share of the work that is done, and a few words on it.

    Returns:
        The `gains` and `residuals` on every rank, and the optimal `initial` and `final` fields.

    Raises:
        ComputationError: If the energy overflows, or a gain misses the tolerance.
    """
    listed = checked_values(times, "times")
    check_tolerance(tolerance)
    energies = energy_in(system, forcing, "forcing"), energy_in(system, response, "response")
    optima = transient_optima(system, np.unique(listed).tolist(), *energies, tolerance, progress)
    return Growth(listed, *in_columns(optima, listed))


def transient_optima(
    system: System,
    times: Sequence[float],
    forcing: Energy,
    response: Energy,
    tolerance: float,
    progress: Progress,
) -> Generator[Optimum]:
    """One for each of these distinct times, the latest first. Its source is v(0).

    Neighbouring times have like optima, so one takes over the space of the one before. That space
    may lack another kind of optimum altogether, as of another symmetry. It is given up unless
    white noise outside it brings little energy.
    """
    done = 0
    with closing(_Motions(system, forcing, response, _MOTION_ACCURACY * tolerance)) as motions:
        for window in _windows(times):
            motions.prepare(window[0])
            noise = forcing.white_noise(_PROBES, 1)
            probes = motions.roughly(forcing.apply(noise), window[1:])
            space = None
            for index, time in enumerate(window):
                motions.report = partial(progress, done / len(times), f"time {time:.4g}")
                if not space or space.share_missed(time, noise, probes.pop(time)) > _MISSED_SHARE:
                    space = Subspace(motions, window[index:], forcing, response)
                found = space.optimum(time, tolerance)
                initial = system.mass.solve(forcing.apply(found.source[:, None]))
                done += 1
                yield found._replace(source=initial[:, 0])


def growth_bound(system: System, times: Sequence[float]) -> tuple[float, float]:
    """A time, and a growth that some field reaches then: two sweeps of the power method."""
    energy = energy_in(system)
    with closing(_Motions(system, energy, energy, _ROUGH)) as motions:
        motions.prepare(max(times))
        best = len(times) // 2
        final = energy.white_noise(1, 0)
        gain = 0.0
        for _ in range(2):
            initial = motions.adjoint(energy.apply(final), times[best])
            if not (start := energy.of(initial)[0]):
                break
            finals = motions.forward(energy.apply(initial / np.sqrt(start)), times)
            gains = energy.of(finals)
            best = int(gains.argmax())
            gain = float(gains[best])
            final = finals[:, [best]]
    return times[best], gain


class _Motions:
    """The adjoint has Krylov spaces of its own, so a residual shows the errors of both."""

    symbol = "t"

    def __init__(self, system: System, forcing: Energy, response: Energy, accuracy: float) -> None:
        self._system = system
        self._direct = Exponential(system, response)
        self._dual = Exponential(system.dual, forcing)
        self._accuracy = accuracy
        self.report: Callable[[], None] = lambda: None

    def prepare(self, latest: float) -> None:
        self._direct.prepare(latest)
        self._dual.prepare(latest)

    def forward(self, load: Array, values: Sequence[float]) -> Array:
        return self._direct(load, values, self._accuracy)

    def adjoint(self, load: Array, value: float) -> Array:
        self.report()
        return self._dual(load, [value], self._accuracy)

    def roughly(self, loads: Array, times: Sequence[float]) -> dict[float, Array]:
        """The responses to several loads, by their time."""
        if not times:
            return {}
        each = [self._direct(load[:, None], times, _ROUGH) for load in loads.T]
        return {t: np.column_stack([X[:, i] for X in each]) for i, t in enumerate(times)}

    def floor(self, response: Array) -> float:
        error = max(ROUNDING * state_norm(self._system, response), UNDERFLOW)
        return (error / self._accuracy) ** 2

    def close(self) -> None:
        self._direct.close()
        self._dual.close()


def _windows(times: Sequence[float]) -> Iterator[list[float]]:
    waiting = sorted(times, reverse=True)
    while waiting:
        window = [t for t in waiting[:_WINDOW_TIMES] if _WINDOW_RATIO * t >= waiting[0]]
        waiting = waiting[len(window) :]
        yield window
