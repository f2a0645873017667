"""The grids and arrays of an XDMF file, wherever it keeps their numbers."""

import math
import re
from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from numpy.typing import NDArray

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.formats.content import check_size, most_unpacked, numbers, read_xml, whole
from stillwake.mesh.raw import NOT_TETRAHEDRA

# Quadratic cells are in VTK's order, which is ours and not DOLFINx's own.
_NODE_COUNTS = {
    "polyvertex": 1, "polyline": 2, "edge_3": 3, "triangle": 3, "triangle_6": 6, "tri_6": 6,
    "quadrilateral": 4, "quadrilateral_8": 8, "quad_8": 8, "quadrilateral_9": 9, "quad_9": 9,
    "tetrahedron": 4, "tetrahedron_10": 10, "tet_10": 10, "wedge": 6, "wedge_15": 15,
    "wedge_18": 18, "hexahedron": 8, "hexahedron_20": 20, "hex_20": 20, "hexahedron_24": 24,
    "hexahedron_27": 27, "hex_27": 27,
}  # fmt: skip
_MIXED_CODES = {
    1: "polyvertex", 2: "polyline", 3: "polygon", 4: "triangle", 5: "quadrilateral",
    6: "tetrahedron", 7: "pyramid", 8: "wedge", 9: "hexahedron", 34: "edge_3",
    35: "quadrilateral_9", 36: "triangle_6", 37: "quadrilateral_8", 38: "tetrahedron_10",
    39: "pyramid_13", 40: "wedge_15", 41: "wedge_18", 48: "hexahedron_20", 49: "hexahedron_24",
    50: "hexahedron_27",
}  # fmt: skip
_KNOWN_CELLS = "Write it as unstructured triangles, quadrilaterals or tetrahedra of order 1 or 2."

# The positions of some cells in their grid, and their nodes.
type Cells = tuple[NDArray[np.int64], NDArray[np.int64]]


def xdmf_sources(path: Path) -> list[Path]:
    items = read_xml(path).iter("DataItem")
    return [path, *(_heavy_data(path, item)[0] for item in items if _format(item) != "xml")]


def name_of(element: Element) -> str:
    return repr(element.get("Name", ""))


def _format(item: Element) -> str:
    return "xml" if item.get("Reference") else item.get("Format", "XML").lower()


def _heavy_data(path: Path, item: Element) -> tuple[Path, str]:
    """The file that holds an item's numbers, and the data set within it."""
    name = (item.text or "").strip()
    dataset = ""
    if _format(item) == "hdf":
        name, _, dataset = name.rpartition(":")
    # meshio records the path as it was typed, which may hold folders.
    for candidate in (path.parent / name, path.parent / Path(name).name):
        if candidate.is_file():
            return candidate, dataset
    raise InputError(f"its data file {name} is missing. Copy it to the folder of {path.name}.")


def _check_kind(kind: str) -> None:
    if kind.startswith(("tet", "hex", "wedge", "pyramid", "3d")) and kind not in _NODE_COUNTS:
        raise InputError(NOT_TETRAHEDRA)
    if kind not in _NODE_COUNTS:
        raise InputError(f"the mesh has cells of type {kind!r}. {_KNOWN_CELLS}")


def _split_mixed(values: list[int]) -> dict[str, Cells]:
    rows = defaultdict(list)
    nodes = defaultdict(list)
    position = row = 0
    while position < len(values):
        kind = _MIXED_CODES.get(values[position], str(values[position]))
        _check_kind(kind)
        if kind == "polyline" and values[position + 1] != 2:
            raise InputError("it has lines of several edges. Write each edge as a cell of its own.")
        # These two kinds state their number of nodes.
        position += 2 if kind in ("polyvertex", "polyline") else 1
        rows[kind].append(row)
        nodes[kind].append(values[position : position + _NODE_COUNTS[kind]])
        position += _NODE_COUNTS[kind]
        row += 1
    return {kind: (np.array(rows[kind]), np.array(nodes[kind])) for kind in rows}


def _are_whole(values: NDArray) -> bool:
    return bool(np.isfinite(values).all() and not (values % 1).any())


