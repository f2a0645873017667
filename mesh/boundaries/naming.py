"""Gives every edge or face of the boundary one of the case's names."""

from collections.abc import Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.boundaries.outline import Curve
from stillwake.mesh.boundaries.sides import Side
from stillwake.mesh.boundaries.surface import Surface
from stillwake.mesh.raw import group_label
from stillwake.mesh.triangulation import FacetGroup, Triangulation, among

type Box = tuple[tuple[float, ...], tuple[float, ...]]


class Overlap(NamedTuple):
    """Facets that two entries select, when neither selection lies within the other."""

    keeper: str
    loser: str
    shared: Side
    tied: bool


class Selections:
    """What each key selects. It is a physical name or number, or any name with a box.

    Where two keys select the same edge, the smaller selection keeps it. `asked` and `owned` mark
    the edges of `outline` before and after that.
    """

    def __init__(self, mesh: Triangulation, wanted: Mapping[str, Box | None]) -> None:
        self._mesh = mesh
        self._boxes = wanted
        self.outline = outline = side_of(mesh, mesh.boundary_facets())
        self.asked = {
            name: in_box(outline, box) if box else _in_group(outline, _find_group(mesh, name))
            for name, box in wanted.items()
        }
        self.owned: dict[str, np.ndarray] = {}
        taken = np.zeros(len(outline), dtype=bool)
        for name in sorted(wanted, key=lambda name: (self.asked[name].sum(), name)):
            own = self.asked[name] & ~taken
            self.owned[name] = own if own.any() else self._cut_out(name)
            taken |= own
        if not taken.all():
            left = outline[~taken]
            groups = [_label(group) for group in mesh.groups if _in_group(left, group).any()]
            fix = f"Add {', '.join(groups)}" if groups else "Add an entry with a box around them"
            raise InputError(
                f"{len(left)} boundary {left.facet_word}s within {extent(left)} are unassigned. "
                f"{fix} under [boundaries].{_notes(mesh)}"
            )

    @property
    def curves(self) -> dict[str, Side]:
        return {name: self.outline[self.owned[name]] for name in self.asked}

    def overlaps(self) -> list[Overlap]:
        found = []
        for keeper, loser in permutations(self.owned, 2):
            lost = self.owned[keeper] & self.asked[loser]
            if lost.any() and (self.without_nested(keeper) & ~self.asked[loser]).any():
                tied = bool(self.asked[keeper].sum() == self.asked[loser].sum())
                found.append(Overlap(keeper, loser, self.outline[lost], tied))
        return found

    def inner_facets(self, name: str) -> int:
        """How many edges of the entry's group lie inside the fluid, where nothing is imposed."""
        if self._boxes[name]:
            return 0
        facets = _find_group(self._mesh, name).facets
        return int(np.sum(~among(facets, self.outline.facets[:, : facets.shape[1]])))

    def beyond_namesake(self, name: str) -> int:
        """How many edges a box owns outside the mesh's group of the same name."""
        groups = groups_called(self._mesh, name)
        if not (self._boxes[name] and len(groups) == 1):
            return 0
        return int(np.sum(self.owned[name] & ~_in_group(self.outline, groups[0])))

    def missed_measure(self, name: str) -> float:
        """The wall in an entry's box that it does not get, since the box ends inside an edge."""
        if (box := self._boxes[name]) is None:
            return 0.0
        outline = self.outline
        smooth = np.intersect1d(outline[self.owned[name]].nodes, outline.nodes[~outline.corners])
        cut = outline[~self.asked[name] & np.isin(outline.facets, smooth).any(axis=1)]
        return float(cut.shares(lambda x: inside_box(x, box, box_slack(outline))) @ cut.measures)

    def without_nested(self, name: str) -> np.ndarray:
        """The selection, less the smaller ones that lie wholly in it."""
        rest = asked = self.asked[name]
        for other in self.asked.values():
            if other.sum() < asked.sum() and not (other & ~asked).any():
                rest = rest & ~other
        return rest

    def _cut_out(self, name: str) -> np.ndarray:
        """A box that is larger than a group only for the bodies in it still cuts that group."""
        rest = self.without_nested(name)
        takers = [other for other, own in self.owned.items() if (own & rest).any()]
        if self._boxes[name] and len(takers) == 1 and (self.owned[takers[0]] & ~rest).any():
            self.owned[takers[0]] = self.owned[takers[0]] & ~rest
            return rest
        raise InputError(
            f"boundaries.{name} selects no {self.outline.facet_word}: {self._why_empty(name)}"
        )

    def _why_empty(self, name: str) -> str:
        takers = [other for other, own in self.owned.items() if (own & self.asked[name]).any()]
        if takers:
            return (
                f"it overlaps {' and '.join(takers)}, and of two selections the smaller keeps an "
                "edge. Correct its name or box, or remove one of them."
            )
        if (box := self._boxes[name]) is None:
            return (
                "its group lies inside the fluid, where only a wall can stand. An inflow or an "
                "outflow there needs a thickness. Give it one, or remove the entry."
            )
        point, _, edge = self.outline.nearest(np.mean(box, axis=0))
        if inside_box(point, box, box_slack(self.outline)):
            return (
                f"its box holds no whole {self.outline.facet_word}, and those there are "
                f"{edge:.3g} long. Widen the box, or refine the mesh."
            )
        return (
            f"its box misses the boundary. Move it: the mesh spans {extent(self.outline)}. A wall "
            "with cells on both sides must be tagged in the mesh."
        )


