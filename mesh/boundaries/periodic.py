"""Sides that a translation maps on each other, and the nodes that are then one and the same."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.boundaries.sides import Side
from stillwake.mesh.triangulation import among, components

# Two nodes match within this share of the distance to the next node of their side,
_OF_SPACING = 1e-4
# or within this share of the largest coordinate, which is the rounding of single precision.
_OF_COORDINATE = 3e-7
# Of a side's measure: by how much two meshes of one curved side may differ in it.
_SAME_SHAPE = 0.02
# Of a side's size: more than gmsh adds to the box around a curve or a surface.
_BOX_MARGIN = 1e-3


class Pair(NamedTuple):
    """The `translation` takes the first side to the second, and each row's node to its other."""

    names: tuple[str, str]
    translation: Array
    nodes: Indices


class Periodicity:
    """The nodes that pairs join form classes: of two nodes, or of more where two pairs meet.

    `nodes` lists them all in ascending order. The lowest of each class leads it.
    """

    def __init__(self, pairs: Sequence[Pair] = ()) -> None:
        self.pairs = pairs
        links = np.vstack([np.zeros((0, 2), np.int64), *(pair.nodes for pair in pairs)])
        self.nodes = np.unique(links)
        classes = components(len(self.nodes), np.searchsorted(self.nodes, links))
        _, first, self.classes = np.unique(classes, return_index=True, return_inverse=True)
        self._leaders = self.nodes[first][self.classes]

    def __bool__(self) -> bool:
        return bool(self.pairs)

    def leaders(self, nodes: Indices) -> Indices:
        """That of each node's class. A node on no periodic side leads itself."""
        leaders = nodes.copy()
        tied = np.isin(nodes, self.nodes)
        leaders[tied] = self._leaders[np.searchsorted(self.nodes, nodes[tied])]
        return leaders

    def glued[S: Side](self, side: S) -> S:
        """With one node for each class, so that sums at a node run over the facets of all."""
        return replace(side, facets=self.leaders(side.facets)) if self else side

    def shifts(self, dimension: int, reach: float) -> Array:
        """Rows: zero, and the translations to all periods within this distance of the mesh."""
        periods = np.zeros((0, dimension))
        for pair in self.pairs:
            longer = np.vstack([periods, pair.translation])
            if np.linalg.matrix_rank(longer, rtol=1e-4) > len(periods):
                periods = longer
        counts = np.ceil(reach * np.linalg.norm(np.linalg.pinv(periods), axis=0)).astype(int)
        return np.array([*product(*(range(-n, n + 1) for n in counts))]) @ periods


def matched(names: tuple[str, str], first: Side, second: Side, scale: float = 1.0) -> Pair:
    """Raises unless they match node for node. The mesh is its file's times `scale`."""
    translation = _centre(second) - _centre(first)
    largest = max(np.abs(side.points).max() for side in (first, second))
    translation[np.abs(translation) < 1e-10 * largest] = 0.0
    subject = f"The periodic sides {names[0]} and {names[1]}"
    if names[0] == names[1]:
        subject = f"The two periodic sides in {names[0]}"
    facing = first.flux_weights.sum(axis=0) + second.flux_weights.sum(axis=0)
    unlike = max(np.linalg.norm(facing), abs(first.measure - second.measure))
    if unlike > _SAME_SHAPE * first.measure or not translation.any():
        raise InputError(
            f"{subject} are no translates of each other, with the fluid between them: they have "
            f"the {first.measure_word}s {first.measure:.4g} and {second.measure:.4g}, and the mean "
            f"normals {_written(_facing(first))} and {_written(_facing(second))}. Name the side "
            "opposite as the partner. Sides that a rotation maps on each other cannot be periodic."
        )
    mend = _gmsh_advice(first, second, translation, scale)
    misses, found = KDTree(second.points).query(first.points + translation)
    returns = KDTree(first.points).query(second.points - translation)[0]
    if not (
        _within_rounding(first, misses, largest) and _within_rounding(second, returns, largest)
    ):
        own = int(returns.max() > misses.max())
        side, distances = ((first, misses), (second, returns))[own]
        raise InputError(
            f"{subject} do not match, with {first.counted} and {second.counted}. The worst node is "
            f"that of {names[own]} at {_written(side.points[distances.argmax()])}: its image lies "
            f"{distances.max():.3g} from the nearest node of {names[1 - own]}. {mend}"
        )
    images = second.nodes[found]
    d = first.dimension
    alike = among(images[np.searchsorted(first.nodes, first.facets[:, :d])], second.facets[:, :d])
    if not alike.all():
        raise InputError(
            f"{subject} have matching nodes, but join them to other {first.facet_word}s, as at the "
            f"node {_written(first.coordinates[alike.argmin(), 0])} of {names[0]}. {mend}"
        )
    return Pair(names, translation, np.column_stack([first.nodes, images]))


def _centre(side: Side) -> Array:
    return (side.points.min(axis=0) + side.points.max(axis=0)) / 2


def _facing(side: Side) -> Array:
    return (side.flux_weights.sum(axis=0) / side.measure).round(3)


def _within_rounding(side: Side, misses: Array, largest: float) -> bool:
    spacing = KDTree(side.points).query(side.points, k=2)[0][:, 1]
    slack = np.clip(_OF_COORDINATE * largest, _OF_SPACING * spacing, spacing / 4)
    return bool((misses <= slack).all())


def _written(point: Array) -> str:
    return f"[{', '.join(f'{x + 0.0:.6g}' for x in point)}]"


def _gmsh_advice(first: Side, second: Side, translation: Array, scale: float) -> str:
    """It picks the sides by their places, since gmsh's own numbers for them are not known here."""
    kind = "Curve" if first.dimension == 2 else "Surface"

    def listed(vector: Array, digits: int) -> str:
        return ", ".join(f"{x:.{digits}g}" for x in vector / scale)

    def picked(side: Side) -> str:
        points = np.pad(side.points, ((0, 0), (0, 3 - side.dimension)))
        margin = _BOX_MARGIN * min(side.size, float(np.linalg.norm(translation)))
        corners = np.append(points.min(axis=0) - margin, points.max(axis=0) + margin)
        return f"{kind} In BoundingBox{{{listed(corners, 8)}}}"

    shift = listed(np.append(translation, 0.0)[:3], 14)
    return (
        "Let gmsh copy one side's mesh to the other, by this line at the end of the .geo file. If "
        f"a side has several {kind.lower()}s, list their numbers in its place, in matching order.\n"
        f"    Periodic {kind}{{{picked(second)}}} = {{{picked(first)}}} Translate{{{shift}}};"
    )
