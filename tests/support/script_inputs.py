"""What a DOLFINx script would give: meshes with their tags, and cases as dicts."""

from mpi4py import MPI

import dolfinx
import numpy as np

import stillwake as sw

NAMES = {"Inlet": 1, "Outlet": 2, "Walls": 3}
DUCT = {
    "reynolds": 10,
    "boundaries": {
        "Inlet": {"type": "inflow", "profile": "parabolic"},
        "Outlet": {"type": "outflow"},
        "Walls": {"type": "wall", "forces": True},
    },
}
DEVICES = {
    "actuators": [{"type": "slot", "boundary": "Walls", "between": [[0.6, 0], [1.4, 0]]}],
    "sensors": [{"type": "velocity-y", "at": [1.5, 0.4]}],
}


def duct_tags(mesh):
    """For a duct from x = 0 to x = 2."""
    side = mesh.topology.dim - 1
    mesh.topology.create_connectivity(side, side + 1)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    x = dolfinx.mesh.compute_midpoints(mesh, side, facets)[:, 0]
    values = np.select([np.isclose(x, 0), np.isclose(x, 2)], [1, 2], 3)
    return dolfinx.mesh.meshtags(mesh, side, facets, values.astype(np.int32))


def rectangle(comm=MPI.COMM_WORLD, cell="triangle", cells=(6, 4), **options):
    kind = dolfinx.mesh.CellType[cell]
    return dolfinx.mesh.create_rectangle(comm, [[0, 0], [2, 1]], cells, kind, **options)


def box(comm=MPI.COMM_WORLD):
    return dolfinx.mesh.create_box(comm, [[0, 0, 0], [2, 1, 1]], (3, 2, 2))


def given(mesh):
    return sw.from_dolfinx(mesh, duct_tags(mesh), names=NAMES)


def disc_or_ball(comm, dimension, order, file=None, quadrilaterals=False):
    """As gmsh's MeshData, and in a file that gmsh itself writes."""
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.occ
        shapes.addDisk(0, 0, 0, 1, 1) if dimension == 2 else shapes.addSphere(0, 0, 0, 1)
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(dimension - 1, [1], 7, "Rim")
        gmsh.model.addPhysicalGroup(dimension, [1], 1, "Fluid")
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
        gmsh.option.setNumber("Mesh.RecombineAll", quadrilaterals)
        gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 3)
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        if file:
            gmsh.write(str(file))
        return model_to_mesh(gmsh.model, comm, 0, gdim=dimension)
    finally:
        gmsh.finalize()


def parabola(x):
    return 4 * x[1] * (1 - x[1]), 0 * x[0]


def with_inflow(velocity, mesh):
    inlet = {"type": "inflow", "velocity": velocity}
    return sw.load_case(DUCT, {"boundaries.Inlet": inlet}, mesh=mesh)
