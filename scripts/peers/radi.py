"""pyMOR's RADI (Benner, Bujanović, Kürschner and Saak).

Its one strategy takes each shift from a Hamiltonian matrix projected on the last blocks of Z. Two
blocks are fastest on the channel and the cylinder: one needs five times the factorisations, and
six need no fewer but spend most of the time in pyMOR's Gram-Schmidt. See `pymor_bridge` for the
sparse solver.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.solvers.matrix_equations.equations import RiccatiEquation
from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

from peers.pymor_bridge import SaddlePointSolver, operators, projected
from peers.solution import PeerSolution, judged, require_serial
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import own_rows
from stillwake.core.system import System

_SHIFT_BLOCKS = 2
_MOST_STEPS = 1000


class _Referee:
    """Measures each iterate in our norm, with the clock stopped."""

    def __init__(self, system: System, tolerance: float, time_limit: float) -> None:
        self._mass, self._tolerance, self._time_limit = system.mass, tolerance, time_limit
        self._scale = self._size(system.C.T)
        self.factorisations, self.converged = 0, False
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def stops(self, residual_factor: Array) -> bool:
        paused = time.perf_counter()
        self.factorisations += 1
        # RADI's residual is R Rᵀ, so this is the true residual but for rounding.
        self.converged = self._size(residual_factor) <= 0.99 * self._tolerance * self._scale
        self._started += time.perf_counter() - paused
        return self.converged or self.seconds > self._time_limit

    def _size(self, factor: Array) -> float:
        return float(np.linalg.norm(self._mass.solve(factor), 2)) ** 2


class _RefereedRADI(RADIRiccatiSolver):
    """The choice of the next shift is the one place where pyMOR shows its residual."""

    def __init__(self, stops: Callable[[Array], bool], system: System) -> None:
        super().__init__(
            radi_tol=0.0,
            radi_maxiter=_MOST_STEPS,
            shifted_system_solver=SaddlePointSolver(own_rows(system.G)),
            hamiltonian_shifts_subspace_columns=_SHIFT_BLOCKS * system.outputs,
        )
        self.stops, self.system = stops, system

    def hamiltonian_shifts(self, A: Any, E: Any, B: Any, R: Any, K: Any, Z: Any) -> np.ndarray:
        if not self.stops(R.to_numpy()):
            return super().hamiltonian_shifts(A, E, B, R, K, Z)
        # pyMOR's solvers are immutable, and have no other way to end early with a result.
        object.__setattr__(self, "radi_maxiter", 0)
        return np.empty(0)


def solve(system: System, tolerance: float, time_limit: float = math.inf) -> PeerSolution:
    """The first iterate whose true residual passes, or the last within `time_limit` seconds."""
    require_serial(system)
    referee = _Referee(system, tolerance, time_limit)
    A, M = operators(system)
    B, Ct = (A.source.from_numpy(projected(system, block)) for block in (system.B, system.C.T))
    radi = _RefereedRADI(referee.stops, system)
    Z = RiccatiEquation(A, M, B, Ct, trans=True).solve_lr(radi).to_numpy()
    seconds = referee.seconds
    detail = f"{Z.shape[1] // system.outputs} steps, {referee.factorisations} factorisations"
    return judged(system, Z, seconds, detail if referee.converged else f"gave up after {detail}")
