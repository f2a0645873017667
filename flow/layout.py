"""Which components a node holds, and in which order."""

from dataclasses import dataclass

import numpy as np

TEMPERATURE = "temperature"


@dataclass(frozen=True)
class NodeLayout:
    """The components of the velocity, and then one for each named scalar field.

    The first velocities are those along the mesh's axes, and a mode with a wavenumber has a third
    on a 2D mesh. A whole field has `width` values for each node in turn.

    The energy is ½∫ (|v|² + `scalar_weight` θ²), so that weight is a squared speed. It multiplies
    the scalars' equations, and with them their rows of M.
    """

    velocities: int
    scalars: tuple[str, ...] = ()
    scalar_weight: float = 1.0

    @property
    def width(self) -> int:
        return self.velocities + len(self.scalars)

    @property
    def velocity(self) -> slice:
        return slice(self.velocities)

    @property
    def scalar_places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.scalars, self.velocities)}

    @property
    def weights(self) -> np.ndarray:
        """Of each component in the energy."""
        return np.repeat([1.0, self.scalar_weight], [self.velocities, len(self.scalars)])

    def widened(self, field: np.ndarray, nodes: int) -> np.ndarray:
        """A whole field that may lack the last velocities, with zeros for those."""
        if len(field) == nodes * self.width:
            return field
        rows = field.reshape(nodes, -1)
        lacking = [rows.shape[1] - len(self.scalars)] * (self.width - rows.shape[1])
        return np.insert(rows, lacking, 0.0, axis=1).ravel()

    def filled(self, leading: np.ndarray, axis: int) -> np.ndarray:
        """With zeros for the components that are missing along this axis."""
        lacking = [(0, 0)] * leading.ndim
        lacking[axis] = (0, self.width - leading.shape[axis])
        return np.pad(leading, lacking) if lacking[axis][1] else leading
