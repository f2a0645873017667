"""XDMF files as DOLFINx, legacy FEniCS and meshio write them.

meshio reads only one grid per file, and DOLFINx keeps its tags in further grids.
"""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from stillwake.core.errors import InputError
from stillwake.mesh.raw import (
    HIGH_ORDER,
    QUADRILATERALS,
    THREE_DIMENSIONAL,
    RawMesh,
    groups_from_markers,
    read_xml,
)
from stillwake.mesh.triangulation import EdgeGroup

# A six-node triangle is in VTK's order, which is gmsh's and not DOLFINx's own.
_NODE_COUNTS = {
    "polyvertex": 1, "polyline": 2, "edge_3": 3, "triangle": 3, "triangle_6": 6, "tri_6": 6,
    "quadrilateral": 4, "quadrilateral_8": 8, "quadrilateral_9": 9,
}  # fmt: skip
_MIXED_CODES = {
    1: "polyvertex", 2: "polyline", 4: "triangle", 5: "quadrilateral", 6: "tetrahedron",
    7: "pyramid", 8: "wedge", 9: "hexahedron", 34: "edge_3", 35: "quadrilateral_9",
    36: "triangle_6", 37: "quadrilateral_8", 38: "tetrahedron_10", 39: "pyramid_13",
    40: "wedge_15", 41: "wedge_18", 48: "hexahedron_20", 49: "hexahedron_24", 50: "hexahedron_27",
}  # fmt: skip

# The positions of some cells in their grid, and their nodes.
type Cells = tuple[NDArray[np.int64], NDArray[np.int64]]


def read_xdmf(path: Path, points: NDArray[np.float64] | None = None) -> RawMesh:
    """`points` are those of the mesh, for a file of tags that has none of its own."""
    document = _Document(path)
    grids = [(grid, document.cells(grid)) for grid in document.grids()]
    if any(kind.startswith("quad") for _, cells in grids for kind in cells):
        raise InputError(QUADRILATERALS)
    # Later grids of triangles are cell tags or time steps.
    main_grid, main_cells = next(
        ((grid, cells) for grid, cells in grids if any(kind.startswith("tri") for kind in cells)),
        grids[0],
    )
    own_points = document.points(main_grid)
    if own_points is not None:
        points = own_points
    if points is None:
        raise InputError("the file has no points. Name the mesh's own file; this may be its tags.")

    groups: list[EdgeGroup] = []
    for grid, cells in grids:
        lines = [cells[kind] for kind in ("polyline", "edge_3") if kind in cells]
        if not lines or (markers := document.markers(grid)) is None:
            continue
        edges = np.vstack([nodes[:, :2] for _, nodes in lines])
        grid_points = document.points(grid)
        if grid_points is not None and not np.array_equal(grid_points, points):
            edges = _renumbered(edges, grid_points, points)
        found = groups_from_markers(edges, np.concatenate([markers[rows] for rows, _ in lines]))
        groups.extend(found)
    triangles = [nodes for kind, (_, nodes) in main_cells.items() if kind.startswith("tri")]
    return RawMesh(points, triangles, _merged(groups))


def xdmf_sources(path: Path) -> list[Path]:
    items = read_xml(path).iter("DataItem")
    return [path, *(_heavy_data(path, item)[0] for item in items if _format(item) != "xml")]


def _renumbered(
    edges: NDArray[np.int64], own: NDArray[np.float64], common: NDArray[np.float64]
) -> NDArray[np.int64]:
    distance, nearest = KDTree(common[:, :2]).query(own[edges, :2])
    if distance.max() > 1e-6 * np.ptp(common):
        raise InputError("the file holds several meshes. Write one mesh and its tags to a file.")
    return nearest


def _merged(groups: list[EdgeGroup]) -> tuple[EdgeGroup, ...]:
    merged: dict[int | None, EdgeGroup] = {}
    for group in groups:
        known = merged.setdefault(group.number, group)
        if known is not group:
            merged[group.number] = replace(known, edges=np.vstack([known.edges, group.edges]))
    return tuple(merged.values())


def _format(item: Element) -> str:
    return "xml" if item.get("Reference") else item.get("Format", "XML").lower()


def _heavy_data(path: Path, item: Element) -> tuple[Path, str]:
    """The file that holds an item's numbers, and the data set within it."""
    name, dataset = (item.text or "").strip(), ""
    if _format(item) == "hdf":
        name, _, dataset = name.rpartition(":")
    # meshio records the path as it was typed, which may hold folders.
    for candidate in (path.parent / name, path.parent / Path(name).name):
        if candidate.is_file():
            return candidate, dataset
    raise InputError(f"its data file {name} is missing. Copy it to the folder of {path.name}.")


