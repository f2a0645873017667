"""Walls with cells on both sides: the inside of a body is left out, and a plate is cut open.

Along a wall without thickness each side gets its own nodes, and so its own pressure. The nodes of
its free rim stay single. From then on, its two faces are boundaries like any other.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Indices
from stillwake.mesh.boundaries.naming import Box, box_text, groups_called, in_box, side_of
from stillwake.mesh.boundaries.tagging import with_groups, without_inner_note
from stillwake.mesh.cleaning.bisection import bisected
from stillwake.mesh.cleaning.tetrahedra import with_free_corners
from stillwake.mesh.planar import place
from stillwake.mesh.raw import ALL_FLUID, listing
from stillwake.mesh.simplices import EDGES, FACETS
from stillwake.mesh.triangulation import (
    Triangulation,
    among,
    components,
    facet_numbers,
    oriented_numbers,
)


class Role(NamedTuple):
    """What a case makes of the group of a name, or of the facets in a `box`."""

    box: Box | None = None
    is_wall: bool = False
    drives: bool = False
    is_exit: bool = False


def with_inner_walls(mesh: Triangulation, roles: Mapping[str, Role]) -> Triangulation:
    """The mesh of the fluid, with all its walls on its boundary; `mesh` itself if it is that."""
    facets = _CellFacets(mesh, roles)
    if not facets.barriers.any():
        return mesh
    facets = _CellFacets(_without_solids(facets), roles)
    if not facets.walls.any():
        return facets.mesh
    mesh = facets.mesh
    for middle in _pinched_edges(facets):
        mesh = bisected(mesh, middle)
    mesh = _cut_open(_CellFacets(mesh, roles))
    return with_free_corners(mesh) if mesh.dimension == 3 else mesh


class _CellFacets:
    """The facets of all cells in turn, so an inner one is there twice. The masks are over them.

    `walls` are the inner ones to be cut. `barriers` also has open boundaries that lie wholly
    inside, such as a jet on a body whose inside is meshed.
    """

    def __init__(self, mesh: Triangulation, roles: Mapping[str, Role]) -> None:
        self.mesh = mesh
        self.roles = roles
        self.nodes = mesh.cell_facets()
        self.vertices = self.nodes[:, : mesh.dimension]
        self.cell = np.arange(len(self.nodes)) // (mesh.dimension + 1)
        self._numbers = facet_numbers(self.vertices)
        self.inner = np.bincount(self._numbers)[self._numbers] == 2
        self.slits = self.among(mesh.slits)
        self.selected = {name: self._selection(name, role.box) for name, role in roles.items()}
        self.walls = self.slits & self.inner
        self.barriers = self.walls.copy()
        for name, chosen in self.selected.items():
            if roles[name].is_wall:
                self.walls |= chosen & self.inner
            if roles[name].is_wall or self.inner[chosen].all():
                self.barriers |= chosen & self.inner

    def among(self, facets: Indices) -> np.ndarray:
        found = np.zeros(len(self.nodes), bool)
        near = np.isin(self.vertices, facets).all(axis=1)
        found[near] = among(self.vertices[near], facets.reshape(-1, self.mesh.dimension))
        return found

    def pairs(self, chosen: np.ndarray) -> Indices:
        """Rows with the two sides of each of these inner facets."""
        places = np.flatnonzero(chosen)
        return places[np.argsort(self._numbers[places], kind="stable")].reshape(-1, 2)

    def names(self, chosen: np.ndarray) -> str:
        return listing(name for name, own in self.selected.items() if (own & chosen).any())

    def _selection(self, name: str, box: Box | None) -> np.ndarray:
        found = np.zeros(len(self.nodes), bool)
        if box is None:
            for group in groups_called(self.mesh, name):
                found |= self.among(group.facets)
            return found
        outline = ~self.inner | self.slits
        found[outline] = in_box(side_of(self.mesh, self.nodes[outline]), box)
        if not found.any() and self.mesh.groups:
            # A box that holds nothing of the boundary is meant for the tagged facets inside.
            tagged = self.among(np.vstack([group.facets for group in self.mesh.groups]))
            found[tagged] = in_box(side_of(self.mesh, self.nodes[tagged]), box)
        return found


def _without_solids(facets: _CellFacets) -> Triangulation:
    """Without the regions that the walls shut off from the flow."""
    mesh = facets.mesh
    region = components(len(mesh.cells), facets.cell[facets.pairs(facets.inner & ~facets.barriers)])
    fluid = _fluid_regions(facets, region)[region]
    if fluid.all():
        return mesh
    used = np.unique(mesh.cells[fluid])
    renumbered = np.full(len(mesh.points), -1)
    renumbered[used] = np.arange(len(used))

    def remaining(tagged: Indices) -> Indices:
        kept = facets.vertices[facets.among(tagged) & fluid[facets.cell]]
        return renumbered[tagged[among(tagged, kept)]] if len(tagged) else tagged

    note = (
        f"the {np.sum(~fluid)} cells within {box_text(mesh.points[mesh.cells[~fluid].ravel()])} "
        f"are shut off from the flow by {facets.names(facets.barriers & ~fluid[facets.cell])}. "
        "They are taken as the inside of a body, and left out."
    )
    notes = [text.replace(ALL_FLUID, ".") for text in without_inner_note(mesh.notes)]
    groups = [replace(group, facets=remaining(group.facets)) for group in mesh.groups]
    cells = renumbered[mesh.cells[fluid]]
    rest = Triangulation(mesh.points[used], cells, (), (*notes, note), remaining(mesh.slits))
    return with_groups(rest, [group for group in groups if len(group.facets)])


def _fluid_regions(facets: _CellFacets, region: Indices) -> np.ndarray:
    """For each region: whether a stream passes through it, or else it is the likeliest fluid."""
    roles = facets.roles

    def outer_count(names: list[str]) -> Indices:
        chosen = np.zeros_like(facets.inner)
        for name in names:
            chosen |= facets.selected[name]
        return np.bincount(region[facets.cell[chosen & ~facets.inner]], minlength=region.max() + 1)

    driven = outer_count([name for name in roles if roles[name].drives]) > 0
    drained = outer_count([name for name in roles if roles[name].is_exit]) > 0
    fluid = driven & drained
    if not fluid.any():
        named = outer_count(list(roles))
        outer = np.bincount(region[facets.cell[~facets.inner]], minlength=len(named))
        fluid[np.lexsort([named, drained, driven, (named == outer) & (outer > 0)])[-1]] = True
    for name, role in roles.items():
        fed = (outer_count([name]) > 0) & role.drives & (not role.is_wall)
        if (shut := fed & ~drained & (~fluid | drained.any())).any():
            walls = facets.names(facets.barriers & shut[region[facets.cell]])
            raise InputError(
                f"boundaries.{name}: what enters there cannot leave, since {walls or 'a wall'} "
                "shuts it in. Take the curves or surfaces that are no wall out of that group, or "
                "those of a solid out of the inflow's."
            )
    return fluid


def _separated_nodes(facets: _CellFacets) -> tuple[Indices, Indices]:
    """The cells with a copy of a wall's node for each side, and each node's original."""
    mesh = facets.mesh
    count, width = mesh.cells.shape
    # Each cell's use of a node is joined to its neighbours' across all facets but the walls.
    uses = np.arange(count * width).reshape(count, width)[:, FACETS[mesh.dimension]]
    uses = np.take_along_axis(uses.reshape(facets.nodes.shape), facets.nodes.argsort(axis=1), 1)
    links = uses[facets.pairs(facets.inner & ~facets.walls)].transpose(0, 2, 1).reshape(-1, 2)
    nodes = mesh.cells.ravel()
    on_wall = np.isin(nodes, facets.nodes[facets.walls])
    labels = components(len(nodes), links[on_wall[links[:, 0]]])[on_wall]
    _, first, copy = np.unique(labels, return_index=True, return_inverse=True)
    originals = nodes[on_wall][first]
    is_further = np.ones(len(originals), bool)
    is_further[np.unique(originals, return_index=True)[1]] = False
    numbers = np.where(is_further, len(mesh.points) + np.cumsum(is_further) - 1, originals)
    cells = nodes.copy()
    cells[on_wall] = numbers[copy]
    sources = np.append(np.arange(len(mesh.points)), originals[is_further])
    return cells.reshape(count, width), sources


def _pinched_edges(facets: _CellFacets) -> list[int]:
    """The middles of those that run from rim to rim, whose two sides no vertex would tell apart."""
    dimension = facets.mesh.dimension
    cells, originals = _separated_nodes(facets)
    cells = cells[np.isin(facets.mesh.cells, facets.nodes[facets.walls]).any(axis=1)]
    middles, first = np.unique(cells[:, dimension + 1 :], return_index=True)
    edges = facet_numbers(cells[:, EDGES[dimension]].reshape(-1, 2)[first])
    return np.unique(originals[middles[np.bincount(edges)[edges] > 1]]).tolist()


def _cut_open(facets: _CellFacets) -> Triangulation:
    mesh = facets.mesh
    cells, originals = _separated_nodes(facets)
    names = facets.names(facets.walls)
    note = (
        f"{names}: {facets.walls.sum() // 2} {'edges' if mesh.dimension == 2 else 'faces'} with "
        "fluid on both sides are a wall without thickness, with a pressure on each side."
    )
    notes = (*without_inner_note(mesh.notes), *([note] if names else []))
    opened = Triangulation(mesh.points[originals], cells, (), notes)
    vertices = opened.cell_facets()[:, : mesh.dimension]
    faces = facet_numbers(vertices[facets.walls])
    if (closed := np.bincount(faces)[faces] > 1).any():
        raise InputError(
            f"The wall at {place(opened.points[vertices[facets.walls][closed][0]])} is a single "
            "face, which cannot be cut open. Refine the mesh there."
        )
    own_sides = [_own_side(facets, group.facets) for group in mesh.groups]
    named = [group for name in facets.roles for group in groups_called(mesh, name)]
    claimed = np.zeros_like(facets.slits)
    for group, own in zip(mesh.groups, own_sides, strict=True):
        claimed |= own & any(group is other for other in named)
    groups = [
        replace(group, facets=vertices[facets.among(group.facets) & (own | ~claimed)])
        for group, own in zip(mesh.groups, own_sides, strict=True)
    ]
    return with_groups(opened, groups)


def _own_side(facets: _CellFacets, tagged: Indices) -> np.ndarray:
    """A file may tag each face of a slit. A group gets the other face if the case names none."""
    numbers = oriented_numbers(np.vstack([tagged, facets.vertices[facets.slits]]))
    own = np.zeros_like(facets.slits)
    own[facets.slits] = np.isin(numbers[len(tagged) :], numbers[: len(tagged)])
    return own
