"""The forces that the base flow exerts on bodies."""

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.runtime.parallel import Array
from stillwake.flow.devices.instruments import Readings
from stillwake.flow.domain import Domain
from stillwake.flow.steady import SteadyState, momentum_residual


def body_forces(domain: Domain, state: SteadyState, forces: Readings) -> Array:
    """What these force sensors read of the base flow; NaN if no boundary asks for forces."""
    if not domain.bodies:
        return np.full(forces.force.shape[1], np.nan)
    residual = momentum_residual(domain, state.velocity, state.pressure, state.viscosity)
    return (
        inner(domain.comm, forces.force, residual)
        + inner(domain.comm, forces.shear, state.viscosity * state.velocity)
        + inner(domain.comm, forces.pressure, state.pressure)
    )
