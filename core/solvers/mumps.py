"""Checked MUMPS factorisations of block matrices, which keep their symbolic analysis."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from stillwake.core.runtime.error_agreement import require_everywhere
from stillwake.core.runtime.errors import (
    PETSC_OUT_OF_MEMORY,
    ComputationError,
    DirectSolverError,
    SingularMatrixError,
)
from stillwake.core.runtime.parallel import Array, Comm
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.accuracy import Accuracy, measure_accuracy
from stillwake.core.solvers.block_matrix import BlockMatrix
from stillwake.core.solvers.layout import Layout
from stillwake.core.solvers.mumps_analysis import (
    PETSC_LIBRARY_ERROR,
    analyse,
    last_petsc_message,
    require_memory,
)
from stillwake.core.sparse import Term, as_petsc

_AMF = 2
_METIS = 5
# From here on, nested dissection saves more in a stage's solves than its analysis costs.
_ROWS_FOR_METIS = 20_000
# Values of INFOG(1), from "Error and warning diagnostics" in MUMPS's user guide.
# For these it asks for a larger ICNTL(14).
_WORKSPACE_ERRORS = {-8, -9, -14, -15, -17, -20}
_ALLOCATION_ERRORS = {-5, -7, -13}
_OVER_USERS_LIMIT = -19
_STRUCTURALLY_SINGULAR = -6
_SINGULAR = -10
_OUT_OF_CORE_ERROR = -90
# ICNTL(14) in each attempt. The first serves ordinary meshes, which delay hardly any pivot.
_WORKSPACE_PERCENT = (30, 120, 500, 2000)
# What PETSc's own LU and Cholesky raise, if a user chooses them.
_PETSC_ZERO_PIVOTS = (71, 81)
# Wider slices of a block gain no speed, and MUMPS holds several copies of each.
_COLUMNS_PER_SOLVE = 32


class MumpsSolver(BlockMatrix):
    """A `DirectSolver` for any matrix and any number of ranks. PETSc's options apply to it."""

    def __init__(
        self, comm: Comm, local_sizes: Sequence[int], memory_gb: float | None = None
    ) -> None:
        super().__init__(comm, local_sizes)
        self._memory_gb = memory_gb
        self._layout = Layout(comm, local_sizes)
        self._attempt = 0

    @property
    def name(self) -> str:
        """Another than "mumps" only if the user's PETSc options chose it."""
        pc = self._ksp.getPC()
        return pc.getFactorSolverType() or pc.getType()

    @property
    def factors(self) -> PETSc.Mat:
        return self._ksp.getPC().getFactorMatrix()

    def factor(self, terms: Sequence[Term]) -> Accuracy:
        """Factor the sum of the terms, and verify the factors on one right-hand side."""
        self.assemble(terms)
        while True:
            reused = bool(self._ksp)
            if not (status := self._decompose() or self._verify(terms)):
                return self._accuracy
            self._ksp.destroy()
            if status in _WORKSPACE_ERRORS and self._attempt + 1 < len(_WORKSPACE_PERCENT):
                self._attempt += 1
            # An analysis that was made for other values may be all that is wrong.
            elif not reused:
                raise self._failure(status)

    def solve(self, rhs: Array, rows: int) -> Array:
        if rhs.shape[1] == 1:
            # PETSc keeps the scatters of a vector solve, but builds those of a block each time.
            return self._solve_one(rhs[:, 0], rows)[:, None]
        solution = np.empty((rows, rhs.shape[1]), order="F")
        for start in range(0, rhs.shape[1], _COLUMNS_PER_SOLVE):
            part = rhs[:, start : start + _COLUMNS_PER_SOLVE]
            given = np.zeros((self._local, part.shape[1]), order="F")
            found = np.zeros_like(given)
            given[: len(part)] = part
            with (
                as_petsc(self.matrix.comm, given, self._size) as known,
                as_petsc(self.matrix.comm, found, self._size) as unknown,
            ):
                self._ksp.matSolve(known, unknown)
            solution[:, start : start + _COLUMNS_PER_SOLVE] = found[:rows]
        return solution

    def analyse(self) -> None:
        """Set a solver up for the assembled matrix. If it is MUMPS, it then has its estimates."""
        self._create_solver()
        if self._uses_mumps():
            analyse(self.factors, self.matrix)

    def _create_solver(self) -> None:
        self._ksp = PETSc.KSP().create(self.comm)
        self._ksp.setOperators(self.matrix)
        self._ksp.setType("preonly")
        pc = self._ksp.getPC()
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        try:
            self._ksp.setFromOptions()
            if self._uses_mumps():
                pc.setFactorSetUpSolverType()
                factors = pc.getFactorMatrix()
                # Matching in the analysis would suit the first matrix alone.
                factors.setMumpsIcntl(6, 0)
                # The matrices come equilibrated.
                factors.setMumpsIcntl(8, 0)
                factors.setMumpsIcntl(7, _AMF if self._size < _ROWS_FOR_METIS else _METIS)
                factors.setMumpsIcntl(14, _WORKSPACE_PERCENT[self._attempt])
                # Threads over subtrees fail if their number changes after the analysis, as ours
                # does for time stepping. MUMPS before 5.7 has neither them nor this control.
                with suppress(PETSc.Error):
                    factors.setMumpsIcntl(48, 0)
        except PETSc.Error as error:
            raise _petsc_failure(error) from None

    def _uses_mumps(self) -> bool:
        pc = self._ksp.getPC()
        return pc.getType() == "lu" and pc.getFactorSolverType() == "mumps"

    def _decompose(self) -> int:
        """MUMPS's status. PETSc does not always raise when a factorisation fails."""
        try:
            if not self._ksp:
                self.analyse()
                if status := self._mumps_status():
                    return status
                if self._uses_mumps():
                    require_memory(self.comm, self.factors, self._memory_gb)
            # The KSP's own set-up would leave new values to the next solve.
            self._ksp.getPC().setUp()
        except PETSc.Error as error:
            require_everywhere(self.comm, error)
            # After any other error MUMPS may not have started, and to ask it would crash.
            if error.ierr == PETSC_LIBRARY_ERROR and (status := self._mumps_status()):
                return status
            if error.ierr in _PETSC_ZERO_PIVOTS:
                return _SINGULAR
            if error.ierr == PETSC_OUT_OF_MEMORY:
                raise
            raise _petsc_failure(error) from None
        failed = any(self.comm.allgather(bool(self._ksp.getPC().getFailedReason())))
        return self._mumps_status() or _SINGULAR * failed

    def _mumps_status(self) -> int:
        """Positive values are warnings."""
        if not self._uses_mumps():
            return 0
        return min(self.factors.getMumpsInfog(1), 0)

    def _verify(self, terms: Sequence[Term]) -> int:
        """A status for the factors' accuracy. Solving takes memory too, and can fail for it."""
        try:
            self._accuracy = measure_accuracy(self._layout, terms, self.solve)
        except PETSc.Error as error:
            require_everywhere(self.comm, error)
            if status := self._mumps_status():
                return status
            raise
        return (self._mumps_status() or _SINGULAR) if self._accuracy.is_singular else 0

    def _failure(self, status: int) -> ComputationError:
        subject = f"The factorisation of a matrix with {self._size} rows failed"
        if status in (_STRUCTURALLY_SINGULAR, _SINGULAR):
            return SingularMatrixError(
                f"{subject}: it is singular to working precision. Check that the mesh is fine "
                "enough, that G has full column rank, and any PETSc options that you gave."
            )
        if status in _ALLOCATION_ERRORS:
            return DirectSolverError(
                f"{subject} for lack of memory (MUMPS error {status}). "
                "Use a coarser mesh, or more ranks on more machines."
            )
        if status == _OVER_USERS_LIMIT:
            return DirectSolverError(
                f"{subject}: it needs more memory than -mat_mumps_icntl_23 allows (MUMPS error "
                f"{status}). Raise that limit, or drop it."
            )
        if status == _OUT_OF_CORE_ERROR:
            return DirectSolverError(
                f"{subject}: MUMPS could not keep its factors on disk (error {status}). Name a "
                "large folder that every rank can write to with -mat_mumps_ooc_tmpdir."
            )
        if status in _WORKSPACE_ERRORS:
            return DirectSolverError(
                f"{subject}: pivoting took more memory than MUMPS had set aside (MUMPS error "
                f"{status}). Scale the matrices, or raise the PETSc option -mat_mumps_icntl_14 "
                f"above {_WORKSPACE_PERCENT[-1]}."
            )
        return DirectSolverError(f"{subject} (MUMPS error {status}). Run `stillwake doctor`.")


def _petsc_failure(error: Exception) -> ComputationError:
    return DirectSolverError(
        f"PETSc could not set up its direct solver: {last_petsc_message() or error}\n"
        "Check your PETSc options, and run `stillwake doctor`."
    )
