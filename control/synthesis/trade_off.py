"""The two sides of an LQR gain's cost: what it leaves of the outputs, and what inputs it spends."""

import numpy as np
import scipy.linalg

from stillwake.control.plant import Plant
from stillwake.control.riccati.cost import UnitCost
from stillwake.control.riccati.solver import RiccatiSolution
from stillwake.core.blocks import inner
from stillwake.core.runtime.parallel import Array, on_root, total
from stillwake.core.sparse import multiply

# Of the square of Z's longest column. Shorter ones would double the work, for 1e-7 of the costs.
_NEGLIGIBLE = 1e-10
# Of the largest eigenvalue of a Gram matrix with unit diagonal: below this, rounding decides.
_DEPENDENT = 1e-12
# How well the weighted costs must add up to that of the Riccati solution.
_AGREEMENT = 1e-4


def loop_costs(plant: Plant, cost: UnitCost, riccati: RiccatiSolution) -> dict[str, float]:
    """∫ zᵀz dt and ∫ uᵀu dt under u = −K v, summed over a unit impulse in each disturbance.

    X = Z Zᵀ is the weighted sum of the loop's Gramians for z and for u, so Z spans both, and one
    small Lyapunov equation gives the two. Nothing is returned if they do not add up to
    tr(B_wᵀX B_w), or if the plant has a delay, which X knows nothing of.
    """
    if plant.delay:
        return {}
    system, K, Z = plant.regulated, riccati.K, riccati.Z
    comm, Bw = system.comm, plant.disturbed.B
    optimum = np.sum(inner(comm, Z[: len(Bw)], Bw) ** 2)
    squares = total(comm, np.einsum("ij,ij->j", Z, Z))
    Z = Z[:, comm.bcast(squares > _NEGLIGIBLE * squares.max(initial=0.0))]
    M = inner(comm, Z, multiply(system.M, Z))
    A = inner(comm, Z, system.closed_loop(K).apply(Z))
    B = inner(comm, Z[: len(Bw)], Bw)
    z, weighted_z, u = (inner(comm, rows.T, Z) for rows in (system.C, cost.system.C, K))

    def solve() -> dict[str, float]:
        V = _orthonormalising(M)
        b = V.T @ B
        gramian = scipy.linalg.solve_continuous_lyapunov(V.T @ A @ V, -b @ b.T)

        def variance(C: Array) -> float:
            return float(np.trace(C @ V @ gramian @ (C @ V).T))

        whole = variance(weighted_z) + variance(np.linalg.solve(cost.input_scale, u))
        if not np.isclose(whole, optimum, rtol=_AGREEMENT, atol=0):
            return {}
        # Z need not span the Gramian of an output that has no weight.
        outputs = {"output_cost": variance(z)} if len(weighted_z) == len(z) else {}
        return outputs | {"input_cost": variance(u)}

    return on_root(comm, solve)


def _orthonormalising(gram: Array) -> Array:
    """V with Vᵀ gram V = I, without the directions in which the columns depend on each other."""
    lengths = np.sqrt(gram.diagonal())[:, None]
    squares, directions = np.linalg.eigh(gram / lengths / lengths.T)
    kept = squares > _DEPENDENT * squares.max(initial=0.0)
    return directions[:, kept] / np.sqrt(squares[kept]) / lengths
