"""Saddle-point solves without factors, for matrices in which the mass dominates.

GMRES is preconditioned by PETSc's field split. A few sweeps serve for the velocities, whose block
is well conditioned. The Schur complement is then close to the pressure's Laplacian
Gᵀ diag(F)⁻¹G, which takes one cycle of algebraic multigrid.
"""

from collections.abc import Sequence

import numpy as np

from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.block_matrix import BlockMatrix
from stillwake.core.solvers.choice import ITERATIVE_PREFIX
from stillwake.core.sparse import Term

# With the preconditioner on the right, the residual that GMRES judges is the true one.
_OPTIONS = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-12,
    "ksp_max_it": 1000,
    "ksp_gmres_restart": 80,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "lower",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_velocity_ksp_type": "preonly",
    "fieldsplit_velocity_pc_type": "sor",
    "fieldsplit_pressure_ksp_type": "preonly",
    "fieldsplit_pressure_pc_type": "gamg",
    "fieldsplit_pressure_pc_use_amat": "false",
}
# A hundred times GMRES's own tolerance, for the rounding in its estimate of the residual.
_LARGEST_RESIDUAL = 1e-10


class IterativeSolver(BlockMatrix):
    """Stands in for a `DirectSolver` of velocities and pressures.

    PETSc's options with the prefix iterative_ apply to it. `iterations` are the last solve's.
    """

    iterations = 0

    def factor(self, terms: Sequence[Term]) -> None:
        """Set up the preconditioner."""
        self.close()
        self.assemble([term for term in terms if term.weight])
        options = PETSc.Options(ITERATIVE_PREFIX)
        for name, value in _OPTIONS.items():
            if not options.hasName(name):
                options[name] = value
        self._ksp = PETSc.KSP().create(self.comm)
        self._ksp.setOptionsPrefix(ITERATIVE_PREFIX)
        self._ksp.setOperators(self.matrix)
        own = self._stacking.fields
        fields = [PETSc.IS().createStride(count, first, 1, self.comm) for count, first in own]
        self._ksp.getPC().setType("fieldsplit")
        self._ksp.getPC().setFieldSplitIS(*zip(("velocity", "pressure"), fields, strict=True))
        self._ksp.setFromOptions()
        self._ksp.setUp()

    def solve(self, rhs: Array, rows: int) -> Array:
        return self._by_columns(self._solve_checked, rhs, rows)

    def _solve_checked(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._ksp.solve(rhs, solution)
        self.iterations = self._ksp.getIterationNumber()
        miss = rhs.duplicate()
        self.matrix.mult(solution, miss)
        miss.axpy(-1.0, rhs)
        size, residual = rhs.norm(), miss.norm()
        miss.destroy()
        # What is not finite comes from a flow that has blown up, which its caller reports.
        if np.isfinite(size) and not residual <= _LARGEST_RESIDUAL * size:
            raise ComputationError(
                f"The iterative solver left a residual of {residual / size:.1e} after "
                f'{self.iterations} iterations. Use "direct" under [solver], or a smaller '
                "simulation.dt."
            )
