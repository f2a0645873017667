"""Spreads a triangulation over the ranks."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.triangulation import Triangulation

CELL_NAMES = {2: "triangle", 3: "tetrahedron"}
# Basix numbers the edges from the last vertices to the first.
TO_BASIX = {2: [0, 1, 2, 4, 5, 3], 3: [0, 1, 2, 3, 9, 8, 5, 7, 6, 4]}
# For each rank. With fewer, the partitioner is likely to leave a rank without any cell.
_FEWEST_CELLS = 4


def distribute_mesh(comm: MPI.Intracomm, mesh: Triangulation | None) -> dolfinx.mesh.Mesh:
    """Rank 0 passes the triangulation; the others pass None."""
    dimension = comm.bcast(mesh and mesh.dimension)
    too_small = f"The mesh is too small for {comm.size} ranks. Use fewer, or refine it."
    if comm.bcast(mesh and len(mesh.cells)) < _FEWEST_CELLS * comm.size:
        raise InputError(too_small)
    order = TO_BASIX[dimension]
    cells = np.empty((0, len(order)), np.int64) if mesh is None else mesh.cells[:, order]
    points = np.empty((0, dimension)) if mesh is None else mesh.points
    element = basix.ufl.element("Lagrange", CELL_NAMES[dimension], 2, shape=(dimension,))
    spread = dolfinx.mesh.create_mesh(comm, np.ascontiguousarray(cells), ufl.Mesh(element), points)
    if not all(comm.allgather(spread.topology.index_map(dimension).size_local)):
        raise InputError(too_small)
    return spread
