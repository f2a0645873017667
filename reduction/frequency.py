"""Frequency responses of the full system, and the measured error of a reduced one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.blocks import inner
from stillwake.core.eigen.rates import Rates
from stillwake.core.reprs import fields_repr
from stillwake.core.response import HarmonicResponse
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array, ComplexArray
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.system import System, with_solver_threads
from stillwake.reduction.marginal import NO_GAPS, Gaps
from stillwake.reduction.statespace import StateSpace, moving_poles

_LOWEST, _HIGHEST = 1e-5, 1e5
_PER_DECADE = 40
# Beyond so many, a response only fades, or follows a power of ω.
_EVERY_DECADE = 16
ARRIVED = 1e-4
"""The relative residual of (iω − A) x = B below which a projection's changes measure its error."""
# The share of the measured error by which a direct solve may differ from the projection's.
_CONFIRMED = 1e-2
_FEW_UNKNOWNS = 1000


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """The two responses where the full system was solved.

    Attributes:
        frequencies: The angular frequencies ω, ascending.
        full: The full system's F(iω) as (frequency, output, input).
        reduced: The model's, in the same form.
        stand_in: The projection that gave most of `full`, if direct solves confirmed it.
    """

    frequencies: Array
    full: ComplexArray
    reduced: ComplexArray
    stand_in: StateSpace | None = None

    __repr__ = fields_repr

    @property
    def errors(self) -> Array:
        """The 2-norm of the difference at each frequency."""
        return gains(self.full - self.reduced)


def gains(response: ComplexArray) -> Array:
    """The largest singular value at each frequency."""
    return np.linalg.norm(response, 2, axis=(1, 2))


@with_solver_threads
def frequency_response(
    system: System, frequencies: ArrayLike, progress: Progress = silent
) -> ComplexArray:
    """Evaluate the full system's transfer function, by one factorisation for each frequency.

    Args:
        system: An open or a closed loop.
        frequencies: One angular frequency ω, or several.
        progress: Is told the share of the work that is done, and a few words on it.

    Returns:
        F(iω) as (frequency, output, input), on every rank.

    Example:
        >>> lag = sw.load_system({"A": -np.eye(1), "B": np.eye(1), "C": np.eye(1)})
        >>> sw.frequency_response(lag, [1.0]).round(6).tolist()
        [[[(0.5-0.5j)]]]
    """
    omegas = np.atleast_1d(frequencies)
    if omegas.dtype.kind not in "iuf" or omegas.ndim > 1 or not np.isfinite(omegas).all():
        raise InputError("The frequencies must be a list of finite real numbers: ω, and not iω.")
    response = np.empty((len(omegas), system.outputs, system.inputs), complex)
    with HarmonicResponse(system, len(omegas)) as fields:
        for index, X in enumerate(fields.at(system.B, omegas, progress)):
            response[index] = inner(system.comm, system.C.T, X) + system.D
    return response


def fine_grid(*models: StateSpace) -> Array:
    """Frequencies from 1e-5 to 1e5 or past all poles, with points across each resonance."""
    poles = np.concatenate([model.poles for model in models])
    rates = np.abs(moving_poles(poles))
    bottom = 0.1 * rates.min(initial=10 * _LOWEST)
    top = 10 * rates.max(initial=0.1 * _HIGHEST)
    grid = np.geomspace(bottom, top, round(_PER_DECADE * np.log10(top / bottom)) + 1)
    sharp = poles[np.abs(poles.real) < (grid[1] / grid[0] - 1) * poles.imag]
    width = np.maximum(np.abs(sharp.real), 1e-6 * sharp.imag)
    across = sharp.imag[:, None] + width[:, None] * np.array([-1.5, -0.6, 0.1, 0.6, 1.5])
    return np.unique(np.concatenate([grid, across[across > bottom]]))


def distance(model: StateSpace, other: StateSpace, gaps: Gaps = NO_GAPS) -> tuple[Array, Array]:
    """A fine grid, and the norm of the two models' difference on it."""
    grid = gaps.outside(fine_grid(model, other))
    return grid, gains(model.response(grid) - other.response(grid))


