"""The boundary of a 2D mesh."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.boundaries.sides import CORNER, Foot, Side, ellipse_angles, unit

# Of an edge's length: it outlasts the rounding of a typed point, and moves no device noticeably.
_LIFT = 0.01
# Of an edge's length: a node with less weight than this lies on the axis.
_ON_AXIS = 1e-3


def shape_functions(s: Array) -> tuple[Array, Array]:
    """Values and slopes at s in [0, 1] of an edge's functions, in the order start, end, middle."""
    values = np.array([(1 - s) * (1 - 2 * s), s * (2 * s - 1), 4 * s * (1 - s)])
    return values, np.array([4 * s - 3, 4 * s - 1, 4 - 8 * s])


_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_VALUES, _SLOPES = shape_functions((_POINTS + 1) / 2)


def turned_left(vectors: Array) -> Array:
    return np.stack([-vectors[..., 1], vectors[..., 0]], axis=-1)


class Curve(Side):
    """Quadratic edges (start, end, middle), with the fluid on their left.

    `tangents` and `arc` have one row for each node too.
    """

    facet_word = "edge"
    measure_word = "length"

    @property
    def edges(self) -> Indices:
        return self.facets

    @property
    def length(self) -> float:
        return self.drawn.measure

    @cached_property
    def flux_weights(self) -> Array:
        return self._summed(turned_left(_VALUES @ self._steps))

    @cached_property
    def tangents(self) -> Array:
        """Unit vectors that carry no flux; they run anticlockwise around a body."""
        normals = self.drawn.flux_weights
        if self.weight is not None:
            # On the axis no direction carries a flux.
            off_axis = self.weight(self.points) > _ON_AXIS * np.linalg.norm(normals, axis=1)
            normals = np.where(off_axis[:, None], self.flux_weights, normals)
        return turned_left(self._unit_unless_folded(normals))

    @cached_property
    def poles(self) -> np.ndarray:
        """Whether the node is an end of the curve that lies on the axis."""
        if self.weight is None:
            return np.zeros(len(self.nodes), bool)
        weights = self.weight(self.points)
        is_end = np.isin(self.nodes, np.setxor1d(self.edges[:, 0], self.edges[:, 1]))
        return is_end & (weights < _ON_AXIS * weights.max())

    def angles(self, points: Array | None = None) -> Array:
        """Those of a body's section, which runs from pole to pole, are about the whole body."""
        # Those of a disc without thickness are one point.
        if len(poles := np.unique(self.points[self.poles], axis=0)) != 2:
            return super().angles(points)
        across = unit(turned_left(poles[1] - poles[0]))
        image = self.points - 2 * np.outer((self.points - poles[0]) @ across, across)
        outline = np.vstack([self.points, image])
        return ellipse_angles(outline, self.points if points is None else points)

    @cached_property
    def corners(self) -> np.ndarray:
        mean = self._summed(self._directions) / np.bincount(self._places.ravel())[:, None]
        return np.linalg.norm(mean, axis=1) < np.cos(np.radians(CORNER / 2))

    @cached_property
    def arc(self) -> Array:
        """Distance along the curve, which must be one of `pieces()`."""
        start, end, middle = self.coordinates.transpose(1, 0, 2)
        halves = np.linalg.norm(np.stack([middle - start, end - middle], axis=1), axis=2)
        reached = np.cumsum(halves).reshape(-1, 2)
        arc = np.zeros(len(self.nodes))
        arc[self._places[:, [2, 1]]] = reached
        return arc

    @property
    def is_closed(self) -> bool:
        return bool(np.isin(self.edges[:, 1], self.edges[:, 0]).all())

    @cached_property
    def slip_directions(self) -> Array:
        directions = self.tangents * ~self.corners[:, None]
        directions[self.folds] = turned_left(self._fold_normals)
        return directions[:, None]

    @cached_property
    def measures(self) -> Array:
        return np.linalg.norm(self._steps, axis=2).sum(axis=1)

    @property
    def chord_normals(self) -> Array:
        return turned_left(unit(self.coordinates[:, 1] - self.coordinates[:, 0]))

    def at(self, s: Array) -> Array:
        """The points (edge, s, x) at the places s in [0, 1] of every edge."""
        return shape_functions(s)[0].T @ self.coordinates

    def samples(self, across: int) -> Array:
        return self.at(np.linspace(0, 1, across))

    def shares(self, holds: Callable[[Array], np.ndarray]) -> Array:
        return holds(self.at((np.arange(32) + 0.5) / 32)).mean(axis=1)

    def point_beside(self, arc: float) -> Array:
        """At this `arc`. It is lifted off a wall without thickness, to tell on which face it is."""
        along = np.append(0.0, self.arc[self._places[:, [2, 1]]])
        place = float(np.interp(arc, along, np.arange(len(along)) / 2))
        edge = min(int(place), len(self) - 1)
        values, slopes = shape_functions(np.array(place - edge))
        lift = _LIFT * (self.twins[edge] >= 0) * turned_left(slopes @ self.coordinates[edge])
        return values @ self.coordinates[edge] + lift

    def pieces(self) -> list["Curve"]:
        """The connected parts, each with its edges in order."""
        leaving = {int(start): index for index, start in enumerate(self.edges[:, 0])}
        open_ends = np.setdiff1d(self.edges[:, 0], self.edges[:, 1]).tolist()
        pieces = []
        while leaving:
            node = open_ends.pop() if open_ends else min(leaving)
            chain = []
            while node in leaving:
                chain.append(leaving.pop(node))
                node = int(self.edges[chain[-1], 1])
            pieces.append(self[np.array(chain)])
        return pieces

    def _closest(self, point: Array) -> Foot:
        s = np.full(len(self.edges), 0.5)
        for _ in range(8):
            place, slope = (
                np.einsum("ak,kax->kx", f, self.coordinates) for f in shape_functions(s)
            )
            s = np.clip(
                s + np.sum((point - place) * slope, axis=1) / np.sum(slope**2, axis=1), 0, 1
            )
        best = int(np.linalg.norm(place - point, axis=1).argmin())
        normal = unit(turned_left(slope[best]))
        return Foot(best, place[best], normal, float(np.linalg.norm(slope[best])))

    def profile(self, values: Array) -> tuple[Array, np.ndarray]:
        pieces = self.pieces()
        axis = "arc"
        rows = []
        if len(pieces) == 1 and self.encloses_body and (self.twins < 0).all():
            axis = "angle"
        elif all(p.turn < 1 and np.ptp(p.points, axis=0).argmax() == 0 for p in pieces):
            axis = "x"
        for number, piece in enumerate(pieces):
            places = {"angle": piece.angles(), "x": piece.points[:, 0], "arc": piece.arc}[axis]
            there = places[np.searchsorted(piece.nodes, piece.middles)]
            here = values[np.searchsorted(self.middles, piece.middles)]
            rows.append(np.column_stack([np.full(len(here), number), there, here]))
        return np.vstack(rows), np.array(axis)

    def laplacian(self) -> tuple[sp.csr_array, Array]:
        """∫ φ' ψ' along the curve, and ∫ φ, for its nodes' functions."""
        weights = np.linalg.norm(self._steps, axis=2)
        stretches = np.linalg.norm(_SLOPES.T @ self.coordinates, axis=2)
        blocks = np.einsum("kq,aq,bq->kab", weights / stretches**2, _SLOPES, _SLOPES)
        at = np.repeat(self._places, 3, axis=1).ravel(), np.tile(self._places, 3).ravel()
        return sp.csr_array((blocks.ravel(), at)), self._summed(weights @ _VALUES.T)

    @property
    def _steps(self) -> Array:
        """The tangents (edge, point, x) at Gauss's points, times all the weights of an integral."""
        steps = (_SLOPES * _WEIGHTS / 2).T @ self.coordinates
        if self.weight is not None:
            steps *= self.weight(_VALUES.T @ self.coordinates)[..., None]
        return steps

    @cached_property
    def _directions(self) -> Array:
        return unit(shape_functions(np.array([0.0, 1.0, 0.5]))[1].T @ self.coordinates)

    @property
    def _facet_normals(self) -> Array:
        return turned_left(self._directions)
