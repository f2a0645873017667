"""An index-2 system in pyMOR's terms.

pyMOR sees M and A on the velocities, and its shifted solves go to the saddle-point matrix. That
is the iteration on the whole pencil with B and Cᵀ projected, less the pressure rows of the factors.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.core.logger import set_log_levels
from pymor.operators.constructions import LowRankOperator, LowRankUpdatedOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from scipy.sparse.linalg import splu

from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply, own_rows
from stillwake.core.system import System

_PIVOT_THRESHOLD = 0.01

set_log_levels({"pymor": "ERROR"})


class SaddlePointSolver(Solver):
    """One SuperLU factorisation for each shift, and one solve for the whole block.

    COLAMD is the fastest ordering here: MMD_ATA takes a quarter longer and MMD_AT_PLUS_A four
    times as long. A low pivot threshold, which pyMOR's own solver lacks, saves up to a quarter.
    """

    def __init__(self, G: sp.csr_array) -> None:
        self.G = G

    def _solve(self, operator: Any, V: Any, mu: Any, initial_guess: Any) -> tuple[Any, dict]:
        F, U, W = _split(operator.assemble(mu))
        return V.space.from_numpy(self._woodbury(F, U, W, V.to_numpy())), {}

    def _solve_adjoint(
        self, operator: Any, V: Any, mu: Any, initial_guess: Any
    ) -> tuple[Any, dict]:
        F, U, W = _split(operator.assemble(mu))
        return V.space.from_numpy(self._woodbury(F.conj().T, W, U, V.to_numpy())), {}

    def _woodbury(self, F: sp.csr_array, U: Array, W: Array, rhs: np.ndarray) -> np.ndarray:
        X, Y = np.hsplit(self._constrained(F, np.hstack([rhs, U])), [rhs.shape[1]])
        return X - Y @ np.linalg.solve(np.eye(U.shape[1]) + W.T @ Y, W.T @ X)

    def _constrained(self, F: sp.csr_array, rhs: np.ndarray) -> np.ndarray:
        matrix = sp.block_array([[F, self.G], [self.G.T, None]], format="csc")
        factors = splu(matrix, permc_spec="COLAMD", diag_pivot_thresh=_PIVOT_THRESHOLD)
        return factors.solve(np.pad(rhs, ((0, self.G.shape[1]), (0, 0))))[: len(rhs)]


def _split(shifted: Any) -> tuple[sp.csr_array, Array, Array]:
    """The operator as a sparse matrix plus a real U Wᵀ."""
    if not isinstance(shifted, LowRankUpdatedOperator):
        nothing = np.zeros((shifted.source.dim, 0))
        return shifted.matrix, nothing, nothing
    (sparse, loop), (weight, loop_weight) = shifted.operators, shifted.coefficients
    U = loop_weight * loop.left.to_numpy() @ loop.core
    return weight * sparse.assemble().matrix, U, loop.right.to_numpy()


def operators(system: System) -> tuple[Any, Any]:
    """A, with the loop's low-rank term kept apart, and M."""
    A, M = (NumpyMatrixOperator(own_rows(matrix)) for matrix in (system.A, system.M))
    if system.loop is not None:
        U, W = (A.source.from_numpy(block) for block in system.loop)
        A = LowRankUpdatedOperator(A, LowRankOperator(U, np.eye(len(U)), W), 1.0, -1.0)
    return A, M


def projected(system: System, block: Array) -> Array:
    """Π times a block. Without it, the residual keeps a gradient that no iterate removes."""
    return multiply(system.M, system.mass.solve(block))
