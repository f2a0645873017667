"""A part of a mesh's boundary, in 2D or 3D. It is small, so every rank has all of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.simplices import ROUND_OFF

CORNER = 40.0
"""Facets that meet at more degrees than this form a corner or a ridge."""
# Of a facet's width: ten times the depth within which a probe averages the cells on both sides.
_ON_THE_WALL = 1e-8


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def ellipse_angles(outline: Array, points: Array) -> Array:
    """Degrees from the first axis, as the parameter of the ellipse that fits a plane outline."""
    low, high = outline.min(axis=0), outline.max(axis=0)
    scaled, asked = (
        (2 * x - low - high) / np.maximum(high - low, 1e-300) for x in (outline, points)
    )
    # No node need lie at an extreme, so a fit finds an ellipse better than its box does.
    terms = np.hstack([scaled**2, scaled])
    fit = np.linalg.lstsq(terms, np.ones(len(scaled)))[0]
    if np.all(fit[:2] > 0) and np.allclose(terms @ fit, 1, atol=0.05):
        asked = (asked + fit[2:] / (2 * fit[:2])) * np.sqrt(fit[:2])
    return np.degrees(np.arctan2(asked[..., 1], asked[..., 0]))


class Foot(NamedTuple):
    """The point of a side that is closest to another, with the normal and its facet's width."""

    facet: int
    point: Array
    normal: Array
    width: float


