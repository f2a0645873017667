"""The Ritz values of a rational Krylov space, and the bound on the eigenvalues that it may miss.

The space starts from a random block V₀. If w is a unit left eigenvector for λ, the Arnoldi relation
gives |wᴴV₀| ≤ ρ(λ), where ρ is the residual of solving (λM − A) X = M V₀ in the space. Apart from
poles at the Ritz values, ρ is the norm of an analytic function. So once the Ritz values in
a region have converged, and ρ is small on its border, it is small inside. An eigenvalue can then
hide there only if the random block all but misses its w.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from stillwake.core.eigen.basics import is_upper
from stillwake.core.eigen.rational_space import RationalSpace
from stillwake.core.runtime.parallel import Array, ComplexArray

# A hundredth of what the true residual may be.
_TOLERANCE = 1e-10
# ρ changes slowly between its peaks, which get points of their own.
_POINTS_PER_DECADE = 30
_POINTS_ON_ARC = 24
# Bands overlap by this factor, so that rounding cannot drop an eigenvalue between two.
_OVERLAP = 1.2


class Band(NamedTuple):
    """The λ with low ≤ |λ| ≤ high. If it is the `last`, no eigenvalue lies above it."""

    low: float
    high: float
    last: bool = False

    def holds(self, values: ComplexArray) -> np.ndarray:
        # Rounding leaves the constraint, whose eigenvalue is infinite.
        top = (10 if self.last else _OVERLAP) * self.high
        return (np.abs(values) >= self.low / _OVERLAP) & (np.abs(values) < top)


class Ritz:
    """The space as an Arnoldi relation of S = (pole M − A)⁻¹M: S U = U T + W E, [U W] = V Q.

    `values` are those in the upper half-plane, rightmost first. `lowest` is the lowest pole so far.
    """

    def __init__(self, space: RationalSpace, pole: float, lowest: float) -> None:
        m = self.dimension = space.dimension
        self.pole = pole
        Q, R = np.linalg.qr(pole * space.K - space.H, mode="complete")
        T, E = np.vsplit(Q.T @ scipy.linalg.solve_triangular(R[:m], space.K.T, trans="T").T, [m])
        self._theta, self._Y = np.linalg.eig(T)
        self._Q = Q[:, :m]
        self._EY = E @ self._Y
        start, self._rest = np.vsplit(Q[: space.width].T, [m])
        self._residues = self._EY[:, None, :] * np.linalg.solve(self._Y, start).T
        with np.errstate(all="ignore"):
            values = pole - 1 / self._theta.astype(complex)
            # A far pole sees little of an eigenvector's error.
            dimming = np.maximum(abs(pole) / np.maximum(np.abs(values), lowest), 1)
            misses = np.linalg.norm(self._EY, axis=0) / np.abs(self._theta) * dimming
        upper = np.flatnonzero(np.isfinite(values) & is_upper(values))
        self._order = upper[np.argsort(-values[upper].real)]
        self.values = values[self._order]
        self.converged = misses[self._order] <= _TOLERANCE

    def vectors(self, chosen: np.ndarray) -> ComplexArray:
        """In terms of V."""
        return self._Q @ self._Y[:, self._order[chosen]]

    def residuals(self, band: Band, edge: float = 0.0) -> tuple[Array, Array]:
        """Rates, and the largest ρ at each on the border of the band's part right of the `edge`.

        Rounding here can only raise it.
        """
        pending = self.values[band.holds(self.values) & ~self.converged]
        slowest = np.abs(pending).min(initial=0.1 * band.high)
        low = band.low or max(0.1 * slowest, 1e-14 * band.high)
        count = round(_POINTS_PER_DECADE * math.log10(band.high / low)) + 2
        peaks = pending.imag[np.abs(pending.real - edge) < 0.2 * pending.imag]
        omega = np.union1d(np.geomspace(low, band.high, count), peaks)
        edge = max(edge, -band.high)
        if edge < 0:
            # The line crosses the real axis, or meets the inner arc below the rate `low`.
            omega = np.union1d(omega, -edge * np.geomspace(1e-2, 1, _POINTS_PER_DECADE))
        points = edge + 1j * omega
        rates = np.abs(points)
        on_border = band.holds(points) & (band.last | (rates <= band.high)) | (edge == 0)
        rho = np.where(on_border, self._rho(points), 0.0)
        if band.low:
            rho[0] = max(rho[0], self._rho(_arc(band.low, edge)).max())
        if not band.last:
            rho[-1] = max(rho[-1], self._rho(_arc(band.high, edge)).max())
        return rates, rho

    def _rho(self, points: np.ndarray) -> Array:
        resolvent = 1 / (1 / (self.pole - points) - self._theta[:, None])
        return np.linalg.norm(self._residues @ resolvent + self._rest[..., None], axis=(0, 1))


def _arc(radius: float, edge: float) -> ComplexArray:
    """From the positive real axis to the line Re λ = `edge`."""
    angle = math.acos(max(edge / radius, -1.0))
    angles = angle * np.arange(0.5, _POINTS_ON_ARC) / _POINTS_ON_ARC
    return np.asarray(radius * np.exp(1j * angles), complex)
