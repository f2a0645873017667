"""Gives every edge of the boundary one of the case's names."""

from collections.abc import Mapping

import numpy as np

from stillwake.core.errors import InputError
from stillwake.mesh.outline import Curve
from stillwake.mesh.triangulation import EdgeGroup, Triangulation

type Box = tuple[tuple[float, float], tuple[float, float]]


def name_boundaries(mesh: Triangulation, wanted: Mapping[str, Box | None]) -> dict[str, Curve]:
    """The curve for each key, which is a physical name or number, or any name with a box.

    Where two keys select the same edge, the smaller selection keeps it.
    """
    edges = mesh.boundary_edges()
    outline = Curve(edges, mesh.points[edges])
    selections = {
        name: _in_group(outline, _find_group(mesh, name)) if box is None else _in_box(outline, box)
        for name, box in wanted.items()
    }
    taken = np.zeros(len(edges), dtype=bool)
    curves = {}
    for name in sorted(selections, key=lambda name: selections[name].sum()):
        own = selections[name] & ~taken
        if not own.any():
            cause = "other entries take all its edges" if selections[name].any() else "it has none"
            raise InputError(
                f"boundaries.{name} selects no edge of the mesh's boundary: {cause}. Correct its "
                f"name or box, or remove it. The mesh spans {_extent(outline)}."
            )
        curves[name] = outline[own]
        taken |= own
    if not taken.all():
        left = outline[~taken]
        groups = [_label(group) for group in mesh.groups if _in_group(left, group).any()]
        mend = f"Add {', '.join(groups)}" if groups else "Add an entry with a box around them"
        raise InputError(
            f"{len(left.edges)} boundary edges within {_extent(left)} are unassigned. "
            f"{mend} under [boundaries]."
        )
    return {name: curves[name] for name in wanted}


def _find_group(mesh: Triangulation, key: str) -> EdgeGroup:
    exact = [group for group in mesh.groups if key == group.name]
    loose = [
        group
        for group in mesh.groups
        if key.strip().casefold() in ((group.name or "").strip().casefold(), str(group.number))
    ]
    if len(exact or loose) == 1:
        return (exact or loose)[0]
    found = ", ".join(_label(group) for group in mesh.groups) or "none"
    raise InputError(
        f"boundaries.{key}: the mesh has {'more than one' if loose else 'no'} boundary of that "
        f"name or number. Found: {found}. Use one of these, or give the entry a box."
    )


def _label(group: EdgeGroup) -> str:
    if group.name and group.number is not None:
        return f"{group.name} ({group.number})"
    return group.name or str(group.number)


def _in_group(curve: Curve, group: EdgeGroup) -> np.ndarray:
    def keys(edges: np.ndarray) -> np.ndarray:
        return np.sort(edges[:, :2], axis=1) @ np.array([1 << 32, 1])

    return np.isin(keys(curve.edges), keys(group.edges))


def _in_box(curve: Curve, box: Box) -> np.ndarray:
    # The slack lets a box of zero width take a straight side, even from a single-precision file.
    slack = 1e-6 * np.abs(curve.points).max()
    low, high = np.min(box, axis=0) - slack, np.max(box, axis=0) + slack
    ends = curve.coordinates[:, :2]
    return ((ends >= low) & (ends <= high)).all(axis=(1, 2))


def _extent(curve: Curve) -> str:
    (x0, y0), (x1, y1) = curve.points.min(axis=0), curve.points.max(axis=0)
    return f"[[{x0:g}, {y0:g}], [{x1:g}, {y1:g}]]"