@dataclass(frozen=True, eq=False)
class Side(ABC):
    """Quadratic facets whose normals point into the fluid: a `Curve` or a `Surface`.

    `points`, `normals` and `flux_weights` have one row for each of its `nodes`. A curve in the
    section of a body of revolution has a `weight` at each point, such as 2πr. Its fluxes and
    `measures` are then those of the surface that it stands for, and `drawn` has the curve's own.
    """

    facets: Indices  # (k, node) mesh nodes, vertices first
    coordinates: Array  # (k, node, x)
    weight: Callable[[Array], Array] | None = None

    facet_word: ClassVar[str]
    measure_word: ClassVar[str]

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return replace(self, facets=self.facets[chosen], coordinates=self.coordinates[chosen])

    def __len__(self) -> int:
        return len(self.facets)

    def __bool__(self) -> bool:
        return True

    def weighted(self, weight: Callable[[Array], Array] | None) -> Self:
        return replace(self, weight=weight)

    @property
    def drawn(self) -> Self:
        """Without the weight, for questions about its shape."""
        return self if self.weight is None else self.weighted(None)

    @property
    def dimension(self) -> int:
        return self.coordinates.shape[2]

    @property
    def counted(self) -> str:
        """Such as "12 edges", for a message."""
        return f"{len(self)} {self.facet_word}s"

    @cached_property
    def nodes(self) -> Indices:
        return np.unique(self.facets)

    @cached_property
    def middles(self) -> Indices:
        """The nodes that are no vertices."""
        return np.unique(self.facets[:, self.dimension :])

    @cached_property
    def points(self) -> Array:
        points = np.empty((len(self.nodes), self.dimension))
        points[self._places] = self.coordinates
        return points

    @cached_property
    def normals(self) -> Array:
        """Unit vectors into the fluid; zero at the `folds`."""
        return self._unit_unless_folded(self._summed(self._facet_normals))

    @cached_property
    def twins(self) -> Indices:
        """For each facet, the other face if it is of a wall without thickness, or else −1."""
        # The two faces are copies, so their coordinates agree to the last digit.
        places = np.sort(self.coordinates, axis=1).reshape(len(self), self.coordinates[:1].size)
        _, place, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)
        own = np.arange(len(self))
        return np.where(counts[place] == 2, np.bincount(place, own)[place] - own, -1).astype(int)

    @cached_property
    def folds(self) -> np.ndarray:
        """Whether the node lies on the free rim of a wall without thickness, on both its faces."""
        faces = self.facets[self.twins >= 0]
        backs = self.facets[self.twins[self.twins >= 0]]
        return np.isin(self.nodes, faces[(faces[:, :, None] == backs[:, None]).any(axis=2)])

    @property
    def measure(self) -> float:
        return float(self.measures.sum())

    @property
    def size(self) -> float:
        """A length on the scale of the whole."""
        return self.drawn.measure ** (1 / (self.dimension - 1))

    @property
    def encloses_body(self) -> bool:
        """Whether a closed piece has the fluid outside it. A plate encloses no volume."""
        if not self.is_closed:
            return False
        outwards = self.points - self.points.mean(0)
        return bool((self.twins >= 0).all()) or self.drawn.flux(outwards) > 0

    @property
    def turn(self) -> float:
        """Twice the largest angle between a normal and the mean one, in degrees."""
        mean = self.drawn.flux_weights.sum(axis=0)
        if np.linalg.norm(mean) < 1e-6 * self.drawn.measure:
            return 360.0
        cosine = np.min(self._facet_normals @ unit(mean))
        return 2 * float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))

    def flux(self, velocity: Array) -> float:
        return float(np.sum(self.flux_weights * velocity))

    def within(self, sides: Sequence["Side"]) -> np.ndarray:
        """Which of its facets are among those of the sides."""
        return np.isin(self._keys, np.concatenate([self._keys[:0], *(s._keys for s in sides)]))

    def foot(self, point: Array) -> Foot:
        """On a wall without thickness, it lies on the face that is turned towards the point."""
        foot = self._closest(point)
        if self.twins[foot.facet] >= 0 and (point - foot.point) @ foot.normal < 0:
            return foot._replace(facet=int(self.twins[foot.facet]), normal=-foot.normal)
        return foot

    def nearest(self, point: Array) -> tuple[Array, Array, float]:
        """The closest point on it, the normal there, and the width of its facet."""
        return self.foot(point)[1:]

    def is_between_faces(self, point: Array) -> bool:
        """Whether it lies in a wall without thickness, short of its rim, and so on neither side."""
        if not (self.twins >= 0).any():
            return False
        foot = self.foot(point)
        margin = _ON_THE_WALL * foot.width + ROUND_OFF * np.abs(point).max()
        at_fold = np.linalg.norm(self.points[self.folds] - point, axis=1) <= margin
        in_wall = np.linalg.norm(point - foot.point) <= margin
        return bool(self.twins[foot.facet] >= 0 and in_wall and not at_fold.any())

    def sum_at_nodes(self, values: Array) -> Array:
        """For each node, the sum of the values of the facets around it."""
        return self._summed(np.broadcast_to(values[:, None], self.facets.shape))

    def from_middles(self, values: Array) -> Array:
        """Values at all nodes from those at the `middles`: a vertex takes the mean around it."""
        on_edges = values[np.searchsorted(self.middles, self.facets[:, self.dimension :])]
        means = self.sum_at_nodes(on_edges.mean(axis=1)) / self.sum_at_nodes(np.ones(len(self)))
        means[np.searchsorted(self.nodes, self.middles)] = values
        return means

    def angles(self, points: Array | None = None) -> Array:
        """Degrees from x about z, as the parameter of the body's ellipse.

        By default they are those of the nodes.
        """
        own = self.points[:, :2]
        return ellipse_angles(own, own if points is None else points[..., :2])

    @property
    @abstractmethod
    def flux_weights(self) -> Array:
        """∫ φ n for each node's function φ: these give a field's exact flux into the fluid."""

    @property
    @abstractmethod
    def measures(self) -> Array:
        """The length or the area of each facet."""

    @property
    @abstractmethod
    def chord_normals(self) -> Array:
        """The unit normal of each facet, were it straight."""

    @property
    @abstractmethod
    def corners(self) -> np.ndarray:
        """Whether the node lies on a corner or a ridge."""

    @property
    @abstractmethod
    def slip_directions(self) -> Array:
        """(node, dimension − 1, x): orthonormal ways in which fluid may slip, and then zeros."""

    @property
    @abstractmethod
    def is_closed(self) -> bool: ...

    @abstractmethod
    def samples(self, across: int) -> Array:
        """Points (facet, sample, x), with this many along each edge."""

    @abstractmethod
    def shares(self, holds: Callable[[Array], np.ndarray]) -> Array:
        """The share of each facet on which a test of points holds."""

    @abstractmethod
    def pieces(self) -> list[Self]:
        """The connected parts."""

    @abstractmethod
    def _closest(self, point: Array) -> Foot: ...

    @abstractmethod
    def profile(self, values: Array) -> tuple[Array, np.ndarray]:
        """Rows (piece, place, value) for values at the `middles`, and what measures the place."""

    @property
    @abstractmethod
    def _facet_normals(self) -> Array:
        """(facet, node, x)."""

    @cached_property
    def _places(self) -> Indices:
        return np.searchsorted(self.nodes, self.facets)

    @cached_property
    def _keys(self) -> Indices:
        """No two facets share both their first and their last middle node."""
        middles = self.facets[:, self.dimension :]
        return (middles.min(axis=1) << 32) + middles.max(axis=1)

    def _unit_unless_folded(self, vectors: Array) -> Array:
        units = np.zeros_like(vectors)
        units[~self.folds] = unit(vectors[~self.folds])
        return units

    @property
    def _fold_normals(self) -> Array:
        """At each of the `folds`, the normal of one of the two faces."""
        first = np.unique(self._places, return_index=True)[1][self.folds]
        return self._facet_normals.reshape(-1, self.dimension)[first]

    def _summed(self, by_facet: Array) -> Array:
        by_node = np.zeros((len(self.nodes), *by_facet.shape[2:]))
        np.add.at(by_node, self._places, by_facet)
        return by_node


def joined[S: Side](sides: Sequence[S]) -> S:
    facets = np.vstack([side.facets for side in sides])
    coordinates = np.vstack([side.coordinates for side in sides])
    return replace(sides[0], facets=facets, coordinates=coordinates)
