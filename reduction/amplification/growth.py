"""The optimal transient growth: the largest ratio of the energy at a time to that at the start."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.eigen.basics import DENSE_SIZE
from stillwake.core.reprs import fields_repr
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.system import System, state_norm, with_solver_threads
from stillwake.reduction.amplification.dense import DenseExponential
from stillwake.reduction.amplification.energy import Energy, Region, energy_in
from stillwake.reduction.amplification.exponential import (
    ROUNDING,
    UNDERFLOW,
    Exponential,
    lasting_rate,
)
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
        residuals: Of each optimum. A gain lies within this share of a squared singular value of
            the motion. That this is the largest one rests on the search's random start.
        initial: This rank's rows of v(0), with a column for each time.
        final: The same of v(t), which is whole even if only a region was measured.
    """

    times: Array
    gains: Array
    residuals: Array
    initial: Array
    final: Array

    __repr__ = fields_repr


@with_solver_threads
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
        ComputationError: If the energy overflows, a gain misses the tolerance, or a mode that
            lasts turns too often to be followed.

    Example:
        >>> A = np.array([[-0.01, 0.0], [1.0, -0.02]])
        >>> lift_up = sw.load_system({"A": A, "B": np.ones((2, 1)), "C": np.ones((1, 2))})
        >>> sw.transient_growth(lift_up, [0, 70, 500]).gains.round(1).tolist()
        [1.0, 625.2, 0.4]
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
            motions.prepare(window)
            noise = forcing.white_noise(_PROBES, 1)
            probes = motions.roughly(forcing.apply(noise), window[1:])
            space = None
            for index, time in enumerate(window):
                motions.report = partial(progress, done / len(times), f"time {time:.4g}")
                if not space or space.share_missed(time, noise, probes.pop(time)) > _MISSED_SHARE:
                    space = Subspace(window[index:], forcing, response, "t", motions.floor)
                found = motions.optimum(space, time, tolerance)
                initial = system.mass.solve(forcing.apply(found.source[:, None]))
                done += 1
                yield found._replace(source=initial[:, 0])


def growth_bound(system: System, times: Sequence[float]) -> tuple[float, float]:
    """A time, and a growth that some field reaches then: two sweeps of the power method."""
    energy = energy_in(system)
    with closing(_Motions(system, energy, energy, _ROUGH)) as motions:
        # A mode that is overlooked leaves it a lower bound.
        motions.prepare(times, seeks_fast_modes=False)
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
    """The adjoint is computed on its own, so a residual shows the errors of both."""

    _direct: Exponential | DenseExponential
    _dual: Exponential | DenseExponential

    def __init__(self, system: System, forcing: Energy, response: Energy, accuracy: float) -> None:
        self._system = system
        self._krylov = [Exponential(system, response), Exponential(system.dual, forcing)]
        is_small = system.velocity.size <= DENSE_SIZE
        self._dense = [DenseExponential(each) for each in (system, system.dual) if is_small]
        self._accuracy = accuracy
        self.report: Callable[[], None] = lambda: None

    def prepare(self, times: Sequence[float], seeks_fast_modes: bool = True) -> None:
        if self._dense and self._dense[0].serves(max(times), self._accuracy):
            self._direct, self._dual = self._dense
            for dense in self._dense:
                dense.prepare(times)
            return
        self._direct, self._dual = self._krylov
        lasting = lasting_rate(self._system, times) if seeks_fast_modes else 0.0
        for krylov in self._krylov:
            krylov.prepare(max(times), lasting)

    def forward(self, load: Array, values: Sequence[float]) -> Array:
        return self._direct(load, values, self._accuracy)

    def adjoint(self, load: Array, value: float) -> Array:
        self.report()
        return self._dual(load, [value], self._accuracy)

    def optimum(self, space: Subspace, time: float, tolerance: float) -> Optimum:
        search = space.optimum(time, tolerance)
        load, is_adjoint = next(search)
        while True:
            X = self.adjoint(load, time) if is_adjoint else self.forward(load, space.open_values)
            try:
                load, is_adjoint = search.send(X)
            except StopIteration as end:
                return end.value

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
        for krylov in self._krylov:
            krylov.close()


def _windows(times: Sequence[float]) -> Iterator[list[float]]:
    waiting = sorted(times, reverse=True)
    while waiting:
        window = [t for t in waiting[:_WINDOW_TIMES] if _WINDOW_RATIO * t >= waiting[0]]
        waiting = waiting[len(window) :]
        yield window
