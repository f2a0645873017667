"""Which components a node holds, and in which order."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class NodeLayout:
    """The components of the velocity, and then one for each named scalar field.

    The first velocities are those along the mesh's axes. A whole field has `width` values for each
    node in turn.
    """

    velocities: int
    scalars: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        return self.velocities + len(self.scalars)

    @property
    def velocity(self) -> slice:
        return slice(self.velocities)

    @property
    def scalar_places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.scalars, self.velocities)}

    def filled(self, leading: np.ndarray, axis: int) -> np.ndarray:
        """With zeros for the components that are missing along this axis."""
        lacking = [(0, 0)] * leading.ndim
        lacking[axis] = (0, self.width - leading.shape[axis])
        return np.pad(leading, lacking) if lacking[axis][1] else leading
