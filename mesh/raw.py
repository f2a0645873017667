"""What a mesh file holds before it is checked, and the helpers that its readers share."""

import gzip
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from stillwake.core.errors import InputError
from stillwake.core.files.text import decode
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
