"""Refuses a saddle-point matrix that has more entries than 32-bit indices can count.

More ranks do not help. MUMPS gathers the graph of the whole matrix on one rank, and hands it to
METIS, whose indices are as wide as PETSc's. PETSc itself counts only the entries of each rank.
"""

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm
from stillwake.core.runtime.petsc import PETSc

MOST_ENTRIES = int(np.iinfo(PETSc.IntType).max)
# Its real form has four blocks.
_COMPLEX = 4


def require_indexable(
    entries: float, fullest: float, subject: str, fix: str, is_complex: bool = False
) -> None:
    """For a real matrix with so many `entries`, of which one rank holds the `fullest` share."""
    # A rank hands the entries of M and those of A to PETSc apart.
    needed = max(entries, 2 * fullest) * (_COMPLEX if is_complex else 1)
    if needed > MOST_ENTRIES:
        raise InputError(
            f"{subject} a {'complex ' * is_complex}matrix that takes about {needed:.2g} indices, "
            f"and this PETSc can count {MOST_ENTRIES:.2g}. {fix}, or build PETSc with "
            "--with-64-bit-indices --download-metis --download-mumps --download-scalapack, and "
            "DOLFINx on it. See docs/cluster.md."
        )


def require_indexable_system(
    comm: Comm, M: sp.csr_array, A: sp.csr_array, G: sp.csr_array, is_complex: bool = False
) -> None:
    """From each rank's rows of a user's matrices."""
    counts = comm.allgather(max(M.nnz, A.nnz) + 2 * G.nnz)
    fix = "Use a smaller system"
    if 2 * max(counts) > sum(counts):
        fix = "Spread it evenly over more ranks, use a smaller system"
    require_indexable(sum(counts), max(counts), "This system needs", fix, is_complex)
