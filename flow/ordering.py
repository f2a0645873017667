"""Function spaces whose unknowns are in the order of the mesh's nodes, which is that of all files.

DOLFINx would choose an order of its own. A vector from a file would then fit a matrix in shape, and
give a wrong product.
"""

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from stillwake.core.runtime.parallel import Indices


def ordered_space(
    mesh: dolfinx.mesh.Mesh, element: tuple, cell_nodes: Indices
) -> tuple[dolfinx.fem.FunctionSpace, Indices]:
    """A Lagrange space, and the ascending numbers of the nodes that this rank owns in it.

    `cell_nodes` has the numbers of each cell's nodes.
    """
    space = dolfinx.fem.functionspace(mesh, element)
    given, shared = space.dofmap, space.dofmap.index_map
    owned = shared.size_local
    ids = np.empty(owned + shared.num_ghosts, np.int64)
    ids[given.list] = cell_nodes
    order = np.argsort(ids[:owned])
    places = np.arange(len(ids), dtype=np.int32)
    places[order] = np.arange(owned)

    # The ghosts keep their places on this rank, and learn their new ones from their owners.
    moved = dolfinx.la.vector(shared, 1, dtype=np.int64)
    moved.array[:owned] = shared.local_range[0] + places[:owned].astype(np.int64)
    moved.scatter_forward()
    ghosts = moved.array[owned:].copy()
    index_map = dolfinx.common.IndexMap(mesh.comm, owned, ghosts, shared.owners, tag=1)

    cells = dolfinx.cpp.graph.AdjacencyList_int32(places[given.list])
    dofmap = dolfinx.cpp.fem.DofMap(given.dof_layout, index_map, given.bs, cells, given.bs)
    core = space._cpp_object
    renumbered = dolfinx.cpp.fem.FunctionSpace_float64(core.mesh, core.element, dofmap)
    return dolfinx.fem.FunctionSpace(mesh, space.ufl_element(), renumbered), ids[order]
