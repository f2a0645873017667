"""The Riccati equation, projected on a Krylov space of (Aᵀ, Cᵀ) with X ≈ V Y Vᵀ and VᵀMV = I:

T Y + Y Tᵀ − Y b bᵀ Y + c cᵀ = 0,   T = VᵀAᵀV,   b = VᵀB,   c = VᵀCᵀ.
"""

import math
from typing import NamedTuple

import numpy as np

from stillwake.control.riccati.dense import solve_small_riccati
from stillwake.control.riccati.residual import residual_of, residual_weights
from stillwake.core.blocks import spectral_norm, triangular_factor
from stillwake.core.runtime.parallel import Array, on_root, on_root_only
from stillwake.core.system import System
from stillwake.reduction.krylov import BlockArnoldi


class Iterate(NamedTuple):
    """The solution Z = V L at one dimension, its estimated residual, and the coordinates of M⁻¹Kᵀ.

    L may be left empty while the estimate misses the tolerance and the space can grow.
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
        self._scale = spectral_norm(system.comm, self._weights * space.start) ** 2
        self._ports = np.asfortranarray(np.hstack([system.B, system.C.T]))
        self._leftover: tuple[Array, Array] | None = None

    def solve(self, tolerance: float, dimension: int | None = None) -> Iterate | None:
        """None if the small equation has no stabilising solution. It sets the space's next pole.

        With a `dimension`, it takes the space as it was at that size, and gives no L.
        """
        comm, space, basis = self.system.comm, self.space, self.space.basis
        kept = slice(dimension)
        T = basis.projected_matrix(self._leftover)[kept, kept]
        b, c = np.hsplit(basis.coordinates(self._ports)[kept], [self.system.inputs])
        W, S = self._leftover = basis.leftover(space.width, dimension)
        # One rank decides, so that all agree even where their processors round differently. The odd
        # factor keeps the shift off the mirror image of a pole that the feedback moved.
        shift, accuracy = 0.87 * space.frequency, 1e-2 * tolerance
        Y = on_root_only(comm, lambda: solve_small_riccati(T, b, c, shift, accuracy))
        if (small := on_root(comm, lambda: _lacking(T, b, S, Y))) is None:
            return None
        gain, lacking, frequency = small
        space.frequency = frequency or space.frequency
        # The residual is W (V Y S)ᵀ plus its transpose.
        factors = W, basis.combine(lacking)
        left, right = (triangular_factor(comm, self._weights * X) for X in factors)
        estimate = float(np.linalg.norm(left @ right.T, 2)) / self._scale
        L = T[:, :0]
        if dimension is None and (estimate <= tolerance or space.exhausted):
            L = on_root(comm, lambda: _factor(T - gain @ b.T, c, Y, tolerance))
        return Iterate(L, estimate, gain)

    def true_residual(self, L: Array) -> float:
        basis = self.space.basis
        return residual_of(self.system, lambda Q: basis.combine(L @ (L.T @ basis.coordinates(Q))))

    def factor(self, L: Array) -> Array:
        return self.space.basis.combine_on_constraint(L)


def _lacking(T: Array, b: Array, S: Array, Y: Array | None) -> tuple[Array, Array, float] | None:
    """Y b, Y S, and the frequency at which the residual now lies, or 0 if there is none."""
    if Y is None:
        return None
    gain, lacking = Y @ b, Y @ S
    if not lacking.any():
        return gain, lacking, 0.0
    closed = T - gain @ b.T
    rates = np.linalg.norm(closed @ lacking), np.linalg.norm(np.linalg.solve(closed, lacking))
    return gain, lacking, math.sqrt(rates[0] / rates[1])


def _factor(closed: Array, c: Array, Y: Array | None, tolerance: float) -> Array:
    """L with Y ≈ L Lᵀ."""
    assert Y is not None
    weights, vectors = np.linalg.eigh(Y)
    # A dropped direction adds about its weight times its rate of change to the residual.
    kept = weights * np.linalg.norm(closed @ vectors, axis=0) > 1e-4 * tolerance * np.sum(c**2)
    return vectors[:, kept] * np.sqrt(weights[kept])
