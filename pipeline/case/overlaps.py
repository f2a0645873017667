"""Judges selections of the boundary that are unlikely to be what their author meant."""

from collections.abc import Iterator, Mapping

from stillwake.core.runtime.errors import InputError
from stillwake.flow.boundaries.conditions import Boundary, MovingWall, Outflow, Slip, Wall
from stillwake.flow.remarks import Remark, warning
from stillwake.mesh.boundaries.naming import Overlap, Selections, extent

# The share of a box's wall that may be lost because the box ends inside an edge.
_MOST_MISSED = 0.1


def selection_remarks(selections: Selections, entries: Mapping[str, Boundary]) -> list[Remark]:
    """Raises where the rule that the smaller selection wins cannot tell what was meant."""
    remarks = [
        remark
        for overlap in selections.overlaps()
        for remark in _on_overlap(overlap, selections, entries)
    ]
    for name, curve in selections.curves.items():
        doubts = []
        facets = f"{curve.facet_word}s"
        if inner := selections.inner_facets(name):
            doubts.append(
                f"{inner} {facets} of its group lie inside the fluid, where it imposes nothing: "
                "only a wall can stand there."
            )
        if beyond := selections.beyond_namesake(name):
            doubts.append(
                f"its box takes {beyond} {facets} outside the mesh's group of that name: a "
                "box replaces the group, and does not narrow it. Shrink the box, or rename "
                "the entry."
            )
        if (missed := selections.missed_measure(name)) > _MOST_MISSED * curve.measure:
            doubts.append(
                f"its box holds {curve.measure + missed:.3g} of the boundary, but whole {facets} "
                f"of only {curve.measure:.3g}. Refine the mesh there, or end the box at vertices."
            )
        remarks += [warning(doubt).about(f"boundaries.{name}") for doubt in doubts]
    return remarks


def _on_overlap(
    overlap: Overlap, selections: Selections, entries: Mapping[str, Boundary]
) -> Iterator[Remark]:
    keeper = entries[overlap.keeper]
    loser = entries[overlap.loser]
    if type(keeper) is type(loser) in (Wall, Slip, Outflow) and keeper.forces == loser.forces:
        return
    shared = (
        f"boundaries.{overlap.keeper} and boundaries.{overlap.loser} overlap in "
        f"{overlap.shared.counted} within {extent(overlap.shared)}"
    )
    if overlap.tied:
        raise InputError(
            f"{shared}, and are equally large, so neither keeps them. Take them out of one."
        )
    if keeper.box is not None and _catches_a_body(selections, overlap.keeper, keeper):
        raise InputError(
            f"{shared}: the box of {overlap.keeper} reaches both the outer boundary and a body, "
            "and would take a part of that body. Shrink the box. For a stream that enters through "
            'a part of the outer boundary, give all of it one entry with type = "far-field".'
        )
    yield warning(
        f"{shared}, and neither lies within the other. {overlap.keeper} keeps them, since it has "
        "fewer. Take them out of one entry to say which is meant."
    )


def _catches_a_body(selections: Selections, name: str, entry: Boundary) -> bool:
    """Whether a box that seems meant for the outer boundary gets edges of a body."""
    outline = selections.outline
    owned = selections.owned[name]
    on_body = outline.within([loop for loop in outline.pieces() if loop.encloses_body])
    # A wall's box may well be meant for the body, if the outer boundary keeps its own edges.
    reached = owned if isinstance(entry, Wall | MovingWall) else selections.without_nested(name)
    return bool((owned & on_body).any() and (reached & ~on_body).any())
