"""Takes a mesh that is one cell thick for its face, as OpenFOAM does with its 2D meshes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.cleaning.lowering import CellBlock, lowered_mesh
from stillwake.mesh.planar import sides
from stillwake.mesh.raw import (
    NOT_TETRAHEDRA,
    RawMesh,
    SolidBlock,
    check_listed,
    group_label,
    listing,
)

# Of the thickness, and of the mesh's extent: both above the rounding of six digits.
_LEVEL, _ALIGNED = 1e-3, 1e-5
# By the number of corners: the faces that can lie in the slab's plane, each in a ring.
_FACES: dict[int, list[tuple[int, ...]]] = {
    6: [(0, 1, 2), (3, 4, 5)],
    8: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}


@dataclass(frozen=True)
class Slab:
    """Corners in two planes across the `axis`, in pairs that lie straight above each other."""

    axis: int
    thickness: float
    below: Indices
    """For each point that is a corner, its partner in the lower plane, or itself if it is there."""

    @classmethod
    def find(cls, points: Array, corners: Indices) -> "Slab | None":
        check_listed(corners, len(points))
        if points.shape[1] != 3:
            raise ValueError("its 3D cells have points of two coordinates")
        corners = np.unique(corners)
        for axis in (2, 1, 0):
            heights = points[corners, axis] - points[corners, axis].min()
            thickness = heights.max()
            low = corners[heights <= _LEVEL * thickness]
            high = corners[heights > (1 - _LEVEL) * thickness]
            if len(low) != len(high) or 2 * len(low) != len(corners):
                continue
            flat = np.delete(points, axis, axis=1)
            gaps, nearest = KDTree(flat[low]).query(flat[high])
            if gaps.max() <= _ALIGNED * np.ptp(flat[low], axis=0).max():
                below = np.arange(len(points))
                below[high] = low[nearest]
                return cls(axis, float(thickness), below)
        return None

    def in_plane(self, points: Array) -> Array:
        return np.delete(points, self.axis, axis=1)

    def edges_of(self, points: Array, faces: Indices) -> tuple[np.ndarray, Indices]:
        """Which faces reach from one plane to the other, and a level edge of each of those.

        Three corners of a face are enough, since two of them lie in one plane.
        """
        check_listed(faces, len(points))
        edges = sides(faces[:, :3])
        rises = np.ptp(points[edges, self.axis], axis=2)
        is_side = rises.max(axis=1) > self.thickness / 2
        return is_side, edges[is_side, rises[is_side].argmin(axis=1)]

    def note(self, caps: Iterable[str]) -> str:
        """`caps` are the groups that lie in the two planes."""
        normal = "xyz"[self.axis]
        text = (
            f"the mesh is one cell thick in {normal}, so the flow is 2D, on its face. "
            f"Forces are per unit of span, whatever its thickness ({self.thickness:.6g})."
        )
        if self.axis != 2:
            kept = " and ".join("xyz".replace(normal, ""))
            text += f" The file's {kept} are the case's x and y."
        if names := listing(caps):
            text += f" Its front and back ({names}) take no entry under [boundaries]."
        return text


def face_of_slab(raw: RawMesh) -> tuple[RawMesh, Slab]:
    """The 2D mesh of a file's prisms and hexahedra, with the edges of its groups."""
    corners = np.concatenate([block.nodes[:, : block.corners].ravel() for block in raw.solids])
    slab = None if raw.volumes else Slab.find(raw.points, corners)
    if slab is None:
        raise InputError(NOT_TETRAHEDRA)
    blocks = [face for block in raw.solids for face in _lower_faces(block, slab)]
    groups = []
    caps = []
    for group in raw.groups:
        is_side, edges = slab.edges_of(raw.points, group.facets)
        if is_side.any() or not len(is_side):
            groups.append(replace(group, facets=slab.below[edges]))
        else:
            caps.append(group_label(group.name, group.number))
    notes = [slab.note(caps), *raw.notes]
    return lowered_mesh(slab.in_plane(raw.points), blocks, groups, notes), slab


def tags_on_face(tags: RawMesh, slab: Slab) -> RawMesh:
    """Another file's groups of faces as edges, in either plane: they are matched by position."""
    if any(group.facets.shape[1] == 2 for group in tags.groups):
        return tags
    groups = [replace(g, facets=slab.edges_of(tags.points, g.facets)[1]) for g in tags.groups]
    sides = tuple(group for group in groups if len(group.facets))
    return replace(tags, points=slab.in_plane(tags.points), groups=sides)


def _lower_faces(block: SolidBlock, slab: Slab) -> list[CellBlock]:
    corners = block.nodes[:, : block.corners]
    on_low = slab.below[corners] == corners
    faces = _FACES[block.corners]
    lying = [on_low[:, face].all(axis=1) for face in faces]
    if not np.any(lying, axis=0).all() or (2 * on_low.sum(axis=1) != block.corners).any():
        raise InputError(NOT_TETRAHEDRA)
    return [
        CellBlock(len(face), block.order, block.nodes[chosen][:, _face_nodes(block, face)])
        for face, chosen in zip(faces, lying, strict=True)
    ]


def _face_nodes(block: SolidBlock, face: tuple[int, ...]) -> list[int]:
    """Its corners, and then the nodes along its edges."""
    count = block.order - 1
    along = {}
    for number, (start, end) in enumerate(block.edges):
        first = block.corners + number * count
        along[start, end] = range(first, first + count)
        along[end, start] = along[start, end][::-1]
    return [*face, *(node for edge in pairwise([*face, face[0]]) for node in along[edge])]
