"""Checked MUMPS factorisations of block matrices, which keep their symbolic analysis."""

from collections.abc import Sequence

import numpy as np

from stillwake.core.runtime.error_agreement import known_to_all
from stillwake.core.runtime.errors import ComputationError, DirectSolverError, SingularMatrixError
from stillwake.core.runtime.parallel import Array, Comm
from stillwake.core.solvers.accuracy import Accuracy, measure_accuracy
from stillwake.core.solvers.choice import users_petsc_options
from stillwake.core.solvers.layout import Layout
from stillwake.core.solvers.mumps.c_interface import CInstance
from stillwake.core.solvers.mumps.instance import COLUMNS_PER_SOLVE, SINGULAR, Instance
from stillwake.core.solvers.mumps.memory import require_memory
from stillwake.core.solvers.mumps.petsc_wrapper import PetscInstance
from stillwake.core.solvers.mumps.structure import is_proven
from stillwake.core.sparse import Term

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
_GRAPH_TOO_LARGE = -51
_OUT_OF_CORE_ERROR = -90
# ICNTL(14) in each attempt. The first serves ordinary meshes, which delay hardly any pivot.
_WORKSPACE_PERCENT = (30, 120, 500, 2000)


class MumpsSolver:
    """A `DirectSolver` for any matrix and any number of ranks.

    It calls MUMPS's C interface where that is proven, unless there are PETSc options to apply.
    """

    def __init__(
        self, comm: Comm, local_sizes: Sequence[int], memory_gb: float | None = None
    ) -> None:
        self.comm = comm
        self.instance: Instance | None = None
        self._local_sizes = local_sizes
        self._memory_gb = memory_gb
        self._layout = Layout(comm, local_sizes)
        self._attempt = 0
        self._has_factors = False

    @property
    def name(self) -> str:
        return self.instance.name if self.instance else "mumps"

    def factor(self, terms: Sequence[Term]) -> Accuracy:
        """Factor the sum of the terms, and verify the factors on one right-hand side."""
        while True:
            reused = self.instance is not None
            if not (status := self._decompose(terms) or self._verify(terms)):
                return self._accuracy
            self.close()
            if status in _WORKSPACE_ERRORS and self._attempt + 1 < len(_WORKSPACE_PERCENT):
                self._attempt += 1
            # An analysis that was made for other values may be all that is wrong.
            elif not reused:
                raise self._failure(status)

    def solve(self, rhs: Array, rows: int, transposed: bool = False) -> Array:
        assert self.instance is not None
        solution = np.empty((rows, rhs.shape[1]), order="F")
        for start in range(0, rhs.shape[1], COLUMNS_PER_SOLVE):
            part = slice(start, start + COLUMNS_PER_SOLVE)
            solution[:, part] = self.instance.solve(rhs[:, part], rows, transposed)
            # Solving takes memory too, and can fail for it.
            if status := self.instance.status:
                raise known_to_all(self.comm, self._failure(status))
        return solution

    def analyse(self, terms: Sequence[Term]) -> int:
        """Returns MUMPS's status. The `instance` then has its estimate."""
        through_petsc = any(self.comm.allgather(bool(users_petsc_options()) or not is_proven()))
        instance = (PetscInstance if through_petsc else CInstance)(self.comm, self._local_sizes)
        controls = {
            # Matching in the analysis would suit the first matrix alone.
            6: 0,
            7: _AMF if self._layout.size < _ROWS_FOR_METIS else _METIS,
            # The matrices come equilibrated.
            8: 0,
            14: _WORKSPACE_PERCENT[self._attempt],
            # Threads over subtrees fail if their number changes after the analysis, as ours does
            # for time stepping.
            48: 0,
        }
        status = instance.analyse(terms, controls)
        # Only now: one that PETSc could not set up must not serve a later matrix.
        self.instance = instance
        return status

    def free_factors(self) -> None:
        """The analysis stays if it can."""
        if self.instance and self._has_factors and not self.instance.free_factors():
            self.close()
        self._has_factors = False

    def close(self) -> None:
        if self.instance:
            self.instance.close()
        self.instance, self._has_factors = None, False

    def _decompose(self, terms: Sequence[Term]) -> int:
        """Returns MUMPS's status."""
        if self.instance is None and (status := self.analyse(terms)):
            return status
        assert self.instance is not None
        if not self._has_factors and (estimate := self.instance.estimate):
            require_memory(self.comm, estimate.bytes, self._memory_gb)
        self._has_factors = True
        return self.instance.factor(terms)

    def _verify(self, terms: Sequence[Term]) -> int:
        """A status for the factors' accuracy, or that of a solve which failed."""
        try:
            self._accuracy = measure_accuracy(self._layout, terms, self.solve)
        except ComputationError:
            if self.instance and (status := self.instance.status):
                return status
            raise
        return SINGULAR * self._accuracy.is_singular

    def _failure(self, status: int) -> ComputationError:
        subject = f"The factorisation of a matrix with {self._layout.size} rows failed"
        if status in (_STRUCTURALLY_SINGULAR, SINGULAR):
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
        if status == _GRAPH_TOO_LARGE:
            return DirectSolverError(
                f"{subject}: it has more entries than METIS's 32-bit indices can count (MUMPS "
                f"error {status}). Build PETSc with --with-64-bit-indices; see docs/cluster.md."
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
