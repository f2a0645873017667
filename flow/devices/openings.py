"""Where a slot lies on its wall, and the nodal velocities that carry its flux."""

from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.settings import Added, Number, Point, Settings, only_in_3d
from stillwake.flow.boundaries.profiles import parabola
from stillwake.flow.devices.faces import face_facts, foot_on
from stillwake.flow.devices.jets import Jet, point_on, surface_jet
from stillwake.flow.remarks import Remark, fact, warning, written
from stillwake.mesh.boundaries.outline import Curve, shape_functions, turned_left
from stillwake.mesh.boundaries.sides import Foot, Side
from stillwake.mesh.boundaries.surface import Surface

# A resolved slot spans two edges, less rounding: one edge has a single node that blows.
_FEWEST_EDGES = 1.99
# Of the interpolated profile's flux. It is exact only if both ends of the slot are vertices.
_FLUX_TOLERANCE = 0.03
# Places along an edge, between which the angle or the arc length is taken as linear. A slot between
# two points may lie within one such piece, whose length must then hold to 0.1%.
_SAMPLES, _ARC_SAMPLES = np.linspace(0, 1, 9), np.linspace(0, 1, 33)
# Of a slot's flux. Rounding lets an end reach this far into the next edge.
_ROUNDING = 1e-14


class _Stretch(NamedTuple):
    """Places along a wall, with 0 and 1 at the slot's ends."""

    of_nodes: Array
    of_samples: Array  # (edge, sample), without a jump inside an edge
    remarks: list[Remark]


