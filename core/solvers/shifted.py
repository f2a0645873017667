"""Solves with the shifted pencil sM − A of an index-2 system."""

from contextlib import suppress
from typing import Self

import numpy as np
from numpy.typing import NDArray

from stillwake.core.blocks import inner
from stillwake.core.runtime.errors import SingularMatrixError
from stillwake.core.solvers.direct import DirectSolver
from stillwake.core.solvers.saddle import SaddleSolver
from stillwake.core.sparse import multiply, own_rows
from stillwake.core.system import System, random_load, state_norm

# As a share of the step. Beside a nearer pole, a solve keeps too few digits of the other modes.
_TOO_NEAR = 1e-7


class ShiftedSolver:
    """Solves (sM − A) X − G P = R with GᵀX = 0, for one shift s at a time.

    All shifts share one symbolic analysis. A closed loop goes through Sherman-Morrison-Woodbury.
    """

    def __init__(self, system: System, complex_shifts: bool = False) -> None:
        self._system = system
        self._M, self._A = own_rows(system.M), own_rows(system.A)
        self._saddle = SaddleSolver(system.comm, system.G, complex_shifts)
        self.shift: complex | None = None

    def always_refine(self) -> Self:
        """From the next factorisation on. For methods whose errors add up over many solves."""
        assert isinstance(self._saddle.solver, DirectSolver)
        self._saddle.solver.refined_above = 0.0
        return self

    def factor(self, shift: complex) -> Self:
        if shift != self.shift:
            self.shift = None
            self._saddle.factor([(shift, self._M), (-1.0, self._A)])
            if self._system.loop is not None:
                U, W = self._system.loop
                solved = self._saddle.solve(U)
                capacitance = np.eye(U.shape[1]) + inner(self._system.comm, W, solved)
                try:
                    self._correction = solved @ np.linalg.inv(capacitance)
                except np.linalg.LinAlgError:
                    raise SingularMatrixError(f"The closed loop has a pole at {shift}.") from None
            self.shift = shift
        return self

    def factor_near[S: (float, complex)](self, shift: S, step: float) -> S:
        """Factor at a shift, or some steps above it if it is an eigenvalue. Returns the shift."""
        for distance in (0.0, step, 100 * step):
            with suppress(SingularMatrixError):
                if self.factor(shift + distance).distance_to_pole() > _TOO_NEAR * abs(step):
                    return shift + distance
        self.factor(shift := shift + 1e4 * step)
        return shift

    def distance_to_pole(self) -> float:
        """About the least |s − λ|, from two steps of inverse iteration."""
        system = self._system
        x = self.solve(random_load(system))
        image = self.solve(multiply(system.M, x))
        with np.errstate(all="ignore"):
            return float(np.divide(state_norm(system, x), state_norm(system, image)))

    def solve(self, R: NDArray) -> NDArray:
        X = self._saddle.solve(R)
        if self._system.loop is not None:
            X -= self._correction @ inner(self._system.comm, self._system.loop[1], X)
        return X

    def close(self) -> None:
        self._saddle.close()
        self.shift = None
