"""A user's system: read on one rank, and spread over all."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from stillwake.core.blocks import Numbering, even_share
from stillwake.core.files.matrices import Matrices, read_matrices, recognise
from stillwake.core.files.names import listing
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm, on_root_only
from stillwake.core.solvers.factory import Solvers
from stillwake.core.solvers.saddle import MassSolver
from stillwake.core.sparse import from_rows
from stillwake.core.system import System


def load_system(
    source: str | Path | Mapping[str, Any],
    *,
    names: Mapping[str, str | None] | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> System:
    """Read and check a system on rank 0, and spread its rows over the ranks.

    Args:
        source: A file, a folder with one file for each matrix, or a dict of named matrices.
            docs/matrices.md has the formats and the usual names.
        names: The variable for each role that has no usual name, as in `{"M": "Mass"}`. A minus
            sign before a name negates it, and None says that the system lacks that matrix.
        comm: The ranks that share the system. All of them make the same call.

    Returns:
        The system, whose M is positive definite and whose G has full column rank. Its `notes`
        say what was interpreted, and what was not used.

    Example:
        >>> A = [[0.0, 1.0], [-4.0, 0.2]]
        >>> oscillator = sw.load_system({"A": A, "B": [[0.0], [1.0]], "C": [[1.0, 0.0]]})
        >>> oscillator.order
        2
        >>> oscillator.notes[0]
        'There is no M or E, so the mass matrix is the identity.'
    """

    def read() -> Matrices:
        if isinstance(source, Mapping):
            matrices = recognise(source, names)
        elif isinstance(source, str | PathLike):
            matrices = read_matrices(Path(source), names)
        else:
            raise InputError(
                f"A system cannot be loaded from a {type(source).__name__}. Give a file, a "
                'folder, or a dict such as {"A": A, "B": B, "C": C}.'
            )
        if not matrices.weights:
            return matrices
        note = (
            f"The weights {listing(list(matrices.weights))} are no part of a system. Pass them to "
            "stabilize as output_weight, input_weight and cross_weight."
        )
        return replace(matrices, notes=(*matrices.notes, note))

    return scatter_system(comm, on_root_only(comm, read))


def scatter_system(comm: Comm, matrices: Matrices | None) -> System:
    """Rank 0 passes the matrices; each rank gets an even share of their rows."""
    n_v, n_p = comm.bcast(matrices and matrices.G.shape)
    velocity = Numbering(comm, np.arange(n_v)[even_share(comm, n_v)])
    pressure = Numbering(comm, np.arange(n_p)[even_share(comm, n_p)])
    whole = matrices and (matrices.M, matrices.A, matrices.G, matrices.B, matrices.C.T)
    M_rows, A_rows, G_rows, B, Ct = map(velocity.scatter, whole or 5 * [None])
    D = comm.bcast(matrices and matrices.D)
    M, A = (from_rows(comm, sp.csr_array(rows), len(velocity.ids)) for rows in (M_rows, A_rows))
    G = from_rows(comm, G_rows, len(pressure.ids))
    notes, eliminated = comm.bcast(matrices and (matrices.notes, matrices.eliminated))
    factors = velocity.scatter(matrices and matrices.balance)
    return System(
        *(M, A, G, B, Ct.T, D, velocity, pressure, MassSolver(Solvers(comm, G), M, A)),
        notes=notes,
        balance=None if factors is None else factors[:, None],
        eliminated=eliminated,
    )
