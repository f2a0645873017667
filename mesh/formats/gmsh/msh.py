"""gmsh's .msh files, versions 2.2 and 4.1.

gmsh runs whatever it does not recognise as a script. meshio prints, exits, keeps one group of an
edge that has several, and refuses partitions, parametric nodes and files saved with all elements.
So neither of them reads a user's .msh here.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stillwake.core.files.text import decode
from stillwake.core.runtime.errors import InputError
from stillwake.mesh.formats.content import numbers as parse_numbers
from stillwake.mesh.formats.content import whole
from stillwake.mesh.formats.gmsh.msh_elements import (
    Block,
    Physicals,
    check_all_partitions,
    node_count,
    raw_mesh,
)
from stillwake.mesh.raw import PERIODIC, RawMesh, unused_notes

NOTE = "Stillwake's note: "
"""Starts a line of $Comments that says what was changed before the file was written."""
_HEADER = re.compile(
    rb"\s*(?>\$Comments.*?\$EndComments\s*)*\$MeshFormat\s+(\S+)\s+([01])\s+(\d)", re.S
)
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_SINGLE_SECTIONS = {"Nodes", "ParametricNodes", "Elements", "Entities", "PartitionedEntities"}
_KNOWN_SECTIONS = _SINGLE_SECTIONS | {
    "MeshFormat", "Comments", "PhysicalNames", "Periodic", "GhostElements", "Parametrizations",
    "InterpolationScheme",
}  # fmt: skip

type _ByteOrder = Literal["<", ">"] | None  # None for text


class _Numbers:
    """The numbers of one section, taken in turn, from text or binary alike."""

    def __init__(self, body: bytes, byte_order: _ByteOrder, size_bytes: int) -> None:
        self.binary = byte_order is not None
        self._body = body
        self._byte_order = byte_order
        self._size_bytes = size_bytes
        self._words = parse_numbers([] if self.binary else body.split())
        self._position = 0

    def take(self, count: int, binary_type: str | list) -> NDArray:
        if count < 0:
            raise ValueError("a count is negative")
        if self._byte_order:
            dtype = np.dtype(binary_type).newbyteorder(self._byte_order)
            if self._position + int(count) * dtype.itemsize > len(self._body):
                raise ValueError("a section is shorter than its header says")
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
        return whole(self.take(count, "i4"))

    def sizes(self, count: int) -> NDArray[np.int64]:
        return whole(self.take(count, f"u{self._size_bytes}"))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def block_count(self) -> int:
        """From the header of version 4's nodes or elements."""
        blocks, total, _least_tag, _greatest_tag = self.sizes(4).tolist()
        if total > len(self._body):
            raise ValueError("a section is shorter than its header says")
        return blocks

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


def parse_msh(data: bytes) -> RawMesh:
    header = _HEADER.match(data)
    if header is None or header[2] == b"0":
        data = decode(data).encode()
        header = _HEADER.match(data)
    if data.lstrip().startswith(b"$NOD"):
        raise InputError("the file is in gmsh's format 1. Save it in format 4.1 or 2.2.")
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

    if version == "4.1":
        entities, parts = (
            _entity_physicals(numbers(name), name != "Entities") if name in sections else {}
            for name in ("Entities", "PartitionedEntities")
        )
        physicals = entities | parts
        tags, points = _nodes_4(numbers("Nodes"))
        blocks = list(_elements_4(numbers("Elements"), physicals))
        check_all_partitions(parts, blocks)
    else:
        parametric = "Nodes" not in sections and "ParametricNodes" in sections
        tags, points = (
            _parametric_nodes_2(numbers("ParametricNodes"))
            if parametric
            else _nodes_2(numbers("Nodes"))
        )
        physicals = {}
        blocks = list(_elements_2(numbers("Elements")))
    names = _physical_names(sections.get("PhysicalNames", b""))
    mesh = raw_mesh(tags, points, blocks, names, physicals)
    notes = [*mesh.notes, *unused_notes(f"${n}" for n in sections if n not in _KNOWN_SECTIONS)]
    comments = sections.get("Comments", b"").decode(errors="replace").splitlines()
    notes += [line.removeprefix(NOTE) for line in comments if line.startswith(NOTE)]
    if sections.get("Periodic", b"").strip(b"0\0 \t\r\n"):
        notes.append(PERIODIC)
    return replace(mesh, notes=tuple(notes))


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    position = 0
    while start := _SECTION.search(data, position):
        name = start[1].decode()
        closing = b"$End" + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            raise ValueError(f"it ends within its ${name} section")
        if name in sections and name in _SINGLE_SECTIONS:
            raise ValueError(f"it has two ${name} sections")
        repeated_names = sections.get(name, b"") if name == "PhysicalNames" else b""
        sections[name] = repeated_names + data[start.end() : end]
        position = end + len(closing)
    return sections


