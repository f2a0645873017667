"""The optimal harmonic gain: the norm of the resolvent, in the energy's norm."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.reprs import fields_repr
from stillwake.core.response import HarmonicResponse, Solve, Task
from stillwake.core.runtime.parallel import Array, ComplexArray
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.sparse import multiply
from stillwake.core.system import System, state_norm, with_solver_threads
from stillwake.reduction.amplification.energy import Energy, Region, energy_in
from stillwake.reduction.amplification.optimum import (
    Optimum,
    Subspace,
    check_tolerance,
    checked_values,
    in_columns,
    missed_tolerance,
)

TOLERANCE = 1e-4
# A solve gives no digits of a part of its solution that has less than this share of the energy.
_HIDDEN = 1e-16


@dataclass(frozen=True, eq=False)
class Resolvent:
    """The forcings f e^{iωt} that the system amplifies most, and their responses v e^{iωt}.

    Attributes:
        frequencies: The angular frequencies ω, as they were given.
        gains: The largest ‖v‖/‖f‖ at each.
        residuals: Of each optimum. A gain lies within about half this share of a singular value.
            That this is the largest one rests on the search's random start.
        forcings: This rank's rows of f, with a column for each frequency and ‖f‖ = 1.
        responses: The same of v, which is whole even if only a region was measured.
    """

    frequencies: Array
    gains: Array
    residuals: Array
    forcings: ComplexArray
    responses: ComplexArray

    __repr__ = fields_repr


@with_solver_threads
def resolvent(
    system: System,
    frequencies: ArrayLike,
    *,
    forcing: Region = None,
    response: Region = None,
    tolerance: float = TOLERANCE,
    progress: Progress = silent,
) -> Resolvent:
    """Find the largest ‖v‖/‖f‖ of (iωM − A) v − G p = M f, Gᵀv = 0, where ‖v‖² = vᴴM v.

    Args:
        system: An open or a closed loop. Its B and C play no part. Unless it is stable, it does
            not settle on these responses.
        frequencies: One angular frequency ω, or several.
        forcing: Where f acts: True or False, or a weight, for each of this rank's states. With
            the weights' roots in D, the matrix D M D then stands for M in the load and in ‖f‖.
        response: Where v is measured, in the same form.
        tolerance: Of the relative residual of each optimum, from solves with the full matrices.
        progress: Is told the share of the work that is done, and a few words on it.

    Returns:
        The `gains` and `residuals` on every rank, and the optimal `forcings` and `responses`.

    Raises:
        ComputationError: If a frequency is a pole, or a gain misses the tolerance.

    Example:
        >>> A = np.array([[-0.1, 2.0], [-2.0, -0.1]])
        >>> swing = sw.load_system({"A": A, "B": np.ones((2, 1)), "C": np.ones((1, 2))})
        >>> sw.resolvent(swing, [0, 2]).gains.round(2).tolist()
        [0.5, 10.0]
    """
    omegas = checked_values(frequencies, "frequencies")
    check_tolerance(tolerance)
    energies = energy_in(system, forcing, "forcing"), energy_in(system, response, "response")
    optima = harmonic_optima(system, np.unique(omegas).tolist(), *energies, tolerance, progress)
    ratios, *others = in_columns(optima, omegas)
    return Resolvent(omegas, np.sqrt(ratios), *others)


def harmonic_optima(
    system: System,
    frequencies: Sequence[float],
    forcing: Energy,
    response: Energy,
    tolerance: float,
    progress: Progress,
) -> Generator[Optimum]:
    """One for each frequency in turn. None depends on the others."""

    def floor(v: ComplexArray) -> float:
        return _HIDDEN * state_norm(system, v) ** 2

    def optimum(omega: float) -> Task[Optimum]:
        space = Subspace([omega], forcing, response, "ω", floor)
        found = yield from space.optimum(omega, tolerance)
        # Both directions share the errors of one factorisation, so that residual cannot show them.
        f, v = found.source[:, None], found.response[:, None]
        error = yield Solve(forcing.apply(f) - 1j * omega * multiply(system.M, v) + system.apply(v))
        energy = max(found.ratio, floor(v), np.finfo(float).tiny)
        residual = max(float(np.sqrt(response.of(error)[0] / energy)), found.residual)
        if not residual <= tolerance:
            raise missed_tolerance("ω", omega, residual, tolerance)
        return found._replace(residual=residual, source=found.source * (forcing.diagonal > 0))

    with HarmonicResponse(system, len(frequencies)) as solves:
        yield from solves.each(optimum, frequencies, progress)
