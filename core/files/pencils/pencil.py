"""A user's matrices over all the unknowns that were given."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from stillwake.core.files.names import canonical
from stillwake.core.files.pencils.row_scaling import scaled_rows
from stillwake.core.files.pencils.shares import WHOLE, Share


class Pencil(NamedTuple):
    """M x' = A x + B u, y = Ctᵀx, where M may be singular."""

    M: sparse.csr_array
    A: sparse.csr_array
    B: np.ndarray
    Ct: np.ndarray

    def without(self, unknowns: np.ndarray, share: Share = WHOLE) -> Self:
        """With zeros in the rows and columns that are marked."""
        if not unknowns.any():
            return self
        M, A = (share.scaled(matrix, 1.0 * ~unknowns) for matrix in (self.M, self.A))
        free = sparse.diags_array(1.0 * ~unknowns[share.own])
        return self._replace(M=M, A=A, B=free @ self.B, Ct=free @ self.Ct)

    def with_mass_at(self, unknowns: np.ndarray, share: Share = WHOLE) -> Self:
        """With a typical mass for these, which have none."""
        masses = share.diagonal(self.M)
        typical = np.median(masses[masses > 0]) if np.any(masses > 0) else 1.0
        return self._replace(M=canonical(self.M + share.diagonal_matrix(typical * unknowns)))

    def times_rows(self, factors: np.ndarray) -> Self:
        M, A = (scaled_rows(matrix, factors) for matrix in (self.M, self.A))
        return self._replace(M=M, A=A, B=factors[:, None] * self.B)
