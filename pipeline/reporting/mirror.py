"""The whole plane through a section's axis: the half planes θ = 0 and θ = π."""

from dataclasses import replace

import numpy as np

from stillwake.mesh.triangulation import Triangulation, with_mirror_image
from stillwake.store.results import AxisFigures

# Of the largest coordinate: more than the rounding of a mesh file in single precision.
_ON_THE_AXIS = 1e-6


class Mirror:
    """`mesh` has the section's nodes, and then the images of those that are off the axis."""

    def __init__(self, section: Triangulation, axis: AxisFigures) -> None:
        self.origin, self.radial = np.array(axis.origin), np.array(axis.radial)
        self._reflection = np.eye(2) - 2 * np.outer(self.radial, self.radial)
        radii = (section.points - self.origin) @ self.radial
        self._on_axis = radii <= max(_ON_THE_AXIS * np.abs(section.points).max(), 2e-9)
        snapped = replace(
            section, points=section.points - np.outer(radii * self._on_axis, self.radial)
        )
        self.mesh = with_mirror_image(snapped, self.radial, self.origin @ self.radial)

    @property
    def is_joined(self) -> bool:
        """Whether the fluid reaches the axis, unlike that of an annulus."""
        return bool(self._on_axis.any())

    def points(self, points: np.ndarray) -> np.ndarray:
        return self.origin + (points - self.origin) @ self._reflection

    def scalars(self, values: np.ndarray, sign: int) -> np.ndarray:
        """`sign` is that of the image. What changes its sign is zero on the axis."""
        whole = np.concatenate([values, sign * values[~self._on_axis]])
        whole[np.flatnonzero(self._on_axis)] *= sign > 0
        return whole

    def vectors(self, values: np.ndarray) -> np.ndarray:
        """Of a flow that is the same all around. For any other, only their size is right."""
        image = np.concatenate([values[..., :2] @ self._reflection, values[..., 2:]], axis=-1)
        return np.concatenate([values, image[~self._on_axis]])
