"""A rational Krylov space for stiff systems, which never multiplies by A.

With S = (σM − A)⁻¹M and x_σ = (σM − A)⁻¹B, the response is x(s) = (I + (s − σ)S)⁻¹x_σ. S is bounded
however fast the fastest mode is, so H = VᵀM S V keeps the digits of the slow modes, and the
projected matrix is T = σ − H⁻¹. Modes that are too fast to be told from the constraint follow the
input at once (a singular perturbation), and become part of the feedthrough.
"""

import math
from typing import NamedTuple

import numpy as np

from stillwake.core.arnoldi import split_modes
from stillwake.core.blocks import inner
from stillwake.core.eigen.rates import Rates
from stillwake.core.panels import Panels
from stillwake.core.runtime.parallel import Array, on_root, total
from stillwake.core.sparse import multiply
from stillwake.core.system import System
from stillwake.reduction.krylov import RationalArnoldi
from stillwake.reduction.statespace import StateSpace, at_points

# The slowest modes of a wake lie up to this far below its shedding.
_ABOVE_OWN = 100
# A mode this much faster than σ has half of its digits left in H, and as few matter of its lag.
_INSTANT = 1e8


class SlowPart(NamedTuple):
    """x' = T x + b u, with the state v = V Q x, and T = σ − H⁻¹ in real Schur form.

    The way back is x = `left`ᵀVᵀM v.
    """

    T: Array
    b: Array
    Q: Array
    H: Array
    left: Array

    @property
    def is_whole(self) -> bool:
        return len(self.T) == len(self.Q)


def anchor_of(rates: Rates) -> float:
    assert rates.own is not None
    # The odd factor keeps it off an unstable real eigenvalue.
    return 0.93 * _ABOVE_OWN * rates.own


class InvertedArnoldi(RationalArnoldi):
    """The `anchor` σ is its first pole. `images` holds S V."""

    def __init__(self, system: System, rates: Rates) -> None:
        assert rates.own is not None
        self._anchored = system.solver()
        self.anchor = self._anchored.factor_near(anchor_of(rates), rates.own)
        self.images = Panels(system.comm, len(system.B))
        self._H = np.zeros((0, 0))
        self._begin(system, self._anchored.solve(system.B))
        self.frequency = math.sqrt(rates.own * self.anchor)

    def slow_part(self, order: int | None = None) -> SlowPart:
        H = self._inverse()[:order, :order]
        start = self.basis.coordinates(multiply(self.system.M, self.start))[:order]
        return on_root(self.system.comm, lambda: _slow_part(H, start, self.anchor))

    def model(self, order: int | None = None) -> StateSpace:
        """The reduced system on the first `order` columns, or on all."""
        system, kept = self.system, slice(order)
        H = self._inverse()[kept, kept]
        start = self.basis.coordinates(multiply(system.M, self.start))[kept]
        readings = self.images.coordinates(system.C.T)[kept]
        at_anchor = system.D + inner(system.comm, system.C.T, self.start)
        return on_root(system.comm, lambda: _model(H, start, readings, at_anchor, self.anchor))

    def residuals(self, frequencies: Array) -> Array:
        """‖(I + (iω − σ)S) V y − x_σ‖ / ‖x_σ‖ for the projection's y, from the stored solves."""
        H, E = self._inverse(), self.outside()
        start = self.basis.coordinates(multiply(self.system.M, self.start))
        # (I + (s − σ)H)⁻¹ (s − σ) is the resolvent of H at 1/(σ − s), but for its sign.
        resolvent = StateSpace(H, start, E, np.zeros((len(E), start.shape[1])))
        misses = at_points(resolvent, E, 1 / (self.anchor - 1j * frequencies))
        return np.linalg.norm(misses, axis=(1, 2)) / np.linalg.norm(start)

    def outside(self) -> Array:
        """E of the Arnoldi relation S V = V H + W E. W is orthonormal, and as wide as one block."""
        basis, H = self.basis, self._inverse()
        mixture = np.random.default_rng(0).standard_normal((basis.dimension, self.width))
        W = basis.new_block(basis.combine(-H @ mixture, self.images.combine(mixture)))
        return self.images.coordinates(W.MX).T - basis.coordinates(W.MX).T @ H

    def close(self) -> None:
        self._anchored.close()
        super().close()

    def _inverse(self) -> Array:
        """H. Only the rows and columns that are new are computed."""
        basis, known = self.basis, len(self._H)
        if known == basis.dimension:
            return self._H
        M, H = self.system.M, np.zeros((basis.dimension,) * 2)
        for span, columns in basis.panels(known, width=64):
            loads = multiply(M, columns)
            for earlier, images in self.images.panels():
                H[span, earlier] = loads.T @ images
            solved = self._anchored.solve(loads)
            self.images.append(solved)
            weighed = multiply(M, solved)
            for rows, vectors in basis.panels(stop=span.stop):
                H[rows, span] = vectors.T @ weighed
        H = total(self.system.comm, H)
        H[:known, :known] = self._H
        self._H = H
        return H


def inverted_projection(system: System, V: Array, anchor: float, instant: float) -> StateSpace:
    """The system on any basis with VᵀMV = I. Modes `instant` times faster than σ join D."""
    comm, MV = system.comm, multiply(system.M, V)
    with system.solver() as solver:
        anchor = solver.factor_near(anchor, 0.1 * anchor)
        images, x = solver.solve(MV), solver.solve(system.B)
    H, start = inner(comm, MV, images), inner(comm, MV, x)
    readings = inner(comm, images, system.C.T)
    at_anchor = system.D + inner(comm, system.C.T, x)
    return on_root(comm, lambda: _model(H, start, readings, at_anchor, anchor, instant))


def _model(
    H: Array,
    start: Array,
    readings: Array,
    at_anchor: Array,
    anchor: float,
    instant: float = _INSTANT,
) -> StateSpace:
    """The outputs are read from S V, whose fast states are as small as they should be."""
    slow = _slow_part(H, start, anchor, instant)
    C = np.linalg.solve(slow.H.T, slow.Q.T @ readings).T
    return StateSpace(slow.T, slow.b, C, at_anchor - C @ slow.H @ slow.b)


def _slow_part(H: Array, start: Array, anchor: float, instant: float = _INSTANT) -> SlowPart:
    least = 1 / (instant * anchor)
    R, _, right, left = split_modes(H, lambda value: abs(value) > least)
    count, inverse = len(R), np.linalg.inv(R)
    T = anchor * np.eye(count) - inverse
    return SlowPart(T, inverse @ left[:count] @ start, right[:, :count], R, left[:count].T)
