"""Which readings feel the boundary layer of a wall actuator's lifting.

The lifting is a potential flow, which slips along every wall and is brought to rest within the
first cell. Its shear there grows as that cell gets thinner. So it is a large part of a wall's
shear, a force or a pressure, and of a velocity close to a wall, though no real flow has it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from stillwake.core.runtime.parallel import total
from stillwake.flow.devices.actuators import Actuator, Rotation
from stillwake.flow.devices.sensors import Reading
from stillwake.flow.domain import Domain

# In units of D: about the thickness of a boundary layer in the flows that shed.
_NEAR = 0.1


def felt_liftings(
    domain: Domain,
    actuators: Sequence[Actuator],
    moves_wall: np.ndarray,
    readings: Sequence[Reading],
    length: float,
) -> np.ndarray:
    """For each actuator, whether one of the readings feels its lifting. `length` is D."""
    others = (each for each in readings if each.weights and not each.holds_pressure)
    if not moves_wall.any() or any(_is_at_a_wall(domain, each, _NEAR * length) for each in others):
        return moves_wall
    # The shear is the same all around a body that turns, and so moves no pressure and no force.
    turns = np.array([isinstance(actuator, Rotation) for actuator in actuators])
    return moves_wall & ~turns & any(each.holds_pressure for each in readings)


def _is_at_a_wall(domain: Domain, reading: Reading, reach: float) -> bool:
    """A velocity is, if it is read within `reach` of a solid wall on average.

    For a temperature, the walls are those that prescribe one.
    """
    if reading.velocity is None or reading.shear is not None:
        return True
    weights = domain.space.by_node(reading.velocity)
    sides = [domain.curves[name] for name in domain.solid_walls]
    if domain.heat and total(domain.comm, np.abs(weights[:, domain.heat.place]).sum()):
        sides = [*domain.heat.parts.values()]
    if not sides:
        return False
    sizes = np.linalg.norm(weights, axis=1)
    net = total(domain.comm, weights.sum(axis=0))
    # With their signs, a probe's weights give its own distance on any mesh.
    if np.linalg.norm(net) > 0.2 * total(domain.comm, sizes.sum()):
        sizes = weights @ net
    held = np.flatnonzero(sizes)
    walls = [side.samples(9) for side in sides]
    tree = KDTree(np.vstack(walls).reshape(-1, domain.space.dimension))
    distances = tree.query(domain.space.points[held])[0]
    moment, whole = total(domain.comm, [sizes[held] @ distances, sizes.sum()])
    return bool(moment < reach * whole)
