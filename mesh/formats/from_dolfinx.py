"""Takes a DOLFINx mesh out of its partition, into an order that its geometry alone decides."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from stillwake.core.files.held import HeldFile
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices, on_root, together
from stillwake.mesh.formats.gmsh.msh_writer import msh_bytes
from stillwake.mesh.raw import RawMesh, groups_from_markers, listing, region_notes, unused_notes
from stillwake.mesh.simplices import EDGES
from stillwake.mesh.triangulation import FacetGroup


class _Shape(NamedTuple):
    """A kind of cell, with its corners in the order of a `RawMesh`.

    `corners` has their numbers in Basix, and `places` their reference coordinates. Each further
    node of order 2 lies in the middle of the corners that `between` lists.
    """

    corners: list[int]
    places: Array
    between: list[list[int]]


_SHAPES = {
    "triangle": _Shape([0, 1, 2], np.eye(3)[:, 1:], EDGES[2].tolist()),
    "tetrahedron": _Shape([0, 1, 2, 3], np.eye(4)[:, 1:], EDGES[3].tolist()),
    "quadrilateral": _Shape(
        [0, 1, 3, 2],
        np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]),
        [[0, 1], [1, 2], [2, 3], [3, 0], [0, 1, 2, 3]],
    ),
}


class _Part(NamedTuple):
    """Cells and tagged facets, by the global numbers of the geometry's nodes."""

    points: Array
    cells: Indices
    facets: Indices
    markers: Indices
    regions: Indices


def from_dolfinx(
    mesh: Any, facet_tags: Any = None, *, names: Mapping[str, int] | None = None
) -> HeldFile:
    """Take a DOLFINx mesh as the `mesh` of a case. All ranks of the mesh make the call.

    The mesh is copied, and is then checked and cleaned as a file would be. A run stores it in its
    folder, so that the command line can go on without the script.

    Args:
        mesh: A `dolfinx.mesh.Mesh` of triangles, quadrilaterals or tetrahedra, of any order and
            partition. Or the `MeshData` of `dolfinx.io.gmsh`, which brings its tags and names.
        facet_tags: The `MeshTags` of its facets. Without any, choose the boundaries by `box`.
        names: The tag for each name that the case's `boundaries` use, as in `{"Inlet": 1}`. A tag
            without a name goes by its number.

    Returns:
        The value for `mesh=` in `load_case` or `Case.updated`. It is the same for any partition.

    Raises:
        InputError: If the cells are of another kind, or the tags or names do not fit the mesh.

    Example:
        >>> import dolfinx
        >>> from mpi4py import MPI
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
        >>> lid = {"type": "moving-wall", "velocity": [1, 0], "box": [[0, 1], [1, 1]]}
        >>> walls = {"Lid": lid, "Walls": {"type": "wall", "box": [[0, 0], [1, 1]]}}
        >>> cavity = sw.load_case({"boundaries": walls}, reynolds=10, mesh=sw.from_dolfinx(square))
        >>> sw.run(cavity, until="steady").sizes.velocity
        242
    """
    cell_tags = None
    named: dict[int, str] = {}
    unused: list[str] = []
    if hasattr(mesh, "physical_groups"):
        top = mesh.mesh.topology.dim
        groups = sorted(mesh.physical_groups.items())
        if facet_tags is None:
            facet_tags = mesh.facet_tags
            named = {int(tag): name for name, (dim, tag) in groups if dim == top - 1}
        unused = [f"the physical group {name}" for name, (dim, _) in groups if dim < top - 1]
        mesh, cell_tags = mesh.mesh, mesh.cell_tags
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(
            "from_dolfinx takes a dolfinx.mesh.Mesh, or the MeshData of dolfinx.io.gmsh, not a "
            f"{type(mesh).__name__}. Name a file as mesh.file."
        )
    comm = MPI.Intracomm(mesh.comm)
    with together(comm):
        shape = _shape_of(mesh)
        _check_tags(mesh, facet_tags)
        asked = _by_tag({} if names is None else names)
    parts = comm.gather(_own_part(mesh, facet_tags, cell_tags))

    def content() -> bytes:
        assert parts is not None
        whole = _Part(*map(np.concatenate, zip(*parts, strict=True)))
        raw = _raw_mesh(whole, shape, mesh.geometry.cmaps[0])
        groups = _with_names(raw.groups, named, asked)
        return msh_bytes(replace(raw, groups=groups, notes=raw.notes + unused_notes(unused)))

    return HeldFile("dolfinx", ".msh", on_root(comm, content))


def _shape_of(mesh: Any) -> _Shape:
    kinds = [kind.name for kind in mesh.topology.entity_types[-1]]
    if len(kinds) > 1 or kinds[0] not in _SHAPES:
        raise InputError(
            f"The DOLFINx mesh has cells of the type {' and '.join(kinds)}. Give one of triangles "
            "alone, of quadrilaterals alone, or in 3D of tetrahedra."
        )
    return _SHAPES[kinds[0]]


def _check_tags(mesh: Any, tags: Any) -> None:
    if tags is None:
        return
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise InputError(
            f"facet_tags must be a dolfinx.mesh.MeshTags, not a {type(tags).__name__}. Make them "
            "with dolfinx.mesh.meshtags, and pass any names as names=."
        )
    side = mesh.topology.dim - 1
    if tags.dim != side:
        raise InputError(
            f"facet_tags marks entities of dimension {tags.dim}, but this mesh's facets have "
            f"dimension {side}. Give the tags of the facets."
        )
    if tags.topology.index_map(0) is not mesh.topology.index_map(0):
        raise InputError(
            "facet_tags belongs to another mesh. Make the tags on this one; after a refinement, "
            "dolfinx.mesh.transfer_meshtag carries them over."
        )


