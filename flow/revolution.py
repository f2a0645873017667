"""Where a section lies in 3D, and its modes as fields there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.runtime.parallel import Array
from stillwake.flow.coordinates import CoordinateSystem
from stillwake.mesh.boundaries.sides import unit


@dataclass(frozen=True)
class Cylindrical:
    """Coordinates (s, r, θ) about the line through `origin` along `axis`.

    θ turns about the axis by the right-hand rule. It is 0 to the left of the axis as seen from +z,
    so along y for an axis along x. For an axis along z, it is 0 along x.
    """

    origin: tuple[float, ...]
    axis: tuple[float, ...]

    @cached_property
    def _basis(self) -> Array:
        along = unit(np.array(self.axis, float))
        left = np.cross([0, 0, 1], along)
        first = unit(left) if np.linalg.norm(left) > 1e-9 else np.array([1.0, 0.0, 0.0])
        return np.array([along, first, np.cross(along, first)])

    def of(self, points: Array) -> tuple[Array, Array]:
        """Each point's (s, r), and its θ."""
        s, y, z = np.moveaxis((points - self.origin) @ self._basis.T, -1, 0)
        return np.stack([s, np.hypot(y, z)], axis=-1), np.arctan2(z, y)

    def vectors(self, components: Array, theta: ArrayLike) -> Array:
        """From their components along s, r and θ."""
        along, radial, around = np.moveaxis(components, -1, 0)
        cos, sin = np.cos(theta), np.sin(theta)
        turned = [along, radial * cos - around * sin, radial * sin + around * cos]
        return np.stack(turned, axis=-1) @ self._basis

    def points(self, places: Array, theta: ArrayLike) -> Array:
        """From their (s, r)."""
        return self.origin + self.vectors(np.insert(places, 2, 0.0, axis=-1), theta)

    def components(self, vectors: Array) -> Array:
        """Along s, r and θ, of vectors in the half plane θ = 0."""
        return vectors @ self._basis.T


def frame_of(section: CoordinateSystem) -> Cylindrical:
    """That in which the section's axis stays where it is, in the plane z = 0."""
    return Cylindrical((*section.origin.tolist(), 0.0), (*section.axial.tolist(), 0.0))


def to_meridian(section: CoordinateSystem) -> Array:
    """The orthogonal matrix from rows along the section's x and y to rows along s and r."""
    return np.column_stack([section.axial, section.radial])


def meridian_places(section: CoordinateSystem, points: ArrayLike) -> Array:
    return (np.asarray(points) - section.origin) @ to_meridian(section)


def section_points(section: CoordinateSystem, places: Array) -> Array:
    return section.origin + places @ to_meridian(section).T


def mode_in_3d(
    section: CoordinateSystem, frame: Cylindrical, mode: Array, phi: Array, sine: bool = False
) -> Array:
    """Rows (velocity along x, y and z, scalars) from a mode's own, each at its angle θ or its z.

    The `sine` is the same mode a quarter of a wave further on. A span has no use for the `frame`.
    """
    if not section.wavenumber:
        mode = np.insert(mode, 2, 0.0, axis=1)
    phase = section.wavenumber * phi - sine * np.pi / 2
    field = mode * np.cos(phase)[:, None]
    field[:, 2] = mode[:, 2] * np.sin(phase)
    if section.axisymmetric:
        field[:, :2] = field[:, :2] @ to_meridian(section)
        field[:, :3] = frame.vectors(field[:, :3], phi)
    return field