class Opening(Settings):
    """A stretch of wall, through which fluid passes along the normal with a parabolic profile.

    In 3D it runs along z: over the whole wall, or over its `span`.
    """

    boundary: str
    angles: tuple[Number, Number] | None = None
    between: tuple[Point, Point] | None = None
    span: Annotated[tuple[Number, Number] | None, Added] = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.angles is None) == (self.between is None):
            raise ValueError("give angles = [from, to] on a body, or between = two wall points.")
        if self.angles is not None and not 0 < abs(self.angles[1] - self.angles[0]) <= 360:
            raise ValueError("the two angles must differ, by at most 360.")
        if self.between and self.between[0][2:] != self.between[1][2:]:
            raise ValueError("the two points lie across the slot, at one z. Its z go into span.")
        return self

    def _misfit(self, dimension: int) -> tuple[str, str] | None:
        return only_in_3d(self, dimension, "span")

    def jet(self, wall: Side) -> Jet:
        if self.angles is not None and (wall.twins >= 0).any():
            return self._beside_plates(wall)
        if isinstance(wall, Surface):
            return self._along_span(wall)
        assert isinstance(wall, Curve)
        stretch = self._between(wall) if self.angles is None else self._within(wall, *self.angles)
        loads, edges, covered = _integrals(wall, stretch.of_samples)
        flux = loads.sum()
        remarks = stretch.remarks
        if not flux > 0:
            raise InputError(
                f"no part of the slot lies on '{self.boundary}'. Correct its place or its boundary."
            )
        # A slot that is centred on the axis is a round jet, of which a section holds one half.
        is_round = (np.abs(stretch.of_nodes[wall.poles] - 0.5) < 0.01).any()
        if abs(covered * (1 + is_round) - 1) > 0.02:
            remarks.append(
                warning(
                    f"'{self.boundary}' covers {covered:.0%} of the slot's angles, and the slot "
                    "blows only there. Correct them, or use between."
                )
            )
        profile = parabola(stretch.of_nodes)
        velocity = np.where(profile > 1e-9, profile, 0.0)[:, None] * wall.normals
        error = abs(wall.flux(velocity) / flux - 1)
        resolved = bool(edges >= _FEWEST_EDGES and error <= _FLUX_TOLERANCE)
        if not resolved:
            velocity = _spread(wall, loads)
            remarks.append(
                warning(
                    f"the mesh does not resolve the slot, which spans {edges:.2g} edges of "
                    f"'{self.boundary}'. It carries its exact flux, spread over the nearest nodes. "
                    "Refine the mesh there, best with a vertex at each end of the slot."
                )
            )
        found = f"slot on {self.boundary}, {edges:.3g} edges, flux {wall.flux(velocity):.4g}"
        return Jet(velocity, (fact(found), *remarks), resolved)

    def _beside_plates(self, wall: Side) -> Jet:
        """Angles are those of the body, without its splitter plate."""
        body = wall[wall.twins < 0]
        if not len(body):
            raise InputError(f"'{self.boundary}' has no thickness, and so no angles. Use between.")
        jet = self.jet(body)
        velocity = np.zeros_like(wall.points)
        velocity[np.searchsorted(wall.nodes, body.nodes)] = jet.velocity
        return jet._replace(velocity=velocity)

    def _along_span(self, wall: Surface) -> Jet:
        low, high = sorted(self.span or (-np.inf, np.inf))
        if self.angles is not None:
            first, width, remarks = self._arc(wall, *self.angles)

            def across(points: Array, _: Array) -> Array:
                return parabola((wall.angles(points) - first) % 360 / width)

        else:
            given = np.array(self.between)
            size = float(np.linalg.norm(given[1] - given[0]))
            if not size:
                raise InputError(f"both ends are the same point of '{self.boundary}'. Move one.")
            if (wall.twins >= 0).any():
                # An end on the rim of a plate lies on both faces, so the other end tells which.
                given = given + 1e-6 * (given.mean(axis=0) - given)
            ends, normals, found = zip(
                *(point_on(wall, self.boundary, x, size) for x in given), strict=True
            )
            start = ends[0][:2]
            chord = (ends[1] - ends[0])[:2]
            remarks = [*found[0], *found[1]]
            remarks = list(dict.fromkeys(remarks))

            def across(points: Array, facing: Array) -> Array:  # type: ignore[misc]
                offsets = points[..., :2] - start
                near = np.linalg.norm(offsets - chord / 2, axis=-1) <= size
                return (
                    parabola(offsets @ chord / (chord @ chord))
                    * near
                    * (facing @ sum(normals) > 0.1)
                )

        def profile(points: Array, facing: Array) -> Array:
            z = points[..., 2]
            slack = 1e-9 * wall.size
            return across(points, facing) * (low - slack <= z) * (z <= high + slack)

        jet = surface_jet(wall, self.boundary, "slot", profile)
        return jet._replace(remarks=(*jet.remarks, *remarks))

    def _within(self, wall: Curve, *angles: float) -> _Stretch:
        first, span, remarks = self._arc(wall, *angles)
        sampled = _unwrapped(wall.angles(wall.at(_SAMPLES)) - first, span, 360)
        return _Stretch((wall.angles() - first) % 360 / span, sampled / span, remarks)

    def _arc(self, wall: Side, *angles: float) -> tuple[float, float, list[Remark]]:
        """The first angle, and the width."""
        if len(wall.pieces()) > 1:
            raise InputError(
                f"'{self.boundary}' has several separate parts, so angles on it are ambiguous. "
                "Give each body its own boundary, or use between."
            )
        if wall.turn < 1:
            raise InputError(f"'{self.boundary}' is straight, so it has no angles. Use between.")
        first, last = sorted(angles)
        span = last - first
        remarks = []
        if angles[0] - angles[1] > 180:
            remarks.append(
                warning(
                    f"the slot runs from {first:g}° to {last:g}°, which is {span:g}° wide. For the "
                    f"short way round, write angles = [{last - 360:g}, {first:g}]."
                )
            )
        return first, span, remarks

    def _between(self, wall: Curve) -> _Stretch:
        ends = np.array(self.between)
        first, _ = (foot_on(wall, end) for end in ends)
        piece = next(each for each in wall.pieces() if wall.edges[first.facet, 2] in each.nodes)
        middle = wall.foot(ends.mean(axis=0))
        marks = []
        remarks = face_facts(wall, middle)
        for end in ends:
            _, point, _, edge = foot = piece.foot(end)
            if np.linalg.norm(point - end) > edge:
                raise InputError(
                    f"the point {end.tolist()} is not on '{self.boundary}', or not on the same "
                    f"part as the other end. The nearest point is {written(point, edge)}."
                )
            if np.linalg.norm(point - end) > 0.05 * np.linalg.norm(ends[1] - ends[0]):
                remarks.append(
                    warning(
                        f"the point {end.tolist()} is not on '{self.boundary}', so the slot ends "
                        f"at {written(point, edge)}. Write that, if it is meant."
                    )
                )
            marks.append(_arc_at(piece, foot))
        along = piece.arc - min(marks)
        span = abs(marks[1] - marks[0])
        if span <= 1e-9 * piece.length:
            raise InputError(f"both ends are the same point of '{self.boundary}'. Move one.")
        # An open piece is given a period that it never reaches.
        period = piece.arc.max() if piece.is_closed else 4 * piece.arc.max()
        if piece.is_closed:
            other_way = span > period / 2
            if piece.folds.any() and np.isclose(span, period / 2):
                # From tip to tip both ways are equally long, and the points' side decides.
                centre = _arc_at(piece, foot_on(piece, ends.mean(axis=0)))
                other_way = (centre - min(marks)) % period > span
            if other_way:
                along = along - span
                span = period - span
            along %= period
        of_nodes = np.zeros(len(wall.nodes))
        of_nodes[np.searchsorted(wall.nodes, piece.nodes)] = along
        by_edge = of_nodes[np.searchsorted(wall.nodes, wall.edges[:, [0, 2, 1]])]
        start, _, end = _unwrapped(by_edge, span, period).T[..., None]
        steps = np.linalg.norm(np.diff(wall.at(_ARC_SAMPLES), axis=1), axis=2)
        fractions = np.pad(steps, ((0, 0), (1, 0))).cumsum(axis=1) / steps.sum(1)[:, None]
        return _Stretch(of_nodes / span, (start + fractions * (end - start)) / span, remarks)


