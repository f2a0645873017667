"""Spreads a triangulation over the ranks."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from stillwake.mesh.triangulation import Triangulation

# Basix numbers an edge's node after the vertex opposite to it.
_GMSH_TO_BASIX = [0, 1, 2, 4, 5, 3]


def distribute_mesh(comm: MPI.Intracomm, mesh: Triangulation | None) -> dolfinx.mesh.Mesh:
    """Rank 0 passes the triangulation; the others pass None."""
    cells = np.empty((0, 6), np.int64) if mesh is None else mesh.cells[:, _GMSH_TO_BASIX]
    points = np.empty((0, 2)) if mesh is None else mesh.points
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    return dolfinx.mesh.create_mesh(comm, np.ascontiguousarray(cells), ufl.Mesh(element), points)
