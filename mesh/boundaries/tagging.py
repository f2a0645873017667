"""Puts a file's groups on a mesh, and says which of their facets bound no fluid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Indices
from stillwake.mesh.planar import place
from stillwake.mesh.raw import RawMesh, check_listed, group_label, listing
from stillwake.mesh.triangulation import FacetGroup, Triangulation, facet_numbers

_INSIDE = "lie inside the fluid"


def with_groups(mesh: Triangulation, groups: Sequence[FacetGroup]) -> Triangulation:
    """A vertex that the mesh lacks has a negative index."""
    kept = []
    inside = []
    apart = []
    facets, parts = ("edges", "curves") if mesh.dimension == 2 else ("faces", "surfaces")
    for group, (numbers, uses) in zip(groups, _cells_beside(mesh, groups), strict=True):
        keys, first = np.unique(numbers, return_index=True)
        cells_beside = uses[first]
        label = group_label(group.name, group.number)
        inner = cells_beside == 2
        # FEniCS users fill the interior with 0, and some leave their walls at it.
        usable = cells_beside == 1 if group.number == 0 else cells_beside > 0
        if usable.any():
            kept.append(replace(group, facets=group.facets[first[usable]]))
        if inner.any() and group.number != 0:
            where = place(mesh.points[group.facets[first[inner][0]]])
            inside.append(f"{'all' if inner.all() else 'part'} of {label} at {where}")
        if not len(keys) or not cells_beside.all():
            apart.append(f"{'part' if cells_beside.any() else 'all'} of {label}")
    notes = list(mesh.notes)
    if inside:
        notes.append(
            f"tagged {facets} {_INSIDE}: {listing(inside)}. The flow passes through them, unless "
            "they are a wall under [boundaries]."
        )
    if apart:
        notes.append(
            f"tagged {parts} that touch no cell are left out: {listing(apart)}. If they should "
            f"bound the fluid, the region beside them is missing, or is drawn with other {parts}."
        )
    return replace(mesh, groups=tuple(kept), notes=tuple(notes))


def without_inner_note(notes: Sequence[str]) -> list[str]:
    """For a mesh whose inner facets have changed, before `with_groups` lists them anew."""
    return [note for note in notes if not (note.startswith("tagged") and _INSIDE in note)]


def _cells_beside(
    mesh: Triangulation, groups: Sequence[FacetGroup]
) -> list[tuple[Indices, Indices]]:
    """For each group: a number for each of its facets, and how many cells have that facet."""
    own = mesh.cell_facets()[:, : mesh.dimension]
    blocks = [own, *(group.facets for group in groups)]
    numbers = facet_numbers(np.vstack(blocks))
    known, *tagged = np.split(numbers, np.cumsum([len(block) for block in blocks])[:-1])
    uses = np.bincount(known, minlength=numbers.max() + 1)
    return [(each, uses[each]) for each in tagged]


def groups_by_position(mesh: Triangulation, tags: RawMesh) -> list[FacetGroup]:
    """The groups of another file, which may number the mesh's points its own way."""
    vertices = np.unique(mesh.corners)
    groups = []
    tree = KDTree(mesh.points[vertices])
    word = "edge" if mesh.dimension == 2 else "face"
    for group in tags.groups:
        if group.facets.shape[1] != mesh.dimension:
            raise InputError(f"it tags no {word}s, so it is not of this {mesh.dimension}D mesh.")
        check_listed(group.facets, len(tags.points))
        ends = tags.points[group.facets, : mesh.dimension]
        distance, nearest = tree.query(ends)
        groups.append(replace(group, facets=vertices[nearest]))
        # Loose enough for coordinates that were rounded to single precision.
        close = distance.max(axis=1) <= 1e-2 * np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        matched = close & (_cells_beside(mesh, groups[-1:])[0][1] > 0)
        if not matched.all():
            raise InputError(
                f"the tagged {word} at {place(ends[~matched][0])} is not "
                f"{'an edge' if word == 'edge' else 'a face'} of the mesh. "
                "Write the mesh and its tags again, together."
            )
    return groups
