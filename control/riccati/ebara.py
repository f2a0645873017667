"""The paper's Algorithm 3, EBARA, as it is printed. The tuned spaces are tested against it."""

import math
from contextlib import closing
from functools import partial
from itertools import islice

import numpy as np

from stillwake.control.riccati.convergence import NOTHING_SEEN, Check, Convergence, Solved
from stillwake.control.riccati.dense import solve_small_riccati
from stillwake.control.riccati.residual import true_residual
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.system import System
from stillwake.reduction.extended_arnoldi import extended_block_arnoldi


def ebara(
    system: System, tolerance: float, max_dimension: int, progress: Progress = silent
) -> Solved:
    """The extended block Arnoldi Riccati algorithm: X ≈ Z Zᵀ with

        ΠAᵀX M + M X AΠᵀ − M X B BᵀX M + ΠCᵀC Πᵀ = 0.

    It seeks X = V_m Y V_mᵀ in the extended Krylov space of (Aᵀ, Cᵀ). The paper does not number the
    three steps of its loop, so they are (a) to (c) here. Its own steps 1 and 2 follow (c).
    """
    convergence = Convergence(tolerance)
    with closing(extended_block_arnoldi(system.dual)) as halves:
        whole_blocks = islice(halves, 1, None, 2)
        basis = next(whole_blocks)
        if not basis.dimension:
            raise ComputationError(NOTHING_SEEN)
        # For m = 1, …, m_max.
        while True:
            # (a) Algorithm 2 gives V_{m+1}, and with it T_m and T_{m+1,m} E_mᵀ.
            size = basis.dimension
            next(whole_blocks, None)
            T, below = np.vsplit(basis.projected_matrix()[:, :size], [size])
            is_invariant = not len(below)

            # (b) Solve the small equation T_m Y + Y T_mᵀ − Y b bᵀ Y + c cᵀ = 0.
            b, c = (basis.coordinates(ports)[:size] for ports in (system.B, system.C.T))
            Y = on_root(system.comm, partial(_care, T, b, c, tolerance))

            # (c) The residual's norm is ‖T_{m+1,m} E_mᵀ Y‖, by the paper's theorem.
            estimate = math.inf
            if Y is not None:
                estimate = float(np.linalg.norm(below @ Y, 2) / np.linalg.norm(c, 2) ** 2)
            convergence.add(Check(size, estimate), None if Y is None else Y @ b)
            convergence.tell(progress)

            if Y is not None and estimate <= tolerance:
                # Step 1: Y = U Σ Uᵀ.
                sigma, U = system.comm.bcast(np.linalg.eigh(Y))
                # Step 2: Z = V_m U_r Σ_r^(1/2). The bound dtol is relative, so units do not count.
                kept = sigma > 1e-7 * tolerance * sigma[-1]
                Z = basis.combine(U[:, kept] * np.sqrt(sigma[kept]))

                # The paper stops here. But its theorem assumes exact arithmetic, so Z is checked.
                residual = true_residual(system, Z)
                gain_error = convergence.gain_error(residual, is_invariant)
                if convergence.accepts(residual, gain_error):
                    return Solved(Z, residual, gain_error, tuple(convergence.history))

            if is_invariant or convergence.is_at_floor or size >= max_dimension:
                raise convergence.failure()


def _care(T: Array, b: Array, c: Array, tolerance: float) -> Array | None:
    """In place of MATLAB's `care`. In the first steps there may be no stabilising solution."""
    # The geometric mean of T's eigenvalues, kept off each one by an odd factor.
    shift = 0.87 * math.exp(np.linalg.slogdet(T)[1] / len(T)) or 1.0
    return solve_small_riccati(T, b, c, shift, 1e-2 * tolerance)