class Document:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._root = read_xml(path)
        self._later_steps: set[Element] = set()
        for parent in self._root.iter():
            steps = [grid for grid in parent.findall("Grid") if grid.find("Time") is not None]
            self._later_steps.update(grid for step in steps[1:] for grid in step.iter("Grid"))
        self._tag_attributes: set[Element] = set()

    def grids(self) -> list[Element]:
        """Those with cells; of a time series, the first."""
        grids = [grid for grid in self._first_steps() if grid.find("Topology") is not None]
        if not grids:
            raise ValueError("it has no Grid with a Topology")
        return grids

    def unused_parts(self) -> list[str]:
        """What is left once `markers` has seen every grid."""
        parts = ["the time steps after the first"] if self._later_steps else []
        for grid in self._first_steps():
            for part in grid:
                if part.tag in ("Attribute", "Set") and part not in self._tag_attributes:
                    parts.append(f"the {part.tag.lower()} {name_of(part)}")
        for include in self._root.iterfind(".//{*}include[@href]"):
            parts.append(f"the included file {include.get('href')}")
        return parts

    def _first_steps(self) -> list[Element]:
        return [grid for grid in self._root.iter("Grid") if grid not in self._later_steps]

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
            return _split_mixed(whole(self._array(topology)).ravel().tolist())
        _check_kind(kind)
        nodes = whole(self._array(topology))
        width = nodes.shape[1] if nodes.ndim == 2 else _NODE_COUNTS[kind]
        if kind.startswith(("tri", "quad", "tet", "wedge", "hex")) and width != _NODE_COUNTS[kind]:
            raise InputError(f"its cells of type {kind!r} have {width} nodes. {_KNOWN_CELLS}")
        nodes = nodes.reshape(-1, width)
        return {kind: (np.arange(len(nodes)), nodes)}

    def markers(self, grid: Element) -> dict[str, NDArray]:
        """The sets of whole numbers on the grid's cells, by name."""
        candidates = {}
        for attribute in grid.findall("Attribute"):
            name = attribute.get("Name", "")
            # gmsh's own numbers look like tags, but are not the user's.
            if name in ("gmsh:geometrical", "gmsh:dim_tags"):
                self._tag_attributes.add(attribute)
            elif attribute.get("Center") == "Cell":
                values = self._array(attribute)
                if values.size == len(values) and _are_whole(values):
                    candidates[name] = attribute, values.ravel()
        if "gmsh:physical" in candidates:
            candidates = {"gmsh:physical": candidates["gmsh:physical"]}
        self._tag_attributes.update(attribute for attribute, _ in candidates.values())
        return {name: values for name, (_, values) in candidates.items()}

    def _array(self, parent: Element) -> NDArray:
        item = parent.find("DataItem")
        if item is not None and (reference := item.get("Reference")):
            target = (item.text or "").strip() if reference == "XML" else reference
            item = self._root.find(re.sub(r"^/Xdmf", ".", target))
        if item is None:
            raise ValueError(f"a {parent.tag} has no data")
        shape = [int(length) for length in item.get("Dimensions", "-1").split()]
        if _format(item) == "xml":
            return numbers((item.text or "").split()).reshape(shape)
        file, dataset = _heavy_data(self._path, item)
        if _format(item) == "hdf":
            # Cluster file systems often refuse locks, and reading needs none.
            with h5py.File(file, "r", locking=False) as store:
                stored = store[dataset]
                if not isinstance(stored, h5py.Dataset) or stored.dtype.kind not in "iufb":
                    raise ValueError(f"{dataset} is not an array of numbers")
                if stored.nbytes > most_unpacked(file.stat().st_size):
                    raise ValueError(f"{dataset} claims far more numbers than {file.name} holds")
                check_size(stored.nbytes, dataset)
                return np.asarray(stored).reshape(shape)
        number_type = item.get("DataType", item.get("NumberType", "Float"))
        byte_order = ">" if item.get("Endian") == "Big" else "<"
        dtype = byte_order + number_type[0].lower() + item.get("Precision", "4")
        check_size(file.stat().st_size, file.name)
        values = np.fromfile(file, dtype, offset=int(item.get("Seek", 0)))
        return (values if -1 in shape else values[: math.prod(shape)]).reshape(shape)
