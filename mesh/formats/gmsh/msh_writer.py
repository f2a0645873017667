"""Writes a mesh in gmsh's binary format 4.1, which keeps every digit and the groups' names."""

import numpy as np
from numpy.typing import ArrayLike

from stillwake.mesh.formats.gmsh.msh import NOTE
from stillwake.mesh.raw import RawMesh

# By an element's dimension and number of nodes.
_TYPES = {(1, 2): 1, (2, 3): 2, (2, 6): 9, (2, 4): 3, (2, 9): 10, (3, 4): 4, (3, 10): 11}
_FROM_VTK = [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]


def msh_bytes(mesh: RawMesh) -> bytes:
    """For a mesh with one block of cells, points of three coordinates, and numbered groups."""
    top = 3 if mesh.volumes else 2
    (cells,) = mesh.volumes or mesh.cells
    if cells.shape[1] == len(_FROM_VTK):
        cells = cells[:, _FROM_VTK]
    # Each group has an entity of its own, and the cells have the last one.
    blocks = [(top - 1, n, group.number, group.facets) for n, group in enumerate(mesh.groups, 1)]
    blocks.append((top, 1, 1, cells))
    box = np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)], "<f8").tobytes()
    entities = _sizes(np.bincount([dimension for dimension, *_ in blocks], minlength=4))
    elements = b""
    count = 0
    for dimension, entity, physical, nodes in blocks:
        entities += _integers(entity) + box + _sizes(1) + _integers([physical]) + _sizes(0)
        elements += _integers([dimension, entity, _TYPES[dimension, nodes.shape[1]]])
        elements += _sizes(len(nodes))
        elements += _sizes(np.column_stack([count + np.arange(len(nodes)), nodes]) + 1)
        count += len(nodes)
    size = len(mesh.points)
    points = _sizes([1, size, 1, size]) + _integers([top, 1, 0]) + _sizes(size)
    points += _sizes(np.arange(size) + 1) + mesh.points.astype("<f8").tobytes()
    names = [f'{top - 1} {group.number} "{group.name}"' for group in mesh.groups if group.name]
    sections = {
        "MeshFormat": b"4.1 1 8\n" + _integers(1),
        "Comments": "\n".join(NOTE + note for note in mesh.notes).encode(),
        "PhysicalNames": "\n".join([str(len(names)), *names]).encode(),
        "Entities": entities,
        "Nodes": points,
        "Elements": _sizes([len(blocks), count, 1, count]) + elements,
    }
    return b"".join(
        f"${name}\n".encode() + body + f"\n$End{name}\n".encode()
        for name, body in sections.items()
        if body
    )


def _sizes(values: ArrayLike) -> bytes:
    return np.asarray(values, "<u8").tobytes()


def _integers(values: object) -> bytes:
    return np.asarray(values, "<i4").tobytes()
