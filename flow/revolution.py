"""Where a section lies in 3D, and its modes as fields there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.runtime.parallel import Array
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
        across = (radial + 1j * around) * np.exp(1j * np.asarray(theta))
        return np.stack([along, across.real, across.imag], axis=-1) @ self._basis

    def points(self, places: Array, theta: ArrayLike) -> Array:
        """From their (s, r)."""
        return self.origin + self.vectors(np.insert(places, 2, 0.0, axis=-1), theta)

    def components(self, vectors: Array) -> Array:
        """Along s, r and θ, of vectors in the half plane θ = 0."""
        return vectors @ self._basis.T


def at_phase(mode: Array, phase: Array) -> Array:
    """Rows (u cos, v cos, w sin, scalars cos) from rows (u, v, w, scalars), at mθ or βz."""
    factors = np.outer(np.cos(phase), np.ones(mode.shape[1]))
    factors[:, 2] = np.sin(phase)
    return mode * factors
