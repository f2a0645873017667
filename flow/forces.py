"""What sensors read of the base flow, and the forces that it exerts on bodies."""

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.runtime.parallel import Array, total
from stillwake.flow.devices.instruments import Readings
from stillwake.flow.devices.symmetry import force_directions
from stillwake.flow.domain import Domain
from stillwake.flow.steady import SteadyState, momentum_residual


def body_forces(domain: Domain, state: SteadyState, forces: Readings) -> Array:
    """What these force sensors read of the base flow; NaN if no boundary asks for forces."""
    if not domain.bodies:
        return np.full(forces.force.shape[1], np.nan)
    readings = base_readings(domain, state, forces)
    if domain.equations.pushed_bodies and not domain.wavenumber:
        own = reaction_to_terms(domain, state.velocity, state.viscosity, forces)
        readings += total(domain.comm, own)
    return readings


def reaction_to_terms(domain: Domain, w: Array, viscosity: float, forces: Readings) -> Array:
    """This rank's share of the drag and lift that terms on the bodies' own surface add.

    Such a term, like the friction of a wall that slips, is balanced within the momentum residual.
    """
    push = domain.equations.push_of_bodies(w, viscosity)
    directions = force_directions(domain)
    return -forces.force_scale * directions @ push[: directions.shape[1]]


def base_readings(domain: Domain, state: SteadyState, sensors: Readings) -> Array:
    """A sensor of a mode reads the amplitude of a wave, of which the base flow has none."""
    if domain.wavenumber:
        return np.zeros(sensors.force.shape[1])
    residual = momentum_residual(domain, state.velocity, state.pressure, state.viscosity)
    return (
        inner(domain.comm, sensors.force, residual)
        + inner(domain.comm, sensors.velocity + state.viscosity * sensors.shear, state.velocity)
        + inner(domain.comm, sensors.pressure, state.pressure)
    )
