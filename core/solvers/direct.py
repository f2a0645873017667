"""Checked sparse factorisations: by MUMPS, or in a single process by the multifrontal LU."""

from collections.abc import Sequence

import numpy as np

from stillwake.core.runtime.parallel import Array, Comm, Indices
from stillwake.core.solvers.accuracy import Accuracy
from stillwake.core.solvers.block_matrix import BlockMatrix
from stillwake.core.solvers.choice import SolverChoice, users_petsc_options
from stillwake.core.solvers.multifrontal.solver import MultifrontalSolver, UnsuitableError
from stillwake.core.solvers.mumps.solver import MumpsSolver
from stillwake.core.sparse import Term, multiply

# Ordinary meshes leave a componentwise backward error near 1e-13, and thin cells far more.
_REFINED_ABOVE = 1e-10


class DirectSolver:
    """Solves with a square block matrix. Each rank stacks its own part of every field.

    Matrices with the same pattern share one analysis. Where the factors leave a large backward
    error, each solve takes a step of iterative refinement. A matrix that `is_complex` comes in its
    real form.
    """

    def __init__(
        self,
        comm: Comm,
        local_sizes: Sequence[int],
        choice: SolverChoice | None = None,
        is_complex: bool = False,
    ) -> None:
        self.comm = comm
        self._choice = choice or SolverChoice()
        self._multifrontal = MultifrontalSolver(local_sizes, is_complex)
        self._mumps = MumpsSolver(comm, local_sizes, self._choice.memory_gb)
        # It is assembled only for refinement.
        self._product = BlockMatrix(comm, local_sizes)
        self._rows = sum(local_sizes)
        self.engine: MultifrontalSolver | MumpsSolver = self._mumps
        self._pattern: list[tuple[Indices, Indices]] = []
        self.is_complex = is_complex
        self._options: dict[str, str] = {}

    @property
    def holds_analysis(self) -> bool:
        """One that closing would lose. The multifrontal LU keeps its own elsewhere."""
        return self._mumps.instance is not None

    @property
    def expected_bytes(self) -> float | None:
        """What MUMPS takes on all ranks together while it factors, if it has told."""
        estimate = self._mumps.instance.estimate if self._mumps.instance else None
        return self.comm.allreduce(estimate.bytes) if estimate else None

    def factor(self, terms: Sequence[Term], always_refine: bool = False) -> None:
        """Factor the sum of the terms, and verify the factors on one right-hand side."""
        if not self._fits_analysis(terms):
            self.close()
            self._options = users_petsc_options()
            self._pattern = [(term.rows.indptr, term.rows.indices) for term in terms]
        accuracy = self._decompose(terms)
        self._choice.use.factorisations[self.engine.name] += 1
        if accuracy.backward > (0.0 if always_refine else _REFINED_ABOVE):
            self._product.assemble(terms)
        else:
            self._product.close()

    def solve(self, rhs: Array, rows: int, transposed: bool = False) -> Array:
        """The solutions' leading `rows`, column-major. Rows that `rhs` lacks are zero."""
        if not (matrix := self._product.matrix):
            return self.engine.solve(rhs, rows, transposed)
        X = self.engine.solve(rhs, self._rows, transposed)
        residual = -(self._product.transposed_times(X) if transposed else multiply(matrix, X))
        residual[: len(rhs)] += rhs
        return X[:rows] + self.engine.solve(residual, rows, transposed)

    def free_factors(self) -> None:
        """The analysis stays if it can."""
        self._multifrontal.close()
        self._mumps.free_factors()
        self._product.close()

    def close(self) -> None:
        self._multifrontal.close()
        self._mumps.close()
        self._product.close()
        self._pattern = []

    def _decompose(self, terms: Sequence[Term]) -> Accuracy:
        use = self._choice.use
        causes = []
        if self._choice.is_multifrontal(self.comm):
            try:
                accuracy = self._multifrontal.factor(terms)
            except UnsuitableError as error:
                causes = [str(error)]
            else:
                self.engine = self._multifrontal
                self._mumps.close()
                use.threads = max(use.threads, self._multifrontal.threads)
                return accuracy
        self.engine = self._mumps
        self._multifrontal.close()
        accuracy = self._mumps.factor(terms)
        # Only now: a matrix that MUMPS finds singular too was no fault of the multifrontal LU.
        use.fallbacks.update(causes)
        return accuracy

    def _fits_analysis(self, terms: Sequence[Term]) -> bool:
        same = len(terms) == len(self._pattern) and all(
            np.array_equal(term.rows.indptr, starts) and np.array_equal(term.rows.indices, columns)
            for term, (starts, columns) in zip(terms, self._pattern, strict=True)
        )
        return all(self.comm.allgather(same and self._options == users_petsc_options()))
