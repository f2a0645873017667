"""The true Riccati residual of a solution X, from the full matrices. With P = M⁻¹Π, it is

R = P AᵀX + X A P − X B BᵀX + P CᵀC P.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from stillwake.core.blocks import combine, inner, spectral_norm
from stillwake.core.orthogonalisation import Block, InnerProduct
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply
from stillwake.core.system import System, mass_roots

type Operator = Callable[[Array], Array]

# One sweep of the multifrontal solver takes this many columns.
_BLOCK = 8
# The norm settles to three digits within a few.
_MOST_STEPS = 25
# The roots of the masses spread less than this on ordinary meshes.
_ONE_UNIT = 3e3


def true_residual(system: System, Z: Array) -> float:
    """`residual_of` X = Z Zᵀ."""
    return residual_of(system, lambda Q: combine(Z, inner(system.comm, Z, Q)))


def residual_weights(system: System) -> Array:
    """Ones, as in the paper; or the roots of the masses, where the states differ in their units."""
    roots = mass_roots(system)
    least = system.comm.allreduce(float(roots.min(initial=np.inf)), MPI.MIN)
    greatest = system.comm.allreduce(float(roots.max(initial=0.0)), MPI.MAX)
    return roots if greatest > _ONE_UNIT * least else np.ones_like(roots)


def residual_of(system: System, X: Operator) -> float:
    """The paper's residual ‖R‖₂ / ‖P Cᵀ‖₂². `X` multiplies a block."""
    comm, P = system.comm, system.mass.solve
    PCt = P(system.C.T)
    XB = X(system.B)

    def residual_times(Q: Array) -> Array:
        XQ, XAPQ = np.hsplit(X(np.hstack([Q, system.apply(P(Q))])), 2)
        constant = PCt @ inner(comm, PCt, Q) - XB @ inner(comm, XB, Q)
        return P(system.dual.apply(XQ)) + XAPQ + constant

    weights = residual_weights(system)
    return _norm(system, residual_times, weights) / spectral_norm(comm, weights * PCt) ** 2


def filtered_residual(system: System, X: Operator, corner: float) -> float:
    """‖F²R F²ᵀ‖₂, relative to the same of the constant term.

    F = ω(ωM − Aᵀ)⁻¹M is a low-pass filter with the `corner` ω. Since F P Aᵀ = ω(F − I), there is no
    product by A. The second F takes out what a sensor on a wall reads of the fast states.
    """
    comm, M = system.comm, system.M
    with system.dual.solver() as left, system.solver() as right:
        corner = left.factor_near(corner, 0.1 * corner)
        right.factor(corner)

        def F(Q: Array) -> Array:
            return corner * left.solve(multiply(M, Q))

        def Ft(Q: Array) -> Array:
            return corner * multiply(M, right.solve(Q))

        FPCt = corner * left.solve(system.C.T)
        FXB = F(X(system.B))

        def residual_times(Q: Array) -> Array:
            once = Ft(Q)
            twice = Ft(once)
            X_twice, X_once = np.hsplit(X(np.hstack([twice, once])), 2)
            linear = corner * (F(2 * X_twice - X_once) - X_twice)
            return F(linear + FPCt @ inner(comm, FPCt, once) - FXB @ inner(comm, FXB, once))

        weights = mass_roots(system)
        return _norm(system, residual_times, weights) / spectral_norm(comm, weights * F(FPCt)) ** 2


def _norm(system: System, symmetric: Operator, weights: Array) -> float:
    """Of the operator between the weights on both sides, by block Lanczos.

    A thin QR factorisation would need a solve for every column of Z, and twice Z's memory.
    """
    comm, product = system.comm, InnerProduct(system.comm)
    Q = RQ = np.zeros((len(weights), 0))
    image = weights * symmetric(weights * system.velocity.random(_BLOCK))
    largest = 0.0
    for _ in range(_MOST_STEPS):
        block = product.orthonormal(image, Block(Q, Q), 1e-12 * spectral_norm(comm, image)).X
        if not block.shape[1]:
            break
        image = weights * symmetric(weights * block)
        Q = np.hstack([Q, block])
        RQ = np.hstack([RQ, image])
        previous = largest
        largest = spectral_norm(comm, RQ)
        if largest - previous <= 1e-3 * largest:
            break
    return largest
