"""MUMPS's own estimates for many ranks. An analysis factors nothing, so it needs no idle cores."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

import stillwake as sw
from stillwake.core.blocks import even_share
from stillwake.core.solvers.mumps.solver import MumpsSolver
from stillwake.core.sparse import Term, own_rows

_CSR_PARTS = ("data", "indices", "indptr")


def write_pattern(folder: str, name: str, level: int) -> dict[str, Any]:
    """A matrix [F G; Gᵀ 0] with the pattern of the case's pencil, in files that ranks can map."""
    from stillwake.case.meshed_flow import MeshedFlow, make_mesh

    case = sw.load_case(name, {"mesh.level": level, "limits.memory_gb": 1e3})
    domain = MeshedFlow(case, MPI.COMM_WORLD, make_mesh(case, MPI.COMM_WORLD), "").domain
    F = own_rows(domain.free_jacobian(domain.boundary_values, case.viscosity))
    G = own_rows(domain.G)
    whole = sp.block_array([[F, G], [G.T, None]], format="csr")
    for part in _CSR_PARTS:
        np.save(Path(folder, part), getattr(whole, part))
    return {"unknowns": F.shape[0]}


def estimates(folder: str) -> dict[str, Any]:
    """Each rank's entries, bytes and operations, with the settings of a run."""
    comm = MPI.COMM_WORLD
    data, indices, indptr = (np.load(Path(folder, f"{p}.npy"), mmap_mode="r") for p in _CSR_PARTS)
    size = len(indptr) - 1
    share = even_share(comm, size)
    starts = indptr[share.start : share.stop + 1]
    own = slice(starts[0], starts[-1])
    rows = sp.csr_array((data[own], indices[own], starts - starts[0]), (len(starts) - 1, size))
    solver = MumpsSolver(comm, [rows.shape[0]])
    solver.analyse([Term(0, 0, 1.0, rows)])
    assert solver.instance is not None
    by_rank = comm.allgather(solver.instance.estimate)
    solver.close()
    return {"by_rank": by_rank}
