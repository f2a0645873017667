"""gmsh's .msh files, versions 2.2 and 4.1.

gmsh runs whatever it does not recognise as a script, and meshio prints, exits, and refuses files
saved with all elements. So neither of them reads a user's .msh here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stillwake.core.errors import InputError
from stillwake.core.files.text import decode
from stillwake.mesh.raw import (
    HIGH_ORDER,
    QUADRILATERALS,
    THREE_DIMENSIONAL,
    RawMesh,
    read_bytes,
)
from stillwake.mesh.triangulation import EdgeGroup

# By gmsh's element type, up to order 5.
_LINES = {1: 2, 8: 3, 26: 4, 27: 5, 28: 6}
_TRIANGLES = {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}
_QUADRILATERALS = {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20}
_NODE_COUNTS = {15: 1} | _LINES | _TRIANGLES | _QUADRILATERALS
_VOLUMES = {*range(4, 8), *range(11, 15), *range(17, 20), *range(29, 34), *range(90, 100)}
_ORDERS_6_TO_10 = range(42, 67)

_HEADER = re.compile(
    rb"\s*(?:\$Comments.*?\$EndComments\s*)*\$MeshFormat\s+(\S+)\s+([01])\s+(\d)", re.S
)
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")

type _ByteOrder = Literal["<", ">"] | None  # None for text


@dataclass(frozen=True)
class _Block:
    """Elements of one type, in the same physical groups."""

    kind: int
    physicals: tuple[int, ...]
    nodes: NDArray[np.int64]


class _Numbers:
    """The numbers of one section, taken in turn, from text or binary alike."""

    def __init__(self, body: bytes, byte_order: _ByteOrder, size_bytes: int) -> None:
        self.binary = byte_order is not None
        self._body, self._byte_order, self._size_bytes = body, byte_order, size_bytes
        self._words = np.array([] if self.binary else body.split(), dtype=np.float64)
        self._position = 0

    def take(self, count: int, binary_type: str | list) -> NDArray:
        if count < 0:
            raise ValueError("a count is negative")
        if self._byte_order:
            dtype = np.dtype(binary_type).newbyteorder(self._byte_order)
            values = np.frombuffer(self._body, dtype, count, self._position)
            self._position += values.nbytes
            return values
        values = self._words[self._position : self._position + count]
        if len(values) < count:
            raise ValueError("a section is shorter than its header says")
        self._position += count
        return values

    def floats(self, count: int) -> NDArray[np.float64]:
        return self.take(count, "f8").astype(np.float64)

    def integers(self, count: int) -> NDArray[np.int64]:
        return _whole(self.take(count, "i4"))

    def sizes(self, count: int) -> NDArray[np.int64]:
        return _whole(self.take(count, f"u{self._size_bytes}"))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def count_line(self) -> int:
        """Version 2 writes a section's length as text even in a binary file."""
        if not self.binary:
            return self.size()
        self._position = self._body.index(b"\n") + 1
        return int(self._body[: self._position])

    def remaining_integers(self) -> list[int]:
        if self.binary:
            return self.integers((len(self._body) - self._position) // 4).tolist()
        return self.integers(len(self._words) - self._position).tolist()

    def check_finished(self) -> None:
        if not self.binary and self._position < len(self._words):
            raise ValueError("a section is longer than its header says")


def read_msh(path: Path) -> RawMesh:
    data = read_bytes(path)
    header = _HEADER.match(data)
    if header is None or header[2] == b"0":
        data = decode(data).encode()
        header = _HEADER.match(data)
    if header is None:
        raise InputError(
            "the file is not a gmsh mesh: it does not start with $MeshFormat. Export the mesh "
            "from gmsh in format 4.1 or 2.2; if this is a gmsh script, name it .geo."
        )
    version = header[1].decode(errors="replace")
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"the file is in gmsh's format {version}. Save it in format 4.1 or 2.2.")
    sections = _sections(data)
    byte_order: _ByteOrder = None
    if header[2] == b"1":
        byte_order = ">" if b"\n\0\0\0\1" in sections["MeshFormat"] else "<"

    def numbers(name: str) -> _Numbers:
        if name not in sections:
            raise ValueError(f"there is no ${name} section")
        return _Numbers(sections[name], byte_order, int(header[3]))

    if "Nodes" not in sections and "ParametricNodes" in sections:
        raise InputError("the file has parametric nodes. Save it with Mesh.SaveParametric = 0.")
    if version == "4.1":
        physicals: dict[tuple[int, int], tuple[int, ...]] = {}
        for name in ("Entities", "PartitionedEntities"):
            if name in sections:
                physicals |= _entity_physicals(numbers(name), partitioned=name != "Entities")
        tags, points = _nodes_4(numbers("Nodes"))
        blocks = list(_elements_4(numbers("Elements"), physicals))
    else:
        tags, points = _nodes_2(numbers("Nodes"))
        blocks = list(_elements_2(numbers("Elements")))
    return _raw_mesh(tags, points, blocks, _curve_names(sections.get("PhysicalNames", b"")))


def _whole(values: NDArray) -> NDArray[np.int64]:
    if not (np.abs(values) < 2**53).all() or (values % 1).any():
        raise ValueError("a count or a tag is not a whole number")
    return values.astype(np.int64)


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    position = 0
    while start := _SECTION.search(data, position):
        name, closing = start[1].decode(), b"$End" + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            raise ValueError(f"it ends within its ${name} section")
        if name in sections and name in ("Nodes", "Elements"):
            raise ValueError(f"it has two ${name} sections")
        sections[name] = data[start.end() : end]
        position = end + len(closing)
    return sections


