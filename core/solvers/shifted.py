"""Solves with the shifted pencil sM − A of an index-2 system."""

from contextlib import AbstractContextManager, suppress
from typing import Self

import numpy as np
from numpy.typing import NDArray

from stillwake.core.blocks import Numbering, inner, norm
from stillwake.core.runtime.errors import SingularMatrixError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.saddle import MassSolver, SaddleSolver
from stillwake.core.sparse import multiply, own_rows, transposed

# As a share of the step. Beside a nearer pole, a solve keeps too few digits of the other modes.
_TOO_NEAR = 1e-7
# A mode's share of a random load is about 1, and below this once in a thousand.
_UNLUCKY = 1e-3
# Woodbury's formula loses about as many digits as the loop's gain has. Its solves are refined
# above the first gain, and it is of no use above the second.
_LARGE_GAIN, _LOST_GAIN = 1e6, 1e14
# As shares of the loop's rate: how far beside a pole of the open loop that is factored. A chain of
# integrators needs the larger ones.
_OFFSETS = (1e-11, 1e-8, 1e-6, 1e-4, 1e-3, 3e-3, 1e-2, 0.03, 0.1, 0.3)
# Relative errors: at which refinement ends; which it must reach with factors beside the shift; and
# with those of the shift itself, as for any factorisation.
_EXACT, _SETTLED, _USABLE = 1e-15, 1e-7, 1e-4


class ShiftedSolver(AbstractContextManager):
    """Solves (sM − A) X − G P = R with GᵀX = 0, for one shift s at a time.

    `System.solver` makes one. A closed loop A − U Wᵀ goes through Sherman-Morrison-Woodbury. That
    fails at a pole of the open loop, which is then factored a little beside the shift, and each
    solve is refined with the closed loop's own residual.
    """

    def __init__(
        self,
        mass: MassSolver,
        A: PETSc.Mat,
        loop: tuple[Array, Array] | None,
        rows: Numbering,
        complex_shifts: bool,
    ) -> None:
        self._mass, self._A, self._loop, self._rows = mass, A, loop, rows
        self._comm = rows.comm
        self._pencil = own_rows(mass.M), own_rows(A)
        self._roots = mass.roots
        self._saddle = SaddleSolver(mass.solvers, complex_shifts)
        self.shift: complex | None = None
        self._is_refined = False
        self._At = PETSc.Mat()

    def always_refine(self) -> Self:
        """From the next factorisation on. For methods whose errors add up over many solves."""
        self._saddle.always_refine = True
        return self

    def factor(self, shift: complex) -> Self:
        if shift != self.shift:
            self.shift = None
            if self._loop is None:
                self._factor_open(shift)
            else:
                self._factor_closed(shift)
            self.shift = shift
        return self

    def factor_near[S: (float, complex)](self, shift: S, step: float) -> S:
        """Factor at a shift, or some steps above it if it is an eigenvalue. Returns the shift."""
        # Around a chain of equal poles, the matrix is singular to working precision far and wide.
        for steps in (0, 1, 100, 1e4, 1e5, 1e6):
            with suppress(SingularMatrixError):
                self.factor(moved := shift + steps * step)
                if steps > 100 or self._is_clear_of_poles(_TOO_NEAR * abs(step)):
                    return moved
        self.factor(shift := shift + 1e7 * step)
        return shift

    def solve(self, R: NDArray, adjoint: bool = False) -> NDArray:
        """The `adjoint` has (sM − A)ᴴ, and takes the same factors."""
        if self._is_refined:
            return self._refined(self.shift or 0.0, R, adjoint)
        return self._solve_once(R, adjoint)

    def close(self) -> None:
        self._saddle.close()
        self._At.destroy()
        self.shift = None

    def __exit__(self, *_: object) -> None:
        self.close()

    def _is_clear_of_poles(self, distance: float) -> bool:
        """Whether the least |s − λ| is larger, by one or two steps of inverse iteration."""
        x = self.solve(self._roots * self._rows.random(1))
        if (length := self._length(x)) * distance < _UNLUCKY:
            return True
        return length > distance * self._length(self.solve(multiply(self._mass.M, x)))

    def _length(self, X: NDArray) -> float:
        return norm(self._comm, self._roots * X)

    def _times(self, shift: complex, X: NDArray, adjoint: bool = False) -> NDArray:
        """(sM − A + U Wᵀ) X."""
        assert self._loop is not None
        A, (U, W) = self._A, self._loop
        if adjoint:
            self._At = self._At or transposed(A)
            shift, A, U, W = shift.conjugate(), self._At, W, U
        return shift * multiply(self._mass.M, X) - multiply(A, X) + U @ inner(self._comm, W, X)

    def _factor_open(self, shift: complex) -> None:
        M, A = self._pencil
        self._saddle.factor([(shift, M), (-1.0, A)])

    def _factor_closed(self, shift: complex) -> None:
        assert self._loop is not None
        gain = self._close_loop(shift)
        self._is_refined = gain > _LARGE_GAIN
        if not self._is_refined or (gain < _LOST_GAIN and self._solve_error(shift) <= _USABLE):
            return
        U, W = (factor / self._roots for factor in self._loop)
        rate = sum(norm(self._comm, u) * norm(self._comm, w) for u, w in zip(U.T, W.T, strict=True))
        for offset in _OFFSETS:
            gain = self._close_loop(shift + offset * max(rate, abs(shift)))
            if gain < _LOST_GAIN and self._solve_error(shift) <= _SETTLED:
                return
        raise SingularMatrixError(f"The closed loop's matrix is singular at the shift {shift:g}.")

    def _close_loop(self, shift: complex) -> float:
        """Factor for Woodbury's formula. Returns the loop's gain, or ∞ at a pole of either loop."""
        assert self._loop is not None
        U, W = self._loop
        try:
            self._factor_open(shift)
            solved = self._saddle.solve(U)
            gains = inner(self._comm, W, solved)
            identity = np.eye(len(gains))
            inverse = np.linalg.inv(identity + gains)
            # Spectral radii, which the units of the inputs do not change.
            gain, condition = (
                np.abs(np.linalg.eigvals(matrix)).max(initial=0.0)
                for matrix in (np.abs(gains), np.abs(inverse) @ (identity + np.abs(gains)))
            )
        except (SingularMatrixError, np.linalg.LinAlgError):
            return np.inf
        self._inverse = inverse
        self._corrections = {False: solved @ inverse}
        return gain if condition < _LOST_GAIN else np.inf

    def _solve_error(self, shift: complex) -> float:
        """The relative error of a refined solve whose solution is known."""
        right = self._mass.solve(self._roots * self._rows.random(1))
        found = self._refined(shift, self._times(shift, right))
        return self._length(found - right) / self._length(right)

    def _refined(self, shift: complex, R: NDArray, adjoint: bool = False) -> NDArray:
        """Iterative refinement, for as long as each step is less than half of the last."""
        X = self._solve_once(R, adjoint)
        last = np.inf
        while True:
            step = self._solve_once(R - self._times(shift, X, adjoint), adjoint)
            X += step
            size = self._length(step)
            if not _EXACT * self._length(X) < size < last / 2:
                return X
            last = size

    def _solve_once(self, R: NDArray, adjoint: bool) -> NDArray:
        X = self._saddle.solve(R, adjoint)
        if self._loop is not None:
            U, W = self._loop
            if adjoint not in self._corrections:
                self._corrections[True] = self._saddle.solve(W, True) @ self._inverse.conj().T
            X -= self._corrections[adjoint] @ inner(self._comm, U if adjoint else W, X)
        return X
