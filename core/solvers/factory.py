"""Where every solver of a system's saddle-point matrices comes from."""

from functools import cached_property

import scipy.sparse as sp

from stillwake.core.runtime.parallel import Comm
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.choice import SolverChoice
from stillwake.core.solvers.direct import DirectSolver
from stillwake.core.solvers.iterative import IterativeSolver
from stillwake.core.sparse import own_rows, transposed


class Solvers:
    """Lends solvers for the matrices that have this G, of the kind that the `choice` names.

    MUMPS keeps its analysis only with its factors. So the last real solver that came back is kept
    for the next matrix, and is freed before another kind takes memory.
    """

    def __init__(self, comm: Comm, G: PETSc.Mat, choice: SolverChoice | None = None) -> None:
        self.comm = comm
        self.G = G
        self.choice = choice or SolverChoice()
        self._spare: DirectSolver | None = None

    @cached_property
    def constraint(self) -> tuple[sp.csr_array, sp.csr_array]:
        """This rank's rows of G and of Gᵀ."""
        Gt = transposed(self.G)
        rows = own_rows(self.G), own_rows(Gt)
        Gt.destroy()
        return rows

    def lend(self, is_complex: bool, iterative: bool) -> DirectSolver | IterativeSolver:
        if self._spare and not (is_complex or iterative):
            solver, self._spare = self._spare, None
            return solver
        self.close()
        sizes = self.G.local_size * (2 if is_complex else 1)
        if iterative:
            return IterativeSolver(self.comm, sizes)
        return DirectSolver(self.comm, sizes, self.choice, is_complex)

    def take_back(self, solver: DirectSolver | IterativeSolver) -> None:
        if isinstance(solver, DirectSolver) and solver.holds_real_analysis and not self._spare:
            self._spare = solver
        else:
            solver.close()

    def close(self) -> None:
        if self._spare:
            self._spare.close()
        self._spare = None