def _arc_at(piece: Curve, foot: Foot) -> float:
    own = np.searchsorted(piece.nodes, piece.edges[foot.facet])
    node = own[np.linalg.norm(piece.points[own] - foot.point, axis=1).argmin()]
    tangent = turned_left(foot.normal) if piece.folds[node] else piece.tangents[node]
    return float(piece.arc[node] - (foot.point - piece.points[node]) @ tangent)


def _unwrapped(places: Array, span: float, period: float) -> Array:
    """Each row of a periodic coordinate without jumps, in the period around the slot."""
    smooth = np.unwrap(places, period=period, axis=1)
    return smooth - period * np.round((smooth.mean(axis=1, keepdims=True) - span / 2) / period)


def _integrals(wall: Curve, places: Array) -> tuple[Array, float, float]:
    """∫ profile φ ds for each node, the edges in the slot, and the share of it on the wall."""
    samples = np.linspace(0, 1, places.shape[1])
    start = places[:, :-1]
    rise = np.diff(places, axis=1)
    low, high = start.clip(0, 1), places[:, 1:].clip(0, 1)
    step = np.divide(samples[1], rise, out=np.zeros_like(rise), where=rise != 0)
    widths = np.abs((high - low) * step)
    by_edge = np.zeros(wall.edges.shape)
    for point, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
        s = low + (high - low) * (point + 1) / 2
        values, slopes = shape_functions((samples[:-1] + (s - start) * step).clip(0, 1))
        stretch = np.linalg.norm(np.einsum("akq,kax->kqx", slopes, wall.coordinates), axis=2)
        if wall.weight is not None:
            stretch *= wall.weight(np.einsum("akq,kax->kqx", values, wall.coordinates))
        by_edge += np.einsum("akq,kq->ka", values, weight / 2 * widths * stretch * parabola(s))
    loads = np.bincount(np.searchsorted(wall.nodes, wall.edges).ravel(), by_edge.ravel())
    return loads, float(widths.sum()), float(np.abs(high - low).sum())


def _spread(wall: Curve, loads: Array) -> Array:
    """Each node carries its load as flux, which keeps the slot's flux and its centre."""
    kept = np.where(np.abs(loads) > _ROUNDING * loads.sum(), loads, 0.0)
    # A node at the wall's end would also blow through the neighbouring boundary, and one at the
    # tip of a plate carries no flux.
    for end in (*np.setxor1d(wall.edges[:, 0], wall.edges[:, 1]), *wall.nodes[wall.folds]):
        source = np.searchsorted(wall.nodes, end)
        middles = np.searchsorted(wall.nodes, wall.edges[(wall.edges == end).any(axis=1), 2])
        kept[middles[np.abs(loads[middles]).argmax()]] += kept[source]
        kept[source] = 0.0
    carried = np.sum(wall.flux_weights * wall.normals, axis=1)
    speeds = np.divide(kept, carried, out=np.zeros_like(kept), where=kept != 0)
    return speeds[:, None] * wall.normals