def groups_called(mesh: Triangulation, key: str) -> list[FacetGroup]:
    exact = [group for group in mesh.groups if key == group.name]
    return exact or [
        group
        for group in mesh.groups
        if key.strip().casefold() in ((group.name or "").strip().casefold(), str(group.number))
    ]


def _find_group(mesh: Triangulation, key: str) -> FacetGroup:
    groups = groups_called(mesh, key)
    if len(groups) == 1:
        return groups[0]
    found = ", ".join(_label(group) for group in mesh.groups) or "none"
    fix = "Use one of these" if mesh.groups else "Tag the boundaries in the mesh"
    raise InputError(
        f"boundaries.{key}: the mesh has {'more than one' if groups else 'no'} boundary of that "
        f"name or number. Found: {found}. {fix}, or give the entry a box." + _notes(mesh)
    )


def _notes(mesh: Triangulation) -> str:
    """The reader's notes may say why a group is missing."""
    return "".join(f"\nnote: {note}" for note in mesh.notes)


def _label(group: FacetGroup) -> str:
    return group_label(group.name, group.number)


def _in_group(curve: Side, group: FacetGroup) -> np.ndarray:
    return among(curve.facets[:, : curve.dimension], group.facets)


def side_of(mesh: Triangulation, facets: Indices) -> Side:
    return (Curve if mesh.dimension == 2 else Surface)(facets, mesh.points[facets])


def box_slack(outline: Side) -> float:
    """Lets a box of zero width take a straight side, even from a single-precision file."""
    return 1e-6 * np.abs(outline.points).max()


def inside_box(points: Array, box: Box, slack: float | Array) -> np.ndarray:
    low, high = np.min(box, axis=0) - slack, np.max(box, axis=0) + slack
    return ((points >= low) & (points <= high)).all(axis=-1)


def in_box(outline: Side, box: Box) -> np.ndarray:
    """Which facets have all their vertices in the box."""
    vertices = outline.coordinates[:, : outline.dimension]
    slack = box_slack(outline)
    # Along a facet the slack must stay well below its width, or a box on a wall would also take
    # the thin facets in which the wall's boundary layer meets the next side.
    along = np.minimum(slack, np.ptp(vertices, axis=1) / 4)
    slacks = np.where(np.abs(outline.chord_normals) > 0.5, slack, along)
    return inside_box(vertices, box, slacks[:, None]).all(axis=1)


def extent(curve: Side) -> str:
    return box_text(curve.points)


def box_text(points: Array) -> str:
    """The box around them, as a case file has it."""
    corners = np.array([points.min(axis=0), points.max(axis=0)])
    corners[np.abs(corners) < 1e-9 * np.abs(corners).max()] = 0.0
    return "[" + ", ".join(f"[{', '.join(f'{x:g}' for x in corner)}]" for corner in corners) + "]"
