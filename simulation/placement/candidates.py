"""Where a device could be: copies of it all along the walls, or all over the wake."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from stillwake.core.eigen.spectrum import Spectrum
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.flow.boundaries.conditions import Axis
from stillwake.flow.devices.actuators import BodyForce, Patch, Slot
from stillwake.flow.devices.sensors import (
    Pressure,
    Sensor,
    VelocityX,
    VelocityY,
    VelocityZ,
    WallShear,
)
from stillwake.flow.linearization import Linearization
from stillwake.flow.sensitivity import wavemaker
from stillwake.mesh.boundaries.outline import Curve
from stillwake.mesh.boundaries.sides import unit
from stillwake.mesh.boundaries.surface import Surface
from stillwake.mesh.sampling import sampling_matrix
from stillwake.mesh.triangulation import Triangulation
from stillwake.simulation.placement.rules import Region, Request

PROBES = VelocityX, VelocityY, VelocityZ
# In body sizes D: the lattice's finest spacing in each dimension, how far from the wavemaker that
# holds, and how near to a wall a point may be.
_SPACING, _NEAR, _CLEARANCE = {2: 0.25, 3: 0.5}, 3.0, 0.1
# Each site is a column of B or a row of C, so these bound the work.
_MOST_POINTS, _MOST_ON_A_WALL, _ACROSS_A_REGION = 500, 80, 7
# Of the mode's peak: where it is weaker than this, no device is tried.
_FAINT = 0.02
# The cosine beyond which a direction stands on a wall, and so has no part along it to speak of.
_UPRIGHT = 0.95


class Candidates:
    """The points are whole on every rank. `spectrum` has its adjoint."""

    def __init__(
        self,
        request: Request,
        mesh: Triangulation | None,
        linear: Linearization,
        spectrum: Spectrum,
    ) -> None:
        assert spectrum.adjoint is not None
        self._rules = request.rules
        self._size = request.size
        self._mesh = mesh
        self._domain = domain = linear.domain
        self._comm = domain.comm
        walls = {name: domain.curves[name] for name in domain.solid_walls}
        self._walls = {name: wall for name, wall in walls.items() if isinstance(wall, Curve)}
        self._surfaces = {name: wall for name, wall in walls.items() if isinstance(wall, Surface)}
        self._dimension = dimension = linear.domain.space.dimension
        space, V, W = linear.domain.space, spectrum.modes[:, spectrum.foremost], spectrum.adjoint
        self._modes, self._adjoints = (
            space.nodes.gather(np.linalg.norm(space.velocities(linear.fields(X)), axis=2))
            for X in (V, W)
        )
        strength = space.nodes.gather(wavemaker(linear, V, W)) ** 4
        centre = self._comm.bcast(None if mesh is None else strength @ mesh.points / strength.sum())
        # Round numbers, unless a symmetric body lies elsewhere: its axis should hold points.
        self._step = _round(_SPACING[dimension] * self._size)
        self.centre: Array = self._step * np.round(centre / self._step)
        for body in self._domain.outline.pieces():
            middle = (body.points[:, 1:].min(axis=0) + body.points[:, 1:].max(axis=0)) / 2
            if body.encloses_body and np.abs(middle - centre[1:]).max() < self._step / 2:
                self.centre[1:] = np.round(middle / self._step, 1) * self._step
        if domain.sides_of(Axis):
            self.centre -= space.coordinates.radius(self.centre) * space.coordinates.radial

    def for_slot(self, slot: Slot | None, width: float) -> Iterator[Slot]:
        """On its own body, a slot that is given by angles keeps their span."""
        for name, wall in self._walls.items():
            if slot and slot.angles and wall is self._domain.wall(slot.boundary) and wall.is_closed:
                first, last = sorted(slot.angles)
                step = max(min((last - first) / 4, 5.0), 360 / _MOST_ON_A_WALL / 2)
                for turn in np.arange(0, 360 - step / 2, step):
                    start = (first + turn + 180) % 360 - 180
                    yield Slot(
                        boundary=name, angles=(round(start, 6), round(start + last - first, 6))
                    )
                continue
            for piece in wall.pieces():
                room = piece.arc.max() - (0 if piece.is_closed else width)
                count = min(int(3 * room / width), _MOST_ON_A_WALL) if room > 0 else -1
                for start in np.linspace(0, room, count + 1)[: count + 1 - piece.is_closed]:
                    ends = [self._along(piece, start + reach) for reach in (0, width)]
                    yield Slot(boundary=name, between=(ends[0], ends[1]))

    def for_patch(self, patch: Patch) -> Iterator[Patch]:
        for name, point, _ in self._on_surfaces("actuators"):
            yield patch.model_copy(update={"boundary": name, "at": point})

    def for_force(self, force: BodyForce) -> Iterator[BodyForce]:
        for point in self._in_fluid("actuators"):
            yield force.model_copy(update={"at": point})

    def for_sensor(self, sensor: Sensor, on_wall: bool) -> Iterator[Sensor]:
        """For a probe of the velocity or the pressure, or a sensor of the wall's shear."""
        if type(sensor) is WallShear or (type(sensor) is Pressure and on_wall):
            for name, wall in self._walls.items():
                for piece in wall.pieces():
                    count = min(len(piece.edges), _MOST_ON_A_WALL)
                    for arc in piece.arc.max() * (np.arange(count) + 0.5) / count:
                        keys = {"boundary": name} if type(sensor) is WallShear else {}
                        yield sensor.model_copy(update=keys | {"at": self._along(piece, arc)})
            along = unit(np.array(getattr(sensor, "direction", None) or (1.0, 0.0, 0.0)))
            for name, point, normal in self._on_surfaces("sensors"):
                if type(sensor) is Pressure:
                    yield sensor.model_copy(update={"at": point})
                elif abs(along @ normal) < _UPRIGHT:
                    yield sensor.model_copy(update={"boundary": name, "at": point})
        else:
            box = getattr(sensor, "box", None)
            for point in self._in_fluid("sensors"):
                if box is None:
                    yield sensor.model_copy(update={"at": point})
                else:
                    moved = map(self._tidy, box - np.mean(box, axis=0) + point)
                    yield sensor.model_copy(update={"box": tuple(moved)})

    def strongest(self, count: int) -> list[Sensor]:
        """Probes where the modes are strongest in the near wake, a body's size apart."""

        def choose() -> list[Sensor]:
            points = self._lattice
            points = points[np.linalg.norm(points - self.centre, axis=1) <= 2 * _NEAR * self._size]
            sizes = self._sampled(self._modes, points)
            found: list[Sensor] = []
            while len(found) < count and sizes.any():
                first = int(np.argmax(sizes.round(6) == sizes.max().round(6)))
                best, axis = divmod(first, sizes.shape[1])
                found.append(PROBES[axis](at=self._tidy(points[best])))
                sizes[np.linalg.norm(points - points[best], axis=1) < 0.99 * self._size] = 0.0
            return found

        return on_root(self._comm, choose)

    def _on_surfaces(self, family: str) -> Iterator[tuple[str, tuple[float, ...], Array]]:
        """Allowed points of each 3D wall, with normals. Each is the farthest from those before."""
        for name, wall in self._surfaces.items():
            inner = np.setdiff1d(np.searchsorted(wall.nodes, wall.middles), wall.rim)
            rows = [n for n in inner if self._rules.permits(family, wall.points[[n]], name)]
            points = wall.points[rows]
            # Far from the wavemaker they thin out.
            density = 1 / (self._size + np.linalg.norm(points - self.centre, axis=1))
            gaps = density * wall.size
            for _ in range(min(len(rows), _MOST_ON_A_WALL)):
                best = gaps.astype(np.float32).argmax()
                yield name, self._tidy(points[best]), wall.normals[rows[best]]
                gaps = np.minimum(gaps, density * np.linalg.norm(points - points[best], axis=1))

    def _in_fluid(self, family: str) -> list[tuple[float, ...]]:
        """Where the modes are strong for sensors, and their adjoints for actuators."""
        rules = self._rules
        field = self._modes if family == "sensors" else self._adjoints

        def choose() -> list[tuple[float, ...]]:
            allowed = [region for region in rules.allow if region.devices in (family, "both")]
            points = np.vstack([self._lattice, *self._in_small_regions(allowed)])
            points = points[[rules.permits(family, point[None], None) for point in points]]
            sizes = np.linalg.norm(self._sampled(field, points), axis=1)
            points = points[sizes > _FAINT * sizes.max(initial=0.0)]
            distances = np.linalg.norm(points - self.centre, axis=1).astype(np.float32)
            nearest = np.sort(np.argsort(distances, kind="stable")[:_MOST_POINTS])
            return list(dict.fromkeys(map(self._tidy, points[nearest])))

        return on_root(self._comm, choose)

    @cached_property
    def _lattice(self) -> Array:
        """Its spacing doubles with the distance from the wavemaker. For rank 0."""
        rings, reach = [], np.linalg.norm(np.ptp(self._domain.outline.points, axis=0))
        half = round(_NEAR * self._size / self._step)
        square = np.array(list(itertools.product(range(-half, half + 1), repeat=self._dimension)))
        for level in itertools.count():
            fresh = square[np.abs(square).max(axis=1) > (half // 2 if level else -1)]
            rings.append(self.centre + 2**level * self._step * fresh)
            if 2**level * self._step * half > reach:
                break
        return np.vstack(rings)

    def _in_small_regions(self, regions: Sequence[Region]) -> Iterator[Array]:
        """Points of their own for those that the lattice all but misses."""
        for region in regions:
            if region.boundary is None and region.covers(self._lattice).sum() < _ACROSS_A_REGION**2:
                axes = np.linspace(*region.bounds, _ACROSS_A_REGION).T
                yield np.array(list(itertools.product(*axes)))

    def _sampled(self, field: Array, points: Array) -> Array:
        """Zero outside the fluid, and next to its boundary, of which an axis is no part."""
        assert self._mesh is not None
        matrix, depths = sampling_matrix(self._mesh, points)
        outline = self._domain.outline
        rim = np.vstack(list(outline[~outline.within(self._domain.sides_of(Axis))].samples(9)))
        clear = KDTree(rim).query(points)[0] > _CLEARANCE * self._size
        return np.abs(matrix @ field) * (clear & (depths > -1e-9))[:, None]

    def _along(self, piece: Curve, arc: float) -> tuple[float, ...]:
        if (piece.twins >= 0).any():
            return self._tidy(piece.point_beside(arc % piece.arc.max() if piece.is_closed else arc))
        order = np.argsort(piece.arc)
        period = piece.arc.max() if piece.is_closed else None
        near = [np.interp(arc, piece.arc[order], x, period=period) for x in piece.points[order].T]
        return self._tidy(piece.nearest(np.array(near))[0])

    def _tidy(self, point: Array) -> tuple[float, ...]:
        return tuple((point.round(5 - int(np.log10(self._size))) + 0.0).tolist())


def _round(length: float) -> float:
    """The nearest of 1, 2, 2.5 and 5 times a power of ten."""
    choices = np.array([1, 2, 2.5, 5, 10]) * 10 ** np.floor(np.log10(length))
    return float(choices[np.abs(np.log(choices / length)).argmin()])