def _check_kind(kind: str) -> None:
    if kind.startswith(("tet", "hex", "wedge", "pyramid", "3d")):
        raise InputError(THREE_DIMENSIONAL)
    if kind in _NODE_COUNTS:
        return
    if kind.startswith(("quad", "2d")):
        raise InputError(QUADRILATERALS)
    if kind.startswith(("tri", "edge")):
        raise InputError(HIGH_ORDER)
    raise InputError(f"the mesh has cells of type {kind!r}. Use triangles alone.")


def _split_mixed(values: list[int]) -> dict[str, Cells]:
    rows, nodes = defaultdict(list), defaultdict(list)
    position = row = 0
    while position < len(values):
        kind = _MIXED_CODES.get(values[position], str(values[position]))
        _check_kind(kind)
        # These two kinds state their number of nodes.
        position += 2 if kind in ("polyvertex", "polyline") else 1
        rows[kind].append(row)
        nodes[kind].append(values[position : position + _NODE_COUNTS[kind]])
        position += _NODE_COUNTS[kind]
        row += 1
    return {kind: (np.array(rows[kind]), np.array(nodes[kind])) for kind in rows}


class _Document:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._root = read_xml(path)

    def grids(self) -> list[Element]:
        grids = [grid for grid in self._root.iter("Grid") if grid.find("Topology") is not None]
        if not grids:
            raise ValueError("it has no Grid with a Topology")
        steps = [grid for grid in grids if grid.find("Time") is not None]
        return [grid for grid in grids if grid not in steps[1:]]

    def points(self, grid: Element) -> NDArray[np.float64] | None:
        """None if the grid only refers to another one's."""
        geometry = grid.find("Geometry")
        if geometry is None or geometry.find("DataItem") is None:
            return None
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout not in ("XY", "XYZ"):
            raise InputError(f"its points are stored as {layout}. Write them as XY or XYZ.")
        return self._array(geometry).astype(np.float64).reshape(-1, len(layout))

    def cells(self, grid: Element) -> dict[str, Cells]:
        topology = grid.findall("Topology")[0]
        if topology.find("DataItem") is None:
            return {}
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        if kind == "mixed":
            return _split_mixed(self._array(topology).astype(np.int64).ravel().tolist())
        _check_kind(kind)
        nodes = self._array(topology).astype(np.int64)
        width = nodes.shape[1] if nodes.ndim == 2 else _NODE_COUNTS[kind]
        if kind.startswith("tri") and width != _NODE_COUNTS[kind]:
            raise InputError(HIGH_ORDER)
        nodes = nodes.reshape(-1, width)
        return {kind: (np.arange(len(nodes)), nodes)}

    def markers(self, grid: Element) -> NDArray | None:
        candidates = {}
        for attribute in grid.findall("Attribute"):
            name = attribute.get("Name", "")
            # gmsh's geometrical numbers look like tags, but are not the user's.
            if attribute.get("Center") == "Cell" and name != "gmsh:geometrical":
                values = self._array(attribute)
                if values.size == len(values) and not (values % 1).any():
                    candidates[name] = values.ravel()
        if "gmsh:physical" in candidates:
            return candidates["gmsh:physical"]
        if len(candidates) > 1:
            raise InputError(
                f"its edges carry several sets of tags ({', '.join(candidates)}). "
                "Write only the one that marks the boundaries."
            )
        return next(iter(candidates.values()), None)

    def _array(self, parent: Element) -> NDArray:
        item = parent.find("DataItem")
        if item is not None and (reference := item.get("Reference")):
            target = (item.text or "").strip() if reference == "XML" else reference
            item = self._root.find(re.sub(r"^/Xdmf", ".", target))
        if item is None:
            raise ValueError(f"a {parent.tag} has no data")
        shape = [int(length) for length in item.get("Dimensions", "-1").split()]
        if _format(item) == "xml":
            return np.array((item.text or "").split(), dtype=np.float64).reshape(shape)
        file, dataset = _heavy_data(self._path, item)
        if _format(item) == "hdf":
            # Cluster file systems often refuse locks, and reading needs none.
            with h5py.File(file, "r", locking=False) as store:
                return np.asarray(store[dataset]).reshape(shape)
        number_type = item.get("DataType", item.get("NumberType", "Float"))
        byte_order = ">" if item.get("Endian") == "Big" else "<"
        dtype = byte_order + number_type[0].lower() + item.get("Precision", "4")
        return np.fromfile(file, dtype, offset=int(item.get("Seek", 0))).reshape(shape)
