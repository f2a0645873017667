"""FreeFEM's .msh files, which meshio does not read.

Three counts come first, then the vertices, the triangles and the labelled edges. Each row ends in
a label, and vertices are counted from 1.
"""

import numpy as np

from stillwake.core.files.text import decode
from stillwake.core.runtime.errors import InputError
from stillwake.mesh.formats.content import numbers, whole
from stillwake.mesh.raw import (
    ONLY_VERTICES_LABELLED,
    THREE_DIMENSIONAL,
    RawMesh,
    groups_from_labels,
    region_notes,
)

# Numbers in a row of vertices, of cells and of borders.
_PLANE = (3, 4, 3)
_SURFACE = (4, 4, 3)
_VOLUME = (4, 5, 4)


def parse_freefem(data: bytes) -> RawMesh:
    header, _, body = decode(data).lstrip().partition("\n")
    # The oldest files list no edges.
    counts = [*whole(numbers(header.split())).tolist(), 0][:3]
    values = numbers(header.split()[3:] + body.split())
    sizes = {
        widths: [count * width for count, width in zip(counts, widths, strict=True)]
        for widths in (_PLANE, _SURFACE, _VOLUME)
    }
    widths = next((widths for widths in sizes if sum(sizes[widths]) == len(values)), None)
    if widths is None or min(counts) < 0:
        raise ValueError(
            f"its first line promises {counts[0]} vertices, {counts[1]} triangles and "
            f"{counts[2]} edges, which take {sum(sizes[_PLANE])} numbers, but {len(values)} follow"
        )
    if widths == _VOLUME:
        raise InputError(THREE_DIMENSIONAL)
    parts = np.split(values, np.cumsum(sizes[widths])[:2])
    vertices = parts[0].reshape(-1, widths[0])
    triangles = whole(parts[1]).reshape(-1, 4)
    edges = whole(parts[2]).reshape(-1, 3)
    groups = groups_from_labels(edges[:, :2] - 1, edges[:, 2])
    notes = region_notes(np.unique(triangles[:, 3]))
    if not groups and vertices[:, -1].any():
        notes += (ONLY_VERTICES_LABELLED,)
    return RawMesh(vertices[:, :-1], [triangles[:, :3] - 1], groups, notes)
