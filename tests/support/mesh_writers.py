"""Write a Triangulation in each format that can be read, by the format's own library if present."""

import gzip
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import gmsh
import h5py
import meshio
import numpy as np
import ufl
from mesh_plain_writers import PLAIN_WRITERS, PlainMesh

from stillwake.mesh.built_in.gmsh_model import private_model
from stillwake.mesh.triangulation import Triangulation


def write_all_formats(triangulation: Triangulation, folder: Path) -> dict[str, Path]:
    """Keys ending in "-linear" lose the curved edges. Only "msh" ones keep the groups' names."""
    folder.mkdir(parents=True, exist_ok=True)
    writers = {
        "msh22-text": (".msh", write_msh, {"version": 2.2}),
        "msh22-binary": (".msh", write_msh, {"version": 2.2, "binary": True}),
        "msh41-text": (".msh", write_msh, {}),
        "msh41-binary": (".msh", write_msh, {"binary": True}),
        "msh22-linear": (".msh", write_msh, {"version": 2.2, "order": 1}),
        "msh41-linear": (".msh", write_msh, {"order": 1}),
        "xdmf-dolfinx": (".xdmf", write_dolfinx_xdmf, {}),
        "xdmf-dolfinx-linear": (".xdmf", write_dolfinx_xdmf, {"order": 1}),
        "xdmf-meshio": (".xdmf", write_meshio_xdmf, {}),
        "xdmf-meshio-mixed-linear": (".xdmf", write_mixed_xdmf, {}),
        "xdmf-fenics-linear": (".xdmf", write_fenics_xdmf, {}),
        "xml-embedded-linear": (".xml", write_dolfin_xml, {"markers": "embedded"}),
        "xml-facet-region-linear": (".xml", write_dolfin_xml, {"markers": "sorted"}),
        "xml-old-facet-region-linear": (".xml", write_dolfin_xml, {"markers": "encountered"}),
        "xml-gz-linear": (".xml.gz", write_dolfin_xml, {"markers": "collection"}),
    }
    paths = {
        key: write(triangulation, folder / (key + suffix), **options)
        for key, (suffix, write, options) in writers.items()
    }
    points, cells, edges, numbers = _arrays(triangulation, 1)
    plain = PlainMesh(
        points, cells.tolist(), {n: edges[numbers == n].tolist() for n in set(numbers)}
    )
    for key, (suffix, write) in PLAIN_WRITERS.items():
        paths[f"{key}-linear"] = write(plain, folder / (key + suffix))
    return paths


def _arrays(mesh, order):
    """Points, cells, tagged edges and their numbers, without mid-edge nodes at order 1."""
    sides = mesh.cells[:, [[0, 1, 3], [1, 2, 4], [2, 0, 5]]].reshape(-1, 3).tolist()
    middle = {frozenset(side[:2]): side[2] for side in sides}
    rows = [
        [*edge, middle[frozenset(edge)], group.number]
        for group in mesh.groups
        for edge in group.facets.tolist()
    ]
    table = np.array(rows, dtype=np.int64).reshape(-1, 4)
    cells = mesh.cells[:, : 3 * order]
    used, cells = np.unique(cells, return_inverse=True)
    return mesh.points[used], cells, np.searchsorted(used, table[:, : order + 1]), table[:, 3]


def write_msh(mesh, path, version=4.1, binary=False, order=2):
    points, cells, edges, numbers = _arrays(mesh, order)
    line, triangle = {1: (1, 2), 2: (8, 9)}[order]
    with private_model():
        surface = gmsh.model.addDiscreteEntity(2)
        coordinates = np.pad(points, [(0, 0), (0, 1)]).ravel()
        gmsh.model.mesh.addNodes(2, surface, np.arange(len(points)) + 1, coordinates)
        gmsh.model.mesh.addElementsByType(surface, triangle, [], cells.ravel() + 1)
        gmsh.model.addPhysicalGroup(2, [surface], 1000, "Fluid")
        for group in mesh.groups:
            curve = gmsh.model.addDiscreteEntity(1)
            nodes = edges[numbers == group.number].ravel() + 1
            gmsh.model.mesh.addElementsByType(curve, line, [], nodes)
            gmsh.model.addPhysicalGroup(1, [curve], group.number, group.name or "")
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(path))
    return path


def write_dolfinx_xdmf(mesh, path, order=2, tags_path=None):
    """The mesh, cell tags and facet tags, as grids of one file unless `tags_path` is given."""
    points, cells, edges, numbers = _arrays(mesh, order)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", order, shape=(2,)))
    cells = np.ascontiguousarray(cells[:, [0, 1, 2, 4, 5, 3][: 3 * order]])
    domain = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells=cells, x=points, e=element)
    domain.topology.create_connectivity(1, 2)
    number_of = dict(zip(map(frozenset, edges[:, :2].tolist()), numbers, strict=True))
    facets = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
    nodes = dolfinx.mesh.entities_to_geometry(domain, 1, facets)[:, :2]
    ends = np.asarray(domain.geometry.input_global_indices)[nodes].tolist()
    values = np.array([number_of.get(frozenset(pair), 0) for pair in ends], dtype=np.int32)
    facet_tags = dolfinx.mesh.meshtags(domain, 1, facets[values > 0], values[values > 0])
    every_cell = np.arange(len(cells), dtype=np.int32)
    cell_tags = dolfinx.mesh.meshtags(domain, 2, every_cell, np.full_like(every_cell, 1000))
    facet_tags.name, cell_tags.name = "facet_tags", "cell_tags"
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(cell_tags, domain.geometry)
        if tags_path is None:
            file.write_meshtags(facet_tags, domain.geometry)
    if tags_path is not None:
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, tags_path, "w") as file:
            file.write_meshtags(facet_tags, domain.geometry)
    return path


