"""What a mesh file holds before it is checked, and the helpers that its readers share."""

import codecs
import gzip
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from stillwake.core.errors import InputError
from stillwake.mesh.triangulation import EdgeGroup

QUADRILATERALS = (
    "the mesh has quadrilaterals, and only triangles can be used. "
    "Mesh it again without them (in gmsh, remove Recombine and Mesh.RecombineAll)."
)
THREE_DIMENSIONAL = "the mesh is 3D, and only 2D flows can be computed. Mesh a plane section."
HIGH_ORDER = (
    "the mesh has elements of order above 2. "
    "Save it at order 1 or 2 (in gmsh, Mesh.ElementOrder = 2)."
)

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class RawMesh:
    """Indices count rows of `points`. Nothing is yet known to be used, unique or oriented."""

    points: NDArray[np.float64]  # (n, 2) or (n, 3)
    triangles: list[NDArray[np.int64]] = field(default_factory=list)  # (m, 3) or (m, 6) each
    groups: tuple[EdgeGroup, ...] = ()


def read_bytes(path: Path) -> bytes:
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    if not data.strip():
        raise InputError("the file is empty. Save or copy it again.")
    if data.startswith(b"version https://git-lfs"):
        raise InputError("the file is only a Git LFS pointer. Fetch it with `git lfs pull`.")
    return data


def decode(data: bytes) -> str:
    """Text as editors save it, with plain line ends."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Text copied from web pages, or joined from several files.
    return text.replace("\xa0", " ").replace("\ufeff", "")


def _decode_line(line: bytes) -> str:
    """Line by line, so that one pasted comment does not garble the names in a UTF-8 file."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        # A wrong code page can only alter comments and names, and a group also has its number.
        return line.decode("cp1252", errors="replace")


def read_xml(path: Path) -> ElementTree.Element:
    return ElementTree.fromstring(decode(read_bytes(path)).lstrip())


def groups_from_markers(edges: NDArray[np.int64], markers: NDArray) -> tuple[EdgeGroup, ...]:
    """One group per value. FEniCS leaves unmarked edges at -1 or at the largest integer."""
    if len(edges) != len(markers):
        raise ValueError(f"{len(markers)} tags for {len(edges)} edges")
    numbers = [number for number in np.unique(markers) if 0 <= number < 2**31 - 1]
    if not any(numbers):
        return ()
    return tuple(EdgeGroup(None, int(number), edges[markers == number]) for number in numbers)
