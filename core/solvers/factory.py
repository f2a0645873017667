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

    One that comes back with MUMPS's analysis is kept for the next matrix. Only the last of them, if
    it is real, keeps its factors too: through PETSc, the analysis would go with them. They are
    freed before another solver takes memory.
    """

    def __init__(self, comm: Comm, G: PETSc.Mat, choice: SolverChoice | None = None) -> None:
        self.comm = comm
        self.G = G
        self.choice = choice or SolverChoice()
        self.of_groups: dict[int, Solvers] = {}
        """Those of this rank's group, for each number of `RankGroups`. They own their G."""
        self._spares: list[DirectSolver] = []

    @cached_property
    def constraint(self) -> tuple[sp.csr_array, sp.csr_array]:
        """This rank's rows of G and of Gᵀ."""
        Gt = transposed(self.G)
        rows = own_rows(self.G), own_rows(Gt)
        Gt.destroy()
        return rows

    def lend(self, is_complex: bool, iterative: bool) -> DirectSolver | IterativeSolver:
        alike = [spare for spare in self._spares if spare.is_complex == is_complex]
        if spare := alike[-1] if alike and not iterative else None:
            self._spares.remove(spare)
        self.free_factors()
        sizes = self.G.local_size * (2 if is_complex else 1)
        if iterative:
            return IterativeSolver(self.comm, sizes)
        return spare or DirectSolver(self.comm, sizes, self.choice, is_complex)

    def take_back(self, solver: DirectSolver | IterativeSolver) -> None:
        if not (isinstance(solver, DirectSolver) and solver.holds_analysis):
            solver.close()
            return
        self.free_factors()
        self._spares.append(solver)
        if solver.is_complex:
            self.free_factors()

    def free_factors(self) -> None:
        for spare in self._spares:
            spare.free_factors()
        self._spares = [spare for spare in self._spares if spare.holds_analysis]

    def close(self) -> None:
        while self._spares:
            self._spares.pop().close()
        while self.of_groups:
            group = self.of_groups.popitem()[1]
            group.close()
            group.G.destroy()
