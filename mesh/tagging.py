"""Puts a file's groups of edges on a mesh, and says which of their edges bound no fluid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from stillwake.core.errors import InputError
from stillwake.mesh.planar import edge_keys, place, sides
from stillwake.mesh.raw import RawMesh, check_listed, group_label, listing
from stillwake.mesh.triangulation import EdgeGroup, Triangulation


def with_groups(mesh: Triangulation, groups: Sequence[EdgeGroup]) -> Triangulation:
    """An end that the mesh lacks has a negative index."""
    count = len(mesh.points)
    known, uses = np.unique(edge_keys(sides(mesh.cells[:, :3]), count), return_counts=True)
    kept, inside, apart = [], [], []
    for group in groups:
        keys, first = np.unique(edge_keys(group.edges, count), return_index=True)
        found = np.searchsorted(known, keys).clip(max=len(known) - 1)
        cells_beside = np.where(known[found] == keys, uses[found], 0)
        label, inner = group_label(group.name, group.number), cells_beside == 2
        # FEniCS users fill the interior with 0, and some leave their walls at it.
        usable = cells_beside == 1 if group.number == 0 else cells_beside > 0
        if usable.any():
            kept.append(replace(group, edges=group.edges[first[usable]]))
        if inner.any() and group.number != 0:
            where = place(mesh.points[group.edges[first[inner][0]]])
            inside.append(f"{'all' if inner.all() else 'part'} of {label} at {where}")
        if not len(keys) or not cells_beside.all():
            apart.append(f"{'part' if cells_beside.any() else 'all'} of {label}")
    notes = list(mesh.notes)
    if inside:
        notes.append(
            f"tagged edges lie inside the fluid, which flows through them: {listing(inside)}. "
            "To make a wall there, cut a body of some thickness out of the fluid."
        )
    if apart:
        notes.append(
            f"tagged curves that touch no cell are left out: {listing(apart)}. If they should "
            "bound the fluid, the surface beside them is missing, or is drawn with other curves."
        )
    return replace(mesh, groups=tuple(kept), notes=tuple(notes))


def groups_by_position(mesh: Triangulation, tags: RawMesh) -> list[EdgeGroup]:
    """The groups of another file, which may number the mesh's points its own way."""
    vertices = np.unique(mesh.cells[:, :3])
    tree = KDTree(mesh.points[vertices])
    known = edge_keys(sides(mesh.cells[:, :3]), len(mesh.points))
    groups = []
    for group in tags.groups:
        check_listed(group.edges, len(tags.points))
        ends = tags.points[group.edges, :2]
        distance, nearest = tree.query(ends)
        edges = vertices[nearest]
        # Loose enough for coordinates that were rounded to single precision.
        close = distance.max(axis=1) <= 1e-2 * np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        matched = close & np.isin(edge_keys(edges, len(mesh.points)), known)
        if not matched.all():
            raise InputError(
                f"the tagged edge at {place(ends[~matched][0])} is not an edge of the mesh. "
                "Write the mesh and its tags again, together."
            )
        groups.append(replace(group, edges=edges))
    return groups
