"""The Riccati equation, projected on a Krylov space of (Aᵀ, Cᵀ) with X ≈ V Y Vᵀ and VᵀMV = I:

T Y + Y Tᵀ − Y b bᵀ Y + c cᵀ = 0,   T = VᵀAᵀV,   b = VᵀB,   c = VᵀCᵀ.
"""

import math
from typing import NamedTuple

import numpy as np

from stillwake.control.riccati.dense import solve_small_riccati
from stillwake.control.riccati.residual import residual_of, residual_weights
from stillwake.core.blocks import spectral_norm, triangular_factor
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.system import System
from stillwake.reduction.krylov import BlockArnoldi


class Iterate(NamedTuple):
    """The solution Z = V L at one dimension, its estimated residual, and the coordinates of M⁻¹Kᵀ.

    `neglected` is the relative error of K from what no larger space would bring in.
    """

    L: Array
    estimate: float
    gain: Array
    neglected: float = 0.0


class GalerkinEquation:
    """The paper's projection. `space` belongs to the dual system."""

    def __init__(self, system: System, space: BlockArnoldi) -> None:
        self.system = system
        self.space = space
        self._weights = residual_weights(system)

    def solve(self, tolerance: float) -> Iterate | None:
        """None if the small equation has no stabilising solution. It sets the space's next pole."""
        system, space, basis = self.system, self.space, self.space.basis
        T = basis.projected_matrix()
        b, c = (basis.coordinates(ports) for ports in (system.B, system.C.T))
        W, S = basis.leftover(space.width)
        # One rank decides, so that all agree even where their processors round differently.
        small = on_root(system.comm, lambda: _solve(T, b, c, S, space.frequency, tolerance))
        if small is None:
            return None
        L, space.frequency = small
        # The residual is W (V Y S)ᵀ plus its transpose.
        factors = W, basis.combine(L @ (L.T @ S))
        left, right = (triangular_factor(system.comm, self._weights * X) for X in factors)
        scale = spectral_norm(system.comm, self._weights * space.start) ** 2
        return Iterate(L, float(np.linalg.norm(left @ right.T, 2)) / scale, L @ (L.T @ b))

    def true_residual(self, L: Array) -> float:
        basis = self.space.basis
        return residual_of(self.system, lambda Q: basis.combine(L @ (L.T @ basis.coordinates(Q))))

    def factor(self, L: Array) -> Array:
        return self.space.basis.combine(L)


def _solve(
    T: Array, b: Array, c: Array, S: Array, frequency: float, tolerance: float
) -> tuple[Array, float] | None:
    """The factor L of Y = L Lᵀ, and the frequency at which the residual now lies."""
    # The odd factor keeps the shift off the mirror image of a pole that the feedback moved.
    Y = solve_small_riccati(T, b, c, 0.87 * frequency, 1e-2 * tolerance)
    if Y is None:
        return None
    weights, vectors = np.linalg.eigh(Y)
    closed = T - (Y @ b) @ b.T
    # A dropped direction adds about its weight times its rate of change to the residual.
    kept = weights * np.linalg.norm(closed @ vectors, axis=0) > 1e-4 * tolerance * np.sum(c**2)
    lacking = Y @ S
    if lacking.any():
        rates = np.linalg.norm(closed @ lacking), np.linalg.norm(np.linalg.solve(closed, lacking))
        frequency = math.sqrt(rates[0] / rates[1])
    return vectors[:, kept] * np.sqrt(weights[kept]), frequency