def write_meshio_xdmf(mesh, path, data_format="HDF"):
    """NAME.xdmf and NAME_facets.xdmf, which numbers its points differently."""
    points, cells, edges, numbers = _arrays(mesh, 2)
    meshio.Mesh(points, {"triangle6": cells}).write(path, data_format=data_format)
    facets = meshio.Mesh(
        points[::-1], {"line3": len(points) - 1 - edges}, cell_data={"name_to_read": [numbers]}
    )
    facets.write(path.with_stem(path.stem + "_facets"), data_format=data_format)
    return path


def write_mixed_xdmf(mesh, path):
    """What `meshio convert` makes of a .msh file."""
    points, cells, edges, numbers = _arrays(mesh, 1)
    ones = np.ones(len(cells), dtype=np.int64)
    meshio.Mesh(
        np.pad(points, [(0, 0), (0, 1)]),
        [("line", edges), ("triangle", cells)],
        cell_data={"gmsh:geometrical": [numbers + 10, ones], "gmsh:physical": [numbers, ones]},
    ).write(path)
    return path


def _all_edges(cells, edges, numbers):
    """Every edge's marker, as DOLFIN's sorted cells first meet them, and each cell's edges."""
    number_of = {tuple(sorted(e)): n for e, n in zip(edges.tolist(), numbers, strict=True)}
    by_cell = [[(b, c), (a, c), (a, b)] for a, b, c in np.sort(cells).tolist()]
    return {edge: number_of.get(edge, 0) for cell in by_cell for edge in cell}, by_cell


def write_fenics_xdmf(mesh, path):
    """A mesh, and in NAME_boundaries.xdmf a MeshFunction over all its edges."""
    points, cells, edges, numbers = _arrays(mesh, 1)
    markers, _ = _all_edges(cells, edges, numbers)
    values = np.array([[number or 2**64 - 1] for number in map(int, markers.values())], np.uint64)

    def write(file, kind, topology, values=None):
        with h5py.File(file.with_suffix(".h5"), "w") as store:

            def item(name, array):
                store[f"/Mesh/0/{name}"] = array
                return (
                    f'<DataItem Dimensions="{array.shape[0]} {array.shape[1]}" Format="HDF">'
                    f"{file.stem}.h5:/Mesh/0/{name}</DataItem>"
                )

            grid = (
                f'<Topology TopologyType="{kind}" NodesPerElement="{topology.shape[1]}">'
                f"{item('topology', topology)}</Topology>"
                f'<Geometry GeometryType="XY">{item("geometry", points)}</Geometry>'
            )
            if values is not None:
                grid += f'<Attribute Name="f" Center="Cell">{item("values", values)}</Attribute>'
        file.write_text(
            '<?xml version="1.0"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>\n<Xdmf Version="3.0">'
            f'<Domain><Grid Name="mesh" GridType="Uniform">{grid}</Grid></Domain></Xdmf>\n'
        )

    write(path, "Triangle", np.sort(cells))
    write(path.with_stem(path.stem + "_boundaries"), "PolyLine", np.array(list(markers)), values)
    return path


def write_dolfin_xml(mesh, path, markers="embedded"):
    """`markers`: embedded, or in NAME_facet_region as collection, sorted or encountered."""
    points, cells, edges, numbers = _arrays(mesh, 1)
    marker_of, by_cell = _all_edges(cells, edges, numbers)
    collection = [
        '<mesh_value_collection type="uint" dim="1">',
        *(
            f'<value cell_index="{cell}" local_entity="{local}" value="{marker_of[edge]}"/>'
            for cell, sides in enumerate(by_cell)
            for local, edge in enumerate(sides)
            if marker_of[edge]
        ),
        "</mesh_value_collection>",
    ]

    def write(file, lines):
        data = "\n".join(['<?xml version="1.0"?>', "<dolfin>", *lines, "</dolfin>"]).encode()
        file.write_bytes(gzip.compress(data) if file.suffix == ".gz" else data)

    lines = [f'<mesh celltype="triangle" dim="2"><vertices size="{len(points)}">']
    lines += [f'<vertex index="{i}" x="{x}" y="{y}"/>' for i, (x, y) in enumerate(points)]
    lines += [f'</vertices><cells size="{len(cells)}">']
    lines += [
        f'<triangle index="{i}" v0="{a}" v1="{b}" v2="{c}"/>' for i, (a, b, c) in enumerate(cells)
    ]
    domains = ["<domains>", *collection, "</domains>"] if markers == "embedded" else []
    write(path, [*lines, "</cells>", *domains, "</mesh>"])
    companion = path.with_name(path.name.replace(".xml", "_facet_region.xml"))
    if markers == "collection":
        write(companion, ["<mesh_function>", *collection, "</mesh_function>"])
    elif markers != "embedded":
        order = sorted(marker_of) if markers == "sorted" else marker_of
        entities = [f'<entity index="{i}" value="{marker_of[e]}"/>' for i, e in enumerate(order)]
        opening = f'<mesh_function type="uint" dim="1" size="{len(entities)}">'
        write(companion, [opening, *entities, "</mesh_function>"])
    return path
