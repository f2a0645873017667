"""The Riccati equation of a stiff system, projected by shifted solves alone.

The paper's residual weighs an error by its rate. At a rate of 1e16, rounding the exact solution
would miss any tolerance. So here the residual is seen through a low-pass filter: see `residual`.
"""

import math
from typing import NamedTuple

import numpy as np

from stillwake.control.riccati.dense import solve_small_riccati
from stillwake.control.riccati.fast_sweep import swept
from stillwake.control.riccati.galerkin import Iterate
from stillwake.control.riccati.residual import filtered_residual
from stillwake.core.blocks import combine, inner
from stillwake.core.eigen.rates import Rates
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.system import System
from stillwake.reduction.inverted import InvertedArnoldi, SlowPart, anchor_of
from stillwake.reduction.statespace import StateSpace

# The filter's corner, in rates of the gain. It leaves what the gain does within a few percent.
_CORNER = 10
# The anchor of the space is best near the corner, and this far above the own rate.
_FAR_ABOVE = 100
# V holds fast states that it should not, if they alone make VᵀB this much larger than S V does.
_POLLUTED = 1e3
# Frequencies at which the next pole is sought. It only has to be of the right size.
_PER_DECADE = 8


class _Small(NamedTuple):
    L: Array
    estimate: float
    pole: float
    corner: float


class StiffEquation:
    """It serves as a `GalerkinEquation` does. It projects what a sweep of the fast rates leaves."""

    def __init__(self, system: System, rates: Rates, tolerance: float) -> None:
        self.system = system
        self._fastest = rates.fastest
        remainder, self._fast = swept(system, anchor_of(rates), rates.fastest, tolerance)
        self.space = InvertedArnoldi(remainder.dual, rates)
        self._corner = self.space.anchor
        # The slow states are these columns times `_change`.
        self._columns = self.space.images
        self._change = np.zeros((0, 0))

    def solve(self, tolerance: float) -> Iterate | None:
        system, space = self.system, self.space
        slow = space.slow_part()
        if not len(slow.T):
            return None
        self._choose_states(slow)
        b = self._change.T @ self._columns.coordinates(system.B)
        E = space.outside() @ slow.Q
        small = on_root(system.comm, lambda: _solve(slow, b, E, space.frequency, space.anchor))
        if small is None:
            return None
        space.frequency = small.pole
        self._corner = small.corner
        gain = small.L @ (small.L.T @ b)
        # What passes from the inputs to the cost at once would add a cross term to it.
        instant = inner(system.comm, space.start, system.B) - (slow.H @ slow.b).T @ b
        neglected = np.linalg.norm(slow.b @ instant) / (np.linalg.norm(gain) or 1.0)
        return Iterate(small.L, small.estimate, slow.Q @ slow.H @ gain, float(neglected))

    def true_residual(self, L: Array) -> float:
        change = self._change @ L

        def times_solution(Q: Array) -> Array:
            slow = self._columns.combine(change @ (change.T @ self._columns.coordinates(Q)))
            return slow + combine(self._fast, inner(self.system.comm, self._fast, Q))

        return filtered_residual(self.system, times_solution, self._corner)

    def better_rates(self) -> Rates | None:
        """Those to try after a miss, if the gain has turned out to act far above the own rate."""
        if self._corner <= _FAR_ABOVE * self.space.anchor:
            return None
        return Rates(self._corner / _FAR_ABOVE, self._fastest)

    def factor(self, L: Array) -> Array:
        return np.hstack([self._columns.combine(self._change @ L), self._fast])

    def _choose_states(self, slow: SlowPart) -> None:
        """V Q, or else S V Q H⁻¹. These are the same slow modes, without rounding's fast ones."""
        space, B = self.space, self.system.B
        purified = np.linalg.solve(slow.H.T, slow.Q.T).T
        sizes = space.basis.coordinates(B), purified.T @ space.images.coordinates(B)
        if slow.is_whole and np.linalg.norm(sizes[0]) <= _POLLUTED * np.linalg.norm(sizes[1]):
            self._columns, self._change = space.basis, slow.Q
        else:
            self._columns, self._change = space.images, purified


def _solve(slow: SlowPart, b: Array, E: Array, pole: float, anchor: float) -> _Small | None:
    T, c = slow.T, slow.b
    Y = solve_small_riccati(T, b, c, 0.87 * pole, 0.0)
    if Y is None:
        return None
    weights, vectors = np.linalg.eigh(Y)
    kept = weights > 1e-16 * weights[-1]
    L = vectors[:, kept] * np.sqrt(weights[kept])

    # Y is the Gramian of this closed loop: the integral of x xᴴ over all frequencies.
    identity = np.eye(len(T))
    gain = Y @ b
    loop = StateSpace(T - gain @ b.T, np.hstack([c, gain]), E, np.zeros((0, 0)))
    rates = np.abs(loop.poles)
    if not (rates.min() > 0 and np.isfinite(rates).all()):
        return None
    decades = math.log10(rates.max()) - math.log10(rates.min()) + 2
    grid = np.geomspace(0.1 * rates.min(), 10 * rates.max(), round(_PER_DECADE * decades))
    x = loop.observed(identity, grid)

    # The gain's rate is where a low-pass filter lets half of it through.
    driven = x[:, :, c.shape[1] :] if gain.any() else x
    passed = grid * np.linalg.norm(driven, axis=(1, 2))
    rate = grid[np.argmax(passed >= 0.5 * passed[-1])]
    corner = max(_CORNER * rate, anchor)
    F = corner * np.linalg.inv(corner * identity - T)

    # The residual is (σ − A) W (V lacking)ᵀ plus its transpose, and a term of second order.
    lacking = (anchor * identity + loop.A) @ Y @ E.T
    estimate = corner * np.linalg.norm(F @ (F @ lacking)) / np.linalg.norm(F @ (F @ c), 2) ** 2
    density = grid * np.linalg.norm(E @ x, axis=(1, 2)) * np.linalg.norm(F @ x, axis=(1, 2))
    if density.any():
        pole = float(grid[np.argmax(density)])
    return _Small(L, float(estimate), pole, float(corner))
