"""The true Riccati residual of a factor Z, from the full matrices."""

from collections.abc import Callable

import numpy as np

from stillwake.core.blocks import combine, inner, spectral_norm, triangular_factor
from stillwake.core.runtime.parallel import Array
from stillwake.core.system import System

_BLOCK = 8
_MOST_STEPS = 25


def true_residual(system: System, Z: Array) -> float:
    """`residual_of` X = Z Zᵀ."""
    return residual_of(system, lambda Q: combine(Z, inner(system.comm, Z, Q)))


def residual_of(system: System, X: Callable[[Array], Array]) -> float:
    """‖P AᵀX + X A P − X B BᵀX + P CᵀC P‖₂ / ‖P Cᵀ‖₂², with P = M⁻¹Π. `X` multiplies a block.

    This is the paper's residual. Block Lanczos finds its norm from a few products, where a thin
    QR factorisation would need a solve for every column of Z and twice Z's memory.
    """
    comm, P = system.comm, system.mass.solve
    PCt, XB = P(system.C.T), X(system.B)

    def residual_times(Q: Array) -> Array:
        XQ, XAPQ = np.hsplit(X(np.hstack([Q, system.apply(P(Q))])), 2)
        constant = PCt @ inner(comm, PCt, Q) - XB @ inner(comm, XB, Q)
        return P(system.dual.apply(XQ)) + XAPQ + constant

    Q = RQ = np.zeros((len(XB), 0))
    block, largest = residual_times(system.velocity.random(_BLOCK)), 0.0
    for _ in range(_MOST_STEPS):
        for floor in (1e-12 * spectral_norm(comm, block), 0.5):
            block = block - Q @ inner(comm, Q, block)
            _, lengths, directions = np.linalg.svd(triangular_factor(comm, block), False)
            block = block @ (directions[lengths > floor].T / lengths[lengths > floor])
        if not block.shape[1]:
            break
        image = residual_times(block)
        Q, RQ, block = np.hstack([Q, block]), np.hstack([RQ, image]), image
        previous, largest = largest, spectral_norm(comm, RQ)
        if largest - previous <= 1e-3 * largest:
            break
    return largest / spectral_norm(comm, PCt) ** 2
