"""MUMPS through PETSc, or whichever solver the user's PETSc options choose."""

import ctypes
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from stillwake.core.runtime.error_agreement import require_everywhere
from stillwake.core.runtime.errors import PETSC_OUT_OF_MEMORY, DirectSolverError
from stillwake.core.runtime.parallel import Array, Comm
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.block_matrix import BlockMatrix
from stillwake.core.solvers.mumps.instance import SINGULAR, RankEstimate
from stillwake.core.sparse import Term, as_petsc, transposed

# The code with which PETSc passes on an error of MUMPS.
_LIBRARY_ERROR = 76
# What PETSc's own LU and Cholesky raise, if a user chooses them.
_ZERO_PIVOTS = (71, 81)


class PetscInstance(BlockMatrix):
    """An `Instance`."""

    def __init__(self, comm: Comm, local_sizes: Sequence[int]) -> None:
        super().__init__(comm, local_sizes)
        self._of_transpose = PETSc.KSP()

    @property
    def name(self) -> str:
        pc = self._ksp.getPC()
        return pc.getFactorSolverType() or pc.getType()

    @property
    def factors(self) -> PETSc.Mat:
        return self._ksp.getPC().getFactorMatrix()

    @property
    def status(self) -> int:
        return min(self.factors.getMumpsInfog(1), 0) if self._uses_mumps() else 0

    @property
    def estimate(self) -> RankEstimate | None:
        # Out of core, or under a limit of its own, MUMPS makes do with less.
        if not self._uses_mumps() or any(self.factors.getMumpsIcntl(n) for n in (22, 23)):
            return None
        info = self.factors.getMumpsInfo
        return RankEstimate.from_info(info(3), info(15), self.factors.getMumpsRinfo(1))

    def analyse(self, terms: Sequence[Term], controls: dict[int, int]) -> int:
        self.assemble(terms)
        try:
            self._ksp = self._solver_for(self.matrix)
            if self._uses_mumps():
                self._ksp.getPC().setFactorSetUpSolverType()
                for number, value in controls.items():
                    # An older MUMPS lacks some controls, and with them what they turn off.
                    with suppress(PETSc.Error):
                        self.factors.setMumpsIcntl(number, value)
                self._analyse()
        except PETSc.Error as error:
            return self._status_after(error)
        return self.status

    def factor(self, terms: Sequence[Term]) -> int:
        self._of_transpose.destroy()
        self.assemble(terms)
        try:
            # The KSP's own set-up would leave new values to the next solve.
            self._ksp.getPC().setUp()
        except PETSc.Error as error:
            return self._status_after(error)
        # PETSc does not always raise when a factorisation fails.
        failed = any(self.comm.allgather(bool(self._ksp.getPC().getFailedReason())))
        return self.status or SINGULAR * failed

    def solve(self, rhs: Array, rows: int, transposed: bool) -> Array:
        try:
            if transposed:
                return self._by_columns(self._solve_transposed, rhs, rows)
            if rhs.shape[1] == 1:
                # PETSc keeps the scatters of a vector solve, but builds those of a block each time.
                return self._by_columns(self._ksp.solve, rhs, rows)
            return self._solve_block(rhs, rows)
        except PETSc.Error as error:
            require_everywhere(self.comm, error)
            if not self.status:
                raise
            return np.zeros((rows, rhs.shape[1]))

    def free_factors(self) -> bool:
        return False

    def close(self) -> None:
        self._of_transpose.destroy()
        super().close()

    def _solve_block(self, rhs: Array, rows: int) -> Array:
        given = np.zeros((self._stacking.local, rhs.shape[1]), order="F")
        found = np.zeros_like(given)
        given[: len(rhs)] = rhs
        with (
            as_petsc(self.matrix.comm, given, self._stacking.size) as known,
            as_petsc(self.matrix.comm, found, self._stacking.size) as unknown,
        ):
            self._ksp.matSolve(known, unknown)
        return found[:rows]

    def _solve_transposed(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Other packages may lack such a solve, so they factor the transpose."""
        if self._uses_mumps():
            self._ksp.solveTranspose(rhs, solution)
            return
        if not self._of_transpose:
            self._of_transpose = self._solver_for(matrix := transposed(self.matrix))
            matrix.destroy()
        self._of_transpose.solve(rhs, solution)

    def _solver_for(self, matrix: PETSc.Mat) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType("mumps")
        ksp.setFromOptions()
        return ksp

    def _uses_mumps(self) -> bool:
        pc = self._ksp.getPC()
        return pc.getType() == "lu" and pc.getFactorSolverType() == "mumps"

    def _analyse(self) -> None:
        """The symbolic phase alone, which petsc4py does not offer. PETSc will not repeat it."""
        symbolic = ctypes.PyDLL(PETSc.__file__).MatLUFactorSymbolic
        handles = ctypes.c_void_p(self.factors.handle), ctypes.c_void_p(self.matrix.handle)
        # MUMPS finds its own order of the rows and the columns, and takes no settings here.
        if code := symbolic(*handles, None, None, None):
            if code != _LIBRARY_ERROR:
                # PETSc refused an option before MUMPS started, and would crash as it frees these.
                self.factors.incRef()
            raise PETSc.Error(code)

    def _status_after(self, error: PETSc.Error) -> int:
        require_everywhere(self.comm, error)
        # After any other error MUMPS may not have started, and to ask it would crash.
        if error.ierr == _LIBRARY_ERROR and self._ksp and (status := self.status):
            return status
        if error.ierr in _ZERO_PIVOTS:
            return SINGULAR
        if error.ierr == PETSC_OUT_OF_MEMORY:
            raise error
        raise DirectSolverError(
            f"PETSc could not set up its direct solver: {_last_message() or error}\n"
            "Check your PETSc options, and run `stillwake doctor`."
        ) from None


def _last_message() -> str:
    """petsc4py adds it only to the errors of its own calls."""
    message = ctypes.c_char_p()
    ctypes.PyDLL(PETSc.__file__).PetscErrorMessage(0, None, ctypes.byref(message))
    return (message.value or b"").decode(errors="replace").strip()