def _curve_names(body: bytes) -> dict[int, str]:
    rows = re.findall(r"^[ \t]*1[ \t]+(\d+)[ \t]+(.+)$", decode(body), re.M)
    return {int(number): name.strip().strip('"') for number, name in rows}


def _node_count(kind: int) -> int:
    if kind in _VOLUMES:
        raise InputError(THREE_DIMENSIONAL)
    if kind in _ORDERS_6_TO_10:
        raise InputError(HIGH_ORDER)
    if kind not in _NODE_COUNTS:
        raise InputError(f"the mesh has elements of gmsh's type {kind}. Use triangles alone.")
    return _NODE_COUNTS[kind]


def _nodes_2(numbers: _Numbers) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    count = numbers.count_line()
    if numbers.binary:
        records = numbers.take(count, [("tag", "i4"), ("point", "f8", 3)])
        return _whole(records["tag"]), records["point"].astype(np.float64)
    rows = numbers.floats(4 * count).reshape(-1, 4)
    numbers.check_finished()
    return _whole(rows[:, 0]), rows[:, 1:]


def _elements_2(numbers: _Numbers) -> Iterator[_Block]:
    count, values = numbers.count_line(), numbers.remaining_integers()
    elements = []
    position = 0
    while position < len(values):
        if numbers.binary:
            kind, repeats, tag_count = values[position : position + 3]
        else:
            (_, kind, tag_count), repeats = values[position : position + 3], 1
        position += 3
        number_width = 1 if numbers.binary else 0
        width = number_width + tag_count + _node_count(kind)
        if min(tag_count, repeats) < 0 or position + repeats * width > len(values):
            raise ValueError("an element is incomplete")
        for _ in range(repeats):
            row = values[position + number_width : position + width]
            elements.append((kind, row[0] if tag_count else 0, row[tag_count:]))
            position += width
    if len(elements) != count:
        raise ValueError(f"it lists {len(elements)} elements where its header says {count}")
    for (kind, physical), run in groupby(elements, key=lambda element: element[:2]):
        nodes = np.array([element[2] for element in run], dtype=np.int64)
        yield _Block(kind, (abs(physical),) if physical else (), nodes)


def _entity_physicals(
    numbers: _Numbers, partitioned: bool
) -> dict[tuple[int, int], tuple[int, ...]]:
    if partitioned:
        numbers.size()  # partitions
        numbers.integers(2 * numbers.size())  # ghost entities
    physicals = {}
    for dimension, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            tag, parent_dimension = int(numbers.integers(1)[0]), dimension
            if partitioned:
                parent_dimension = numbers.integers(2)[0]
                numbers.integers(numbers.size())  # its partitions
            numbers.floats(6 if dimension else 3)  # bounding box
            # A negative number only says that the entity is reversed.
            groups = tuple(np.abs(numbers.integers(numbers.size())).tolist())
            # The curve between two partitions inherits the groups of their surface.
            physicals[dimension, tag] = groups if parent_dimension == dimension else ()
            if dimension:
                numbers.integers(numbers.size())  # bounding entities
    return physicals


def _nodes_4(numbers: _Numbers) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(numbers.sizes(4)[0]):
        dimension, _entity, parametric = numbers.integers(3).tolist()
        count, width = numbers.size(), 3 + (dimension if parametric else 0)
        tags.append(numbers.sizes(count))
        points.append(numbers.floats(count * width).reshape(count, width)[:, :3])
    numbers.check_finished()
    return np.concatenate(tags), np.vstack(points)


def _elements_4(
    numbers: _Numbers, physicals: dict[tuple[int, int], tuple[int, ...]]
) -> Iterator[_Block]:
    for _ in range(numbers.sizes(4)[0]):
        dimension, entity, kind = numbers.integers(3).tolist()
        count, width = numbers.size(), 1 + _node_count(kind)
        nodes = numbers.sizes(count * width).reshape(count, width)[:, 1:]
        yield _Block(kind, physicals.get((dimension, entity), ()), nodes)
    numbers.check_finished()


def _raw_mesh(
    tags: NDArray[np.int64],
    points: NDArray[np.float64],
    blocks: list[_Block],
    names: dict[int, str],
) -> RawMesh:
    order = np.argsort(tags)
    tags, points = tags[order], points[order]
    if (np.diff(tags) == 0).any():
        raise ValueError("two nodes have the same number")

    def indices(nodes: NDArray[np.int64]) -> NDArray[np.int64]:
        found = np.searchsorted(tags, nodes)
        if (found == len(tags)).any() or (tags[found] != nodes).any():
            raise ValueError("an element uses a node that is not listed")
        return found

    surfaces = [block for block in blocks if block.kind in _TRIANGLES | _QUADRILATERALS]
    # Saving all elements also saves surfaces that are no fluid, such as a body's inside.
    surfaces = [block for block in surfaces if block.physicals] or surfaces
    if any(block.kind in _QUADRILATERALS for block in surfaces):
        raise InputError(QUADRILATERALS)
    if any(_TRIANGLES[block.kind] > 6 for block in surfaces):
        raise InputError(HIGH_ORDER)
    edges = defaultdict(list)
    for block in blocks:
        if block.kind in _LINES:
            for number in block.physicals:
                edges[number].append(indices(block.nodes[:, :2]))
    groups = tuple(
        EdgeGroup(names.get(number) or None, number, np.vstack(edges[number]))
        for number in sorted(edges)
    )
    return RawMesh(points, [indices(block.nodes) for block in surfaces], groups)
