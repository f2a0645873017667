"""What a system has to remember of the algebraic unknowns that were eliminated from it."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from stillwake.core.blocks import Numbering
from stillwake.core.reprs import fields_repr
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices

_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Eliminated:
    """The system holds these `unknowns` at zero, while the user's follow the states and inputs.

    So the user's C v is the system's C v plus `feedthrough` times u. Both are whole on every rank.
    """

    unknowns: Indices
    feedthrough: Array

    __repr__ = fields_repr

    def weights(
        self, Q: sparse.csr_array, R: sparse.csr_array, N: Array
    ) -> tuple[sparse.csr_array, Array]:
        """The R and N with which the system's cost is the user's."""
        F = self.feedthrough
        if Q.shape[0] == len(F):
            return sparse.csr_array(R + F.T @ (Q @ F) + F.T @ N + N.T @ F), N + Q @ F
        if Q[self.unknowns].count_nonzero() or N[self.unknowns].any():
            raise InputError(
                "The weights on the unknowns must be zero on the algebraic ones, which were "
                "eliminated. To weigh one of those, make it an output: give C a row for it."
            )
        return R, N

    def require_unread(self, K: Array, velocity: Numbering) -> None:
        """Raise if a gain, of which these are this rank's columns, feeds one of them back."""
        sizes = np.abs(K)
        read = sizes[:, np.isin(velocity.ids, self.unknowns)].max(initial=0.0)
        largest = velocity.comm.allreduce(sizes.max(initial=0.0), MPI.MAX)
        if velocity.comm.allreduce(read, MPI.MAX) > _ROUNDING * largest:
            raise InputError(
                "K is not zero on the algebraic unknowns, which were eliminated. Express them by "
                "the others, and give the gain on those alone."
            )
