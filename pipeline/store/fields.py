"""Fields at the mesh's nodes, for ParaView and the report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from stillwake.core.files.storage import whole_file, write_text
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.settings import Kind
from stillwake.flow.layout import TEMPERATURE, NodeLayout
from stillwake.flow.space import TaylorHood
from stillwake.mesh.simplices import EDGES
from stillwake.mesh.triangulation import FacetGroup, Triangulation, no_facets

_CELL_TYPES = {2: "triangle6", 3: "tetra10"}
_AS_READ = "as_read_"


def nodal(space: TaylorHood, name: str, field: Array) -> dict[str, Array]:
    """A field's velocity, vorticity and scalars, with a row for each node, whole on rank 0.

    In 3D there is also Q = −½ tr (∇v)², which is positive inside a vortex.
    """
    fields = {name: space.velocities(field), f"{name}_vorticity": space.vorticity(field)}
    for scalar, place in space.layout.scalar_places.items():
        fields[f"{name}_{scalar}"] = space.by_node(field)[:, place]
    if space.dimension == 3:
        fields[f"{name}_q"] = -np.einsum("nij,nji->n", *[space.gradient(field)] * 2) / 2
    return {key: space.nodes.gather(values) for key, values in fields.items()}


def drawn(fields: Mapping[str, Array], name: str, prefix: str) -> dict[str, Array]:
    """What the report draws of the field that `nodal` gave this name, under a new prefix."""
    kinds = [kind for kind in ("vorticity", TEMPERATURE) if f"{name}_{kind}" in fields]
    return {prefix + kind: fields[f"{name}_{kind}"] for kind in kinds}


def by_quantity(layout: NodeLayout, fields: Mapping[str, Array]) -> dict[str, Array]:
    """Fields with a row for each node, each split into its velocity and its named scalars."""
    parts = {name: rows[:, layout.velocity] for name, rows in fields.items()}
    for scalar, place in layout.scalar_places.items():
        parts |= {f"{name}_{scalar}": rows[:, place] for name, rows in fields.items()}
    return parts


def from_nodal(space: TaylorHood, name: str, fields: Mapping[str, Array]) -> Array:
    """This rank's part of the whole field, from what `nodal` gave on rank 0."""
    names = [name, *(f"{name}_{scalar}" for scalar in space.layout.scalars)]
    return np.column_stack([space.nodes.scatter(fields.get(each)) for each in names]).ravel()


def nodal_pressure(space: TaylorHood, mesh: Triangulation | None, pressure: Array) -> Array:
    """The pressure at every node, the mid-edge ones included, whole on rank 0."""
    parts = space.comm.gather((space.vertices.ids, pressure))
    if parts is None or mesh is None:
        return pressure[:0]
    whole = np.zeros(len(mesh.points))
    for ids, values in parts:
        whole[ids] = values
    middles = mesh.cells[:, mesh.dimension + 1 :]
    ends = mesh.cells[:, EDGES[mesh.dimension]]
    whole[middles] = whole[ends].mean(axis=2)
    return whole


def device_points(
    space: TaylorHood, mesh: Triangulation | None, weights: Array, devices: Sequence[Kind]
) -> Array:
    """Rows (number, x, y…) that show where each device acts or reads, on rank 0."""
    sizes = space.nodes.gather(np.linalg.norm(space.by_node(weights), axis=1))
    rows = [np.zeros((0, 1 + space.dimension))]
    for number, (device, size) in enumerate(zip(devices, sizes.T, strict=True), 1):
        at = getattr(device, "at", None)
        spread = getattr(device, "radius", None)
        if mesh is not None:
            points = np.array([at]) if at and not spread else mesh.points[size > 0.1 * size.max()]
            rows.append(np.column_stack([np.full(len(points), number), points]))
    return np.vstack(rows)


def write_fields(path: Path, mesh: Triangulation, fields: Mapping[str, Array]) -> None:
    import meshio

    def spatial(values: Array) -> Array:
        return np.pad(values, ((0, 0), (0, 3 - values.shape[1]))) if values.ndim == 2 else values

    data = {name: spatial(values) for name, values in fields.items()}
    with whole_file(path) as partial:
        grid = meshio.Mesh(spatial(mesh.points), [(_CELL_TYPES[mesh.dimension], mesh.cells)], data)
        meshio.write(partial, grid, file_format="vtu")


def write_series(path: Path, files: Mapping[float, str]) -> None:
    """A ParaView collection of these files, which lie beside it, by their times."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for t, name in files.items():
        ElementTree.SubElement(collection, "DataSet", timestep=f"{t:.12g}", part="0", file=name)
    ElementTree.indent(root)
    write_text(path, ElementTree.tostring(root, "unicode", xml_declaration=True) + "\n")


def read_fields(path: Path) -> tuple[Triangulation, dict[str, Array]]:
    """The mesh and the vector fields of a file from `write_fields`, each with any temperature."""
    import meshio

    try:
        grid = meshio.vtu.read(path)
        (block,) = grid.cells
        dimension = {name: d for d, name in _CELL_TYPES.items()}[block.type]
        mesh = Triangulation(grid.points[:, :dimension], block.data.astype(np.int64), ())
        fields = {name: x for name, x in grid.point_data.items() if x.ndim == 2}
        # A mode with a wavenumber has a third velocity on its 2D mesh.
        if not any(x[:, 2].any() for x in fields.values()):
            fields = {name: x[:, :dimension] for name, x in fields.items()}
        for name in [*fields]:
            if (scalar := grid.point_data.get(f"{name}_{TEMPERATURE}")) is not None:
                fields[name] = np.column_stack([fields[name], scalar])
        if not all(np.isfinite(x).all() for x in (mesh.points[mesh.cells], *fields.values())):
            raise ValueError("a value is not finite")
    except Exception as error:  # meshio raises whatever its parsers do
        raise InputError(
            f"{path} is damaged, or is no field that Stillwake wrote ({error!r}). Run the stage "
            "that writes it again."
        ) from None
    return mesh, fields


def mesh_arrays(mesh: Triangulation, as_read: Triangulation | None = None) -> dict[str, np.ndarray]:
    """If a case's inner walls have changed the mesh, it is also kept `as_read`, for other cases."""
    if as_read is not None and as_read is not mesh:
        return mesh_arrays(mesh) | {_AS_READ + key: x for key, x in mesh_arrays(as_read).items()}
    return {
        "points": mesh.points,
        "cells": mesh.cells,
        "names": np.array([group.name or "" for group in mesh.groups], dtype=str),
        "numbers": np.array([np.nan if g.number is None else g.number for g in mesh.groups], float),
        "notes": np.array(mesh.notes, dtype=str),
        "slits": mesh.slits,
    } | {f"edges{index}": group.facets for index, group in enumerate(mesh.groups)}


def stored_mesh(arrays: Mapping[str, np.ndarray]) -> Triangulation:
    """The mesh as it was read."""
    if f"{_AS_READ}points" in arrays:
        arrays = {k.removeprefix(_AS_READ): x for k, x in arrays.items() if k.startswith(_AS_READ)}
    groups = tuple(
        FacetGroup(
            str(name) or None, None if np.isnan(number) else int(number), arrays[f"edges{i}"]
        )
        for i, (name, number) in enumerate(zip(arrays["names"], arrays["numbers"], strict=True))
    )
    notes = tuple(map(str, arrays.get("notes", ())))
    slits = arrays.get("slits", no_facets())
    return Triangulation(arrays["points"], arrays["cells"], groups, notes, slits)
