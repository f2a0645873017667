"""A slot around a 3D body of revolution, which is what a slot on its section stands for."""

from typing import Self

import numpy as np
from pydantic import model_validator

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.settings import Count, Direction, NonNegative, Number, Point
from stillwake.flow.boundaries.profiles import parabola
from stillwake.flow.devices.actuators import Action, WallActuator
from stillwake.flow.devices.jets import Jet, point_on, surface_jet
from stillwake.flow.domain import Domain
from stillwake.flow.remarks import Remark, fact, warning
from stillwake.flow.revolution import Cylindrical
from stillwake.mesh.boundaries.sides import Side, ellipse_angles
from stillwake.mesh.boundaries.surface import Surface

# Of the wall's area: the mean part of its normal that may point around the axis.
_MOST_SKEW = 0.1
# In a wave around the ring. A quadratic edge spans a quarter of a wave to 3%.
_FEWEST_EDGES = 3.9


class Ring(WallActuator):
    """Blows as a slot does, times cos(wavenumber θ − phase). The input is the peak velocity.

    It lies at `angles` from the `axis`, or `between` two places (s, r) of the wall: s along the
    axis from the `origin`, and r from the axis. The angles and the phase are in degrees.
    """

    type = "ring"
    angles: tuple[Number, Number] | None = None
    between: tuple[tuple[Number, NonNegative], tuple[Number, NonNegative]] | None = None
    wavenumber: Count = 0
    phase: Number = 0.0
    axis: Direction = (1.0, 0.0, 0.0)
    origin: Point = (0.0, 0.0, 0.0)

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.angles is None) == (self.between is None):
            raise ValueError("give angles = [from, to] on a body, or between = two places [s, r].")
        if np.array_equal(*self.angles or self.between or ()):
            raise ValueError("its two ends are the same. Move one.")
        if self.phase and not self.wavenumber:
            raise ValueError("a ring that blows evenly has no phase. Give it a wavenumber.")
        return self

    def _misfit(self, dimension: int) -> tuple[str, str] | None:
        advice = (
            "a ring needs a 3D mesh, and so does the design of a section. With flow.axisymmetric, "
            'a "slot" is a ring.'
        )
        return ("type", advice) if dimension == 2 else None

    @property
    def frame(self) -> Cylindrical:
        return Cylindrical(self.origin, self.axis)

    def velocity(self, wall: Side) -> Array:
        return self.jet(wall).velocity

    def action(self, domain: Domain) -> Action:
        wall = domain.wall(self.boundary)
        jet = self.jet(wall)
        values = domain.space.on_curve(wall, jet.velocity)
        return Action(values, np.zeros_like(values), jet.remarks, jet.resolved)

    def jet(self, wall: Side) -> Jet:
        assert isinstance(wall, Surface)
        even = self._within(wall) if self.between is None else self._between(wall)
        theta = self.frame.of(wall.points)[1]
        self._require_round(wall, theta, np.linalg.norm(even.velocity, axis=1))
        if not self.wavenumber:
            return even
        wave = np.cos(self.wavenumber * theta - np.radians(self.phase))[:, None]
        # On an uneven mesh the nodes leave a small net flux, which no wave has.
        wave -= wall.flux(wave * even.velocity) / wall.flux(even.velocity)
        found, *remarks = even.remarks
        shape = f"cos({self.wavenumber}θ − {self.phase:g}°)".replace("− -", "+ ")
        remarks = [fact(f"{found.text}, times {shape}"), *remarks]
        coarse = self._too_coarse(wall, even.velocity.any(axis=1))
        return Jet(wave * even.velocity, (*remarks, *coarse), even.resolved and not coarse)

    def _within(self, wall: Surface) -> Jet:
        if len(wall.pieces()) > 1 or wall.turn < 1 or (wall.twins >= 0).any():
            raise InputError(f"'{self.boundary}' is no single body with angles. Use between.")
        first, last = sorted(self.angles or ())
        meridian = self.frame.of(wall.points)[0]
        outline = np.vstack([meridian, meridian * [1, -1]])

        def profile(points: Array, _: Array) -> Array:
            angles = ellipse_angles(outline, self.frame.of(points)[0])
            return parabola((angles - first) % 360 / (last - first))

        return surface_jet(wall, self.boundary, "ring", profile)

    def _between(self, wall: Surface) -> Jet:
        ends = np.array(self.between)
        width = float(np.linalg.norm(ends[1] - ends[0]))
        # An end on an edge of the wall lies on two faces, so the other end tells which.
        inner = self.frame.points(ends + 1e-6 * (ends.mean(axis=0) - ends), 0.0)
        _, normals, found = zip(
            *(point_on(wall, self.boundary, x, width) for x in inner), strict=True
        )
        mean_normal = self.frame.components(np.sum(normals, axis=0))

        def profile(points: Array, facing: Array) -> Array:
            places, theta = self.frame.of(points)
            first, second = (places - end for end in ends)
            outward = self.frame.vectors(np.broadcast_to(mean_normal, points.shape), theta)
            inside = (np.sum(first * second, axis=-1) < 0) & (np.sum(facing * outward, -1) > 0.1)
            # The share of the arc: exact on a straight wall, and to 1% on a quarter of a circle.
            near, far = np.linalg.norm([first, second], axis=-1)
            return parabola(near / (near + far)) * inside

        jet = surface_jet(wall, self.boundary, "ring", profile)
        return jet._replace(remarks=(*jet.remarks, *dict.fromkeys([*found[0], *found[1]])))

    def _require_round(self, wall: Surface, theta: Array, speeds: Array) -> None:
        """Half a ring, or one beside its axis, would not blow in one mode."""
        weights = speeds * np.linalg.norm(wall.flux_weights, axis=1)
        around = self.frame.vectors(np.tile([0.0, 0.0, 1.0], (len(theta), 1)), theta)
        skew = np.abs(np.sum(around * wall.normals, axis=1)) @ weights
        if max(skew, abs(np.exp(1j * theta) @ weights)) > _MOST_SKEW * weights.sum():
            raise InputError(
                f"'{self.boundary}' does not go all around the line through {list(self.origin)} "
                f"along {list(self.axis)} as a surface of revolution. Give its origin and its axis."
            )

    def _too_coarse(self, wall: Surface, blows: np.ndarray) -> list[Remark]:
        faces = wall.coordinates[np.isin(wall.facets, wall.nodes[blows]).any(axis=1), :3]
        turns = np.exp(1j * self.frame.of(faces)[1])
        widths = np.abs(np.angle(turns / np.roll(turns, 1, axis=1))).max(axis=1)
        edges = 2 * np.pi / (self.wavenumber * np.median(widths))
        advice = f"a wave around the ring spans {edges:.2g} edges. Refine the mesh there."
        return [warning(advice)] if edges < _FEWEST_EDGES else []