def _physical_names(body: bytes) -> dict[tuple[int, int], str]:
    rows = re.findall(r"^[ \t]*(\d)[ \t]+(\d+)[ \t]+(.+)$", decode(body), re.M)
    return {(int(dim), int(number)): name.strip().strip('"') for dim, number, name in rows}


def _nodes_2(numbers: _Numbers) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    count = numbers.count_line()
    if numbers.binary:
        records = numbers.take(count, [("tag", "i4"), ("point", "f8", 3)])
        return whole(records["tag"]), records["point"].astype(np.float64)
    rows = numbers.floats(4 * count).reshape(-1, 4)
    numbers.check_finished()
    return whole(rows[:, 0]), rows[:, 1:]


def _parametric_nodes_2(numbers: _Numbers) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """After its position, a node has its entity's dimension and tag, and its place on that."""
    tags = []
    points = []
    for _ in range(numbers.count_line()):
        tags.append(numbers.take(1, "i4")[0])
        points.append(numbers.take(3, "f8"))
        dimension = int(numbers.take(2, "i4")[0])
        numbers.take(dimension if dimension < 3 else 0, "f8")
    numbers.check_finished()
    return whole(np.array(tags)), np.array(points, dtype=np.float64).reshape(-1, 3)


def _elements_2(numbers: _Numbers) -> Iterator[Block]:
    count = numbers.count_line()
    values = numbers.remaining_integers()
    elements = []
    position = 0
    while position < len(values):
        if numbers.binary:
            kind, repeats, tag_count = values[position : position + 3]
        else:
            _, kind, tag_count = values[position : position + 3]
            repeats = 1
        position += 3
        number_width = 1 if numbers.binary else 0
        width = number_width + tag_count + node_count(kind)
        if min(tag_count, repeats) < 0 or position + repeats * width > len(values):
            raise ValueError("an element is incomplete")
        for _ in range(repeats):
            row = values[position + number_width : position + width]
            physical, entity = [*row[:tag_count], 0, 0][:2]
            elements.append((kind, physical, entity, row[tag_count:]))
            position += width
    if len(elements) != count:
        raise ValueError(f"it lists {len(elements)} elements where its header says {count}")
    for (kind, physical, entity), run in groupby(elements, key=lambda element: element[:3]):
        nodes = np.array([element[3] for element in run], dtype=np.int64)
        yield Block(kind, entity, (abs(physical),) if physical else (), nodes)


def _entity_physicals(numbers: _Numbers, partitioned: bool) -> Physicals:
    if partitioned:
        numbers.size()  # partitions
        numbers.integers(2 * numbers.size())  # ghost entities
    physicals = {}
    for dimension, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            tag = int(numbers.integers(1)[0])
            parent_dimension = dimension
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
    tags = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(numbers.block_count()):
        dimension, _entity, parametric = numbers.integers(3).tolist()
        count = numbers.size()
        width = 3 + (dimension if parametric else 0)
        tags.append(numbers.sizes(count))
        points.append(numbers.floats(count * width).reshape(count, width)[:, :3])
    numbers.check_finished()
    return np.concatenate(tags), np.vstack(points)


def _elements_4(numbers: _Numbers, physicals: Physicals) -> Iterator[Block]:
    for _ in range(numbers.block_count()):
        dimension, entity, kind = numbers.integers(3).tolist()
        count = numbers.size()
        width = 1 + node_count(kind)
        nodes = numbers.sizes(count * width).reshape(count, width)[:, 1:]
        yield Block(kind, entity, physicals.get((dimension, entity), ()), nodes)
    numbers.check_finished()