def measure_error(
    system: System,
    model: StateSpace,
    reference: StateSpace,
    eigenvalues: ComplexArray,
    gaps: Gaps = NO_GAPS,
    progress: Progress = silent,
    residuals: Callable[[Array], Array] | None = None,
    rates: Rates | None = None,
) -> FrequencyResponse:
    """Solves the full system wherever the error can peak.

    A factorisation at each point of the fine grid would take minutes. A much better `reference`
    model shows where the peaks are; the full system is solved there, once a decade, and at its
    own lightly damped `eigenvalues`, which both models could have missed. If those solves belie
    the reference, more follow around the largest errors.

    If the reference is a projection, its states solve the full system up to the true `residuals`.
    Where these are small, and direct solves confirm the worst places, they save the others.
    """
    sharp = eigenvalues[np.abs(eigenvalues.real) < 0.1 * eigenvalues.imag]
    resonances = sharp.imag * np.where(np.abs(sharp.real) < 1e-7 * sharp.imag, 1 + 1e-7, 1)
    grid = np.union1d(fine_grid(model, reference), resonances)
    own = np.abs(moving_poles(eigenvalues))
    if rates is not None:
        # The models may lack the system's slowest and fastest rates.
        own = np.array([rates.own]) if rates.own else own[:1]
        ends = [end for end in (0.1 * own.min(initial=1.0), 10 * rates.fastest) if end]
        grid = np.union1d(grid, _decades(min(grid[0], *ends), max(grid[-1], *ends)))
    grid = gaps.outside(grid)
    _require_covered(grid, own)
    reduced, expected = model.response(grid), reference.response(grid)
    predicted = gains(reduced - expected)
    fixed = np.searchsorted(grid, [*_decades(grid[0], grid[-1]) * 0.999, *resonances])
    fixed = np.minimum(fixed, len(grid) - 1)
    chosen: np.ndarray = np.unique([*fixed, *_peaks(predicted, 4), *_peaks(gains(expected), 2)])
    chosen = np.union1d(chosen, _spread(gains(np.diff(expected, axis=0)), 6))
    if residuals is not None and system.velocity.size > _FEW_UNKNOWNS:
        projected = FrequencyResponse(grid[chosen], expected[chosen], reduced[chosen], reference)
        if confirmed := _confirmed(system, projected, residuals(grid[chosen]), progress):
            return confirmed
    full = frequency_response(system, grid[chosen], progress)
    for _ in range(3):
        errors, surprise = gains(full - reduced[chosen]), gains(full - expected[chosen])
        if surprise.max() <= 0.3 * errors.max():
            break
        worst: np.ndarray = np.argsort(-surprise)[:4]
        beside = chosen[np.clip(worst[:, None] + [-1, 1], 0, len(chosen) - 1)]
        more: np.ndarray = np.setdiff1d((chosen[worst, None] + beside) // 2, chosen)
        full = np.concatenate([full, frequency_response(system, grid[more], progress)])
        order = np.argsort(np.append(chosen, more))
        chosen, full = np.append(chosen, more)[order], full[order]
    return FrequencyResponse(grid[chosen], full, reduced[chosen])


def _decades(low: float, high: float) -> Array:
    """Each power of ten between these; and every other one, far above the lowest."""
    exponents = np.arange(np.ceil(np.log10(low) - 1e-9), np.log10(high) + 1e-9)
    return 10.0 ** np.append(exponents[:_EVERY_DECADE], exponents[_EVERY_DECADE + 1 :: 2])


def _require_covered(grid: Array, rates: Array) -> None:
    """A check that leaves out the system's own rates could not fail."""
    for rate in rates:
        if not np.any(np.abs(np.log10(grid / rate)) <= 1):
            raise ComputationError(
                "Stillwake could not tell the reduced model's error: rounding hides the response "
                f"at the system's own rate {rate:.3g}. Ask for a larger tolerance, or remove the "
                "poles on the imaginary axis."
            )


def _confirmed(
    system: System, projected: FrequencyResponse, residuals: Array, progress: Progress
) -> FrequencyResponse | None:
    """With direct solves where the error and the residual are largest, if those bear it out."""
    errors, full = projected.errors, projected.full.copy()
    checked = np.union1d([errors.argmax(), residuals.argmax()], np.flatnonzero(residuals > ARRIVED))
    full[checked] = frequency_response(system, projected.frequencies[checked], progress)
    if not gains(full - projected.full).max() <= _CONFIRMED * errors.max():
        return None
    return replace(projected, full=full)


def _peaks(values: Array, count: int) -> np.ndarray:
    """Where the highest local maxima are."""
    padded = np.pad(values, 1)
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return peaks[np.argsort(-values[peaks])[:count]]


def _spread(changes: Array, count: int) -> np.ndarray:
    """Places between which a curve changes by equal amounts."""
    return np.searchsorted(np.cumsum(changes), changes.sum() * (np.arange(count) + 0.5) / count)
