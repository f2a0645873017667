"""Poles on the imaginary axis, and the frequencies around them at which no error can be measured.

Rounding changes A by about ε‖A‖, and so F(iω) by up to ε‖A‖ ‖C (iω − A)⁻¹‖ ‖(iω − A)⁻¹B‖. That
grows without bound towards such a pole, in the full system as in any model.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stillwake.core.eigen.rates import Rates, operator_size
from stillwake.core.runtime.parallel import Array, Comm, ComplexArray, on_root
from stillwake.core.system import System
from stillwake.reduction.inverted import anchor_of
from stillwake.reduction.statespace import StateSpace

_EPS = float(np.finfo(float).eps)
# A damping ratio, and a share of the largest eigenvalue at hand.
_UNDAMPED, _ZERO = 1e-6, 1e-7
# A direct solve is trusted while ε times its condition number stays below this.
_SOLVABLE = 1e-8
_SHARE_OF_TOLERANCE = 0.1
_LONGEST_CHAIN = 12


@dataclass(frozen=True)
class Gaps:
    """Bands of frequencies, each as its centre and half its width; and how far `rounding` moves
    a simple pole.
    """

    bands: tuple[tuple[float, float], ...] = ()
    rounding: float = -1.0

    def outside(self, grid: Array) -> Array:
        """The grid without the bands, and with their edges, where the error tends to peak."""
        edges = [centre + side * radius for centre, radius in self.bands for side in (-1, 1)]
        grid = np.union1d(grid, [edge for edge in edges if edge > grid[0]])
        for centre, radius in self.bands:
            grid = grid[(grid <= centre - radius) | (grid >= centre + radius)]
        return grid

    def hold(self, pole: complex) -> bool:
        """Whether a pole cannot be told from one on the axis."""
        upper = complex(pole.real, abs(pole.imag))
        return any(abs(upper - 1j * centre) < radius for centre, radius in self.bands)


NO_GAPS = Gaps()

type GapFinder = Callable[[StateSpace], Gaps]


def rounded_size(system: System, rates: Rates) -> float:
    """The ‖A‖ of the rounding errors. A stiff system is reduced by solves, and feels less of A."""
    return anchor_of(rates) if rates.stiff else operator_size(system)


def marginal_poles(eigenvalues: ComplexArray, size: float) -> ComplexArray:
    """Those of the rightmost eigenvalues of an operator of this size that lie on the axis."""
    zero = max(_ZERO * min(np.abs(eigenvalues).max(), size), 1e3 * _EPS * size)
    every, split = _with_conjugates(eigenvalues), _split(eigenvalues, size)
    poles = []
    for value in eigenvalues:
        for candidate in (every[np.abs(every - value) <= split].mean(), value):
            if abs(candidate.real) <= _UNDAMPED * abs(candidate) or abs(candidate) <= zero:
                poles.append(candidate)
                break
    return np.array(poles, complex)


def _with_conjugates(eigenvalues: ComplexArray) -> ComplexArray:
    return np.append(eigenvalues, eigenvalues[eigenvalues.imag > 0].conj())


def _split(eigenvalues: ComplexArray, size: float) -> float:
    """How far rounding may split a multiple pole. The mean of the parts moves much less.

    A Jordan chain of k states spreads by ε^(1/k), and yet the polynomial with those roots stays
    within rounding of (s − mean)^k.
    """
    every = _with_conjugates(eigenvalues)
    split = max(1e-3 * min(np.abs(eigenvalues).max(), size), 1e-7 * size)
    for value in eigenvalues[eigenvalues.real > 0]:
        nearest = every[np.argsort(np.abs(every - value))]
        for count in range(3, min(len(every), _LONGEST_CHAIN) + 1):
            offsets = nearest[:count] - nearest[:count].mean()
            if np.abs(np.poly(offsets / size)[1:]).max() <= 100 * _EPS:
                split = max(split, 2.1 * np.abs(offsets).max())
    return float(split)


def gap_finder(comm: Comm, eigenvalues: ComplexArray, tolerance: float, size: float) -> GapFinder:
    """The gaps for this tolerance, as a model shows them of a system of this `rounded_size`."""
    centres = np.unique(np.abs(marginal_poles(eigenvalues, size).imag))
    rounding, split = _EPS * size, _split(eigenvalues, size)
    if not len(centres):
        return lambda model: NO_GAPS

    @np.errstate(over="ignore", invalid="ignore")
    def radius(model: StateSpace, dual: StateSpace, centre: float) -> float:
        # A gap never reaches the next pole, so a tolerance that is out of reach is still missed.
        others = np.abs(eigenvalues - 1j * centre)
        widest = 0.3 * others[others > split].min(initial=size)
        radii = np.geomspace(min(rounding / _SOLVABLE, widest), widest, 60)
        identity = np.eye(model.order)
        right, left = (
            np.linalg.norm(side.observed(identity, centre + radii), axis=(1, 2))
            for side in (model, dual)
        )
        noisy = ~(rounding * left * right <= _SHARE_OF_TOLERANCE * tolerance)
        noisy |= rounding * right > _SOLVABLE * np.linalg.norm(model.B)
        return float(radii[min(int(np.flatnonzero(noisy).max(initial=-1)) + 1, len(radii) - 1)])

    def gaps(model: StateSpace) -> Gaps:
        dual = StateSpace(model.A.T, model.C.T, model.B.T, model.D.T)
        bands = tuple((float(centre), radius(model, dual, centre)) for centre in centres)
        return Gaps(bands, 10 * rounding)

    return lambda model: on_root(comm, lambda: gaps(model))