def _by_tag(names: Mapping[str, int]) -> dict[int, str]:
    usage = 'names gives each name one whole number, as in {"Inlet": 1}'
    if not isinstance(names, Mapping):
        raise InputError(f"{usage}, so it cannot be a {type(names).__name__}.")
    found: dict[int, str] = {}
    for name, tag in names.items():
        if not (isinstance(name, str) and isinstance(tag, Integral)):
            raise InputError(f"{usage}, not {{{name!r}: {tag!r}}}.")
        if not (name.strip() and name.isprintable()) or set(name) & set('"$'):
            raise InputError(f'{name!r} cannot name a boundary. Use one line, without " and $.')
        if found.setdefault(int(tag), name) != name:
            raise InputError(f"names gives the tag {tag} to {found[int(tag)]} and to {name}.")
    return found


def _with_names(
    groups: tuple[FacetGroup, ...], named: dict[int, str], asked: dict[int, str]
) -> tuple[FacetGroup, ...]:
    """The names that were `asked` for replace those that the mesh came with."""
    present = [group.number for group in groups]
    for tag, name in asked.items():
        if tag not in present:
            found = f"The tags are {listing(present)}" if present else "Pass the facet_tags too"
            raise InputError(f"names gives {name} the tag {tag}, which no facet has. {found}.")
    names = {tag: name for tag, name in named.items() if name not in asked.values()} | asked
    return tuple(replace(group, name=names.get(group.number or 0)) for group in groups)


def _own_part(mesh: Any, facet_tags: Any, cell_tags: Any) -> _Part:
    """Tags count on ghost facets too, since a script may have set them on one rank alone."""
    top = mesh.topology.dim
    nodes = mesh.geometry.index_map()
    numbers = nodes.local_to_global(np.arange(len(mesh.geometry.x), dtype=np.int32))
    cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(top).size_local]
    facets, markers = np.zeros((0, top), np.int32), np.zeros(0, np.int64)
    if facet_tags is not None:
        mesh.topology.create_connectivity(top - 1, top)
        mesh.topology.create_connectivity(top, top - 1)
        markers = np.array(facet_tags.values)
        if len(markers):
            facets = dolfinx.mesh.entities_to_geometry(mesh, top - 1, facet_tags.indices)[:, :top]
    regions = np.zeros(0, np.int64) if cell_tags is None else np.unique(cell_tags.values)
    points = mesh.geometry.x[: nodes.size_local].astype(float)
    return _Part(points, numbers[cells], numbers[facets], markers, regions)


def _raw_mesh(whole: _Part, shape: _Shape, cell_map: Any) -> RawMesh:
    if not np.isfinite(whole.points).all():
        raise InputError("A coordinate of the DOLFINx mesh is not a finite number.")
    vertices, numbers = _sorted_vertices(whole.points, whole.cells[:, shape.corners])
    corners = numbers[whole.cells[:, shape.corners]]
    order = np.lexsort(np.sort(corners, axis=1).T[::-1])
    points, cells = whole.points[vertices], corners[order]
    if cell_map.degree > 1:
        points, cells = _with_middles(
            points, cells, shape, _middles(shape, cell_map) @ whole.points[whole.cells[order]]
        )
    tagged = np.column_stack([np.sort(numbers[whole.facets], axis=1), whole.markers])
    tagged = np.unique(tagged, axis=0)
    groups, notes = groups_from_markers(tagged[:, :-1].astype(np.int64), tagged[:, -1])
    notes += region_notes(np.unique(whole.regions).tolist())
    if cell_map.degree > 2:
        notes += (
            f"cells of order {cell_map.degree} were lowered to order 2: each edge keeps its ends "
            "and its middle.",
        )
    if shape.places.shape[1] == 3:
        return RawMesh(points, [], groups, notes, [cells])
    return RawMesh(points, [cells], groups, notes)


def _sorted_vertices(points: Array, corners: Indices) -> tuple[Indices, Indices]:
    """The nodes that are corners, by x, y and z, and the place of each node in that list.

    The two faces of a slit have vertices in one place. The cells beside them tell these apart.
    """
    centres = points[corners].mean(axis=1).repeat(corners.shape[1], axis=0)
    nodes = corners.ravel()
    nodes = nodes[np.lexsort(np.hstack([points[nodes], centres]).T[::-1])]
    vertices = nodes[np.sort(np.unique(nodes, return_index=True)[1])]
    numbers = np.full(len(points), -1)
    numbers[vertices] = np.arange(len(vertices))
    return vertices, numbers


def _middles(shape: _Shape, cell_map: Any) -> Array:
    """The weights of a cell's own nodes in each further node of order 2."""
    places = np.array([shape.places[corners].mean(axis=0) for corners in shape.between])
    kind = cell_map.dtype
    weights = cell_map.push_forward(places.astype(kind), np.eye(cell_map.dim, dtype=kind))
    # A node that the cell has already keeps every digit.
    is_whole = np.abs(weights - weights.round()) < 100 * np.finfo(kind).eps
    weights = np.where(is_whole, weights.round(), weights).astype(float)
    return weights / weights.sum(axis=1, keepdims=True)


def _with_middles(
    points: Array, corners: Indices, shape: _Shape, middles: Array
) -> tuple[Array, Indices]:
    """`middles` is (cell, node, x). Cells that have an edge in common share its node."""
    ends = np.sort(corners[:, [[ring[0], ring[1]] for ring in shape.between]], axis=2)
    keys = ends[..., 0] * len(points) + ends[..., 1]
    if len(shape.between[-1]) > 2:
        keys[:, -1] = len(points) ** 2 + np.arange(len(corners))
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    cells = np.hstack([corners, len(points) + numbers.reshape(keys.shape)])
    return np.vstack([points, middles.reshape(-1, 3)[first]]), cells
