"""The forces that the fluid exerts on bodies."""

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.runtime.parallel import Array
from stillwake.flow.domain import Domain
from stillwake.flow.steady import SteadyState, momentum_residual


def body_forces(domain: Domain, state: SteadyState, weights: Array) -> Array:
    """The forces for their weights on the momentum residual; NaN if no boundary wants them."""
    residual = momentum_residual(domain, state.velocity, state.pressure, state.viscosity)
    return (
        inner(domain.comm, weights, residual)
        if domain.bodies
        else np.full(weights.shape[1], np.nan)
    )
