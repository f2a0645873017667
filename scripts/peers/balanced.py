"""pyMOR's balanced truncation of a large stable system, with both Gramians by low-rank ADI.

Projection shifts from the last two blocks are faster than from pyMOR's six, or from twelve.
Gramians to 1e-8 are enough for an error of 1e-5, where pyMOR would go on to 1e-10. Wachspress
shifts are for real spectra. See `pymor_bridge` for the sparse solver.
"""

import time
from dataclasses import dataclass

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.reductors.bt import BTReductor
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers

from peers.pymor_bridge import SaddlePointSolver, operators, projected
from peers.solution import require_serial
from stillwake.core.sparse import own_rows
from stillwake.core.system import System
from stillwake.reduction.statespace import StateSpace

_SHIFT_BLOCKS = 2
_GRAMIAN_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Truncation:
    model: StateSpace
    seconds: float
    detail: str


def truncate(system: System, tolerance: float) -> Truncation:
    """The smallest balanced model whose error bound is within the tolerance."""
    require_serial(system)
    started = time.perf_counter()
    A, M = operators(system)
    B, Ct = (A.source.from_numpy(projected(system, block)) for block in (system.B, system.C.T))
    adi = ADILyapunovSolver(
        adi_tol=_GRAMIAN_TOLERANCE,
        adi_maxiter=1000,
        shifted_system_solver=SaddlePointSolver(own_rows(system.G)),
        projection_shifts_subspace_columns=_SHIFT_BLOCKS,
    )
    full = LTIModel(
        A,
        VectorArrayOperator(B),
        VectorArrayOperator(Ct, adjoint=True),
        E=M,
        matrix_equation_solvers=MatrixEquationSolvers(lyapunov_lr=adi),
    )
    reduced = BTReductor(full).reduce(tol=tolerance, projection="sr")
    Ar, Br, Cr = (np.asarray(matrix) for matrix in reduced.to_matrices()[:3])
    seconds = time.perf_counter() - started
    steps = len(full.gramian("c_lr")) // len(B), len(full.gramian("o_lr")) // len(Ct)
    detail = f"{steps[0]} and {steps[1]} ADI steps"
    return Truncation(StateSpace(Ar, Br, Cr, system.D), seconds, detail)
