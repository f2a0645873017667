"""A user's system: read on one rank, and spread over all."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from stillwake.core.blocks import Numbering, even_share
from stillwake.core.files.matrices import Matrices, read_matrices, recognise
from stillwake.core.parallel import Comm, on_root_only
from stillwake.core.saddle import MassSolver
from stillwake.core.sparse import from_rows
from stillwake.core.system import System


def load_system(source: str | Path | Mapping[str, Any], *, comm: Comm = MPI.COMM_WORLD) -> System:
    """Read and check a system on rank 0, and spread its rows over the ranks.

    Args:
        source: A file, a folder with one file for each matrix, or a dict of named matrices.
            docs/matrices.md has the formats and the names.
        comm: The ranks that share the system. All of them make the same call.

    Returns:
        The system, whose M is positive definite and whose G has full column rank.
    """
    return read_system(source, comm)[0]


def read_system(
    source: str | Path | Mapping[str, Any], comm: Comm
) -> tuple[System, tuple[str, ...]]:
    """The system, and notes on what was interpreted on the way."""
    matrices = on_root_only(
        comm,
        lambda: recognise(source) if isinstance(source, Mapping) else read_matrices(Path(source)),
    )
    return scatter_system(comm, matrices), comm.bcast(matrices and matrices.notes)


def scatter_system(comm: Comm, matrices: Matrices | None) -> System:
    """Rank 0 passes the matrices; each rank gets an even share of their rows."""
    n_v, n_p = comm.bcast(matrices and matrices.G.shape)
    shares = comm.allgather(even_share(comm, n_v))
    parts = None
    if comm.rank == 0 and matrices is not None:
        whole = (matrices.M, matrices.A, matrices.G, matrices.B, matrices.C.T)
        parts = [[*(matrix[rows] for matrix in whole), matrices.D] for rows in shares]
    M_rows, A_rows, G_rows, B, Ct, D = comm.scatter(parts)
    velocity = Numbering(comm, np.arange(n_v)[shares[comm.rank]])
    pressure = Numbering(comm, np.arange(n_p)[even_share(comm, n_p)])
    M, A = (from_rows(comm, sp.csr_array(rows), len(velocity.ids)) for rows in (M_rows, A_rows))
    G = from_rows(comm, G_rows, len(pressure.ids))
    return System(M, A, G, B, Ct.T, D, velocity, pressure, MassSolver(comm, M, G))
