"""A user's system: read on one rank and spread over all, or taken from each rank's rows."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import scipy.sparse as sp

from stillwake.core.blocks import Numbering
from stillwake.core.files.formats.petsc_objects import holds_petsc
from stillwake.core.files.matrices import Matrices, read_matrices, recognise
from stillwake.core.files.names import listing
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm, on_root_only
from stillwake.core.solvers.factory import Solvers
from stillwake.core.solvers.index_limit import require_indexable_system
from stillwake.core.solvers.saddle import MassSolver
from stillwake.core.sparse import from_rows
from stillwake.core.system import System


def load_system(
    source: str | Path | Mapping[str, Any],
    *,
    names: Mapping[str, str | None] | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> System:
    """Read and check a system, and spread its rows over the ranks.

    Files and arrays are read on rank 0. If a dict has PETSc objects, every rank passes it, and
    keeps its own rows of A. They are copied, and never gathered or changed.

    Args:
        source: A file, a folder with one file for each matrix, or a dict of named matrices.
            B and C may also be PETSc vectors, lists of them, or beside PETSc matrices each rank's
            own part. docs/matrices.md has the formats and the usual names.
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
        return _with_note_on_weights(matrices)

    if not any(comm.allgather(holds_petsc(source))):
        return scatter_system(comm, on_root_only(comm, read))
    own = _with_note_on_weights(
        recognise(source if isinstance(source, Mapping) else {}, names, comm)
    )
    velocity = Numbering.in_order(comm, len(own.B))
    return _system(own, velocity, (own.M, own.A, own.G, own.B, own.C.T, own.balance))


def _with_note_on_weights(matrices: Matrices) -> Matrices:
    if not matrices.weights:
        return matrices
    note = (
        f"The weights {listing(list(matrices.weights))} are no part of a system. Pass them to "
        "stabilize as output_weight, input_weight and cross_weight."
    )
    return replace(matrices, notes=(*matrices.notes, note))


def scatter_system(comm: Comm, matrices: Matrices | None) -> System:
    """Rank 0 passes the matrices; each rank gets an even share of their rows."""
    n_v = comm.bcast(matrices and len(matrices.B))
    velocity = Numbering.even(comm, n_v)
    whole = matrices and (
        matrices.M,
        matrices.A,
        matrices.G,
        matrices.B,
        matrices.C.T,
        matrices.balance,
    )
    return _system(matrices, velocity, tuple(map(velocity.scatter, whole or 6 * [None])))


def _system(matrices: Matrices | None, velocity: Numbering, own_rows: tuple) -> System:
    """All but the rows are taken from rank 0's `matrices`."""
    comm = velocity.comm
    M_rows, A_rows, G_rows, B, Ct, factors = own_rows
    require_indexable_system(comm, M_rows, A_rows, G_rows)
    pressure = Numbering.even(comm, G_rows.shape[1])
    M, A = (from_rows(comm, sp.csr_array(rows), len(velocity.ids)) for rows in (M_rows, A_rows))
    G = from_rows(comm, G_rows, len(pressure.ids))
    D, notes, eliminated = comm.bcast(
        matrices and (matrices.D, matrices.notes, matrices.eliminated)
    )
    return System(
        *(M, A, G, B, Ct.T, D, velocity, pressure, MassSolver(Solvers(comm, G), M, A)),
        notes=notes,
        balance=None if factors is None else factors[:, None],
        eliminated=eliminated,
    )
