"""The mean Nusselt number of a boundary: −L ∂θ/∂n with n into the fluid, so a hot wall's is > 0.

Like a force, it comes from the residual r, for which −r(χ) = ∮ κ q χ with q = −∂θ/∂n, over the
facets that prescribe a temperature. χ is 1 on the boundary. Where that meets another such boundary,
the surface integral of q (1 − χ) on the facets around their joint makes up for the overlap.
"""

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.runtime.parallel import Array
from stillwake.flow.domain import Domain
from stillwake.flow.heat.transport import Heat
from stillwake.flow.space import TaylorHood
from stillwake.mesh.boundaries.sides import Side, joined


def nusselt_numbers(domain: Domain, w: Array, viscosity: float) -> dict[str, float] | None:
    """Of a whole flow, by the boundaries that prescribe a temperature or a heat flux.

    The heat that the cells at a wall store is left out, which is exact in a steady flow.
    """
    if (heat := domain.heat) is None:
        return None
    residual = domain.equations.residual(w, viscosity) / heat.conductance(viscosity)
    held = joined([*heat.parts.values()])
    glued, leaders = domain.periodicity.glued(held), domain.periodicity.leaders(held.nodes)
    numbers = dict(heat.fluxes)
    for name, part in heat.parts.items():
        own = held.within([part])
        shares = glued.sum_at_nodes(held.measures * own) / glued.sum_at_nodes(held.measures)
        chi = shares[np.searchsorted(glued.nodes, leaders)]
        missing = own[:, None] - chi[np.searchsorted(held.nodes, held.facets)]
        at_joints = missing.any(axis=1)
        tested = heat.on_side(held, chi)
        overlap = conduction_weights(domain.space, heat, held[at_joints & own])
        overlap -= conduction_weights(domain.space, heat, held[at_joints], tested)
        rate = inner(domain.comm, overlap, w) - inner(domain.comm, tested, residual)
        numbers[name] = float(rate) * heat.length / part.measure
    return dict(sorted(numbers.items()))


def conduction_weights(
    space: TaylorHood, heat: Heat, side: Side, factor: Array | None = None
) -> Array:
    """Weights on a whole field that give −∫ ∂θ/∂n over a side, times any field's temperature."""
    if not len(side):
        return np.zeros(space.size)
    rule = space.facet_rule(side)
    slopes = np.einsum("kqax,kqx->kqa", rule.gradients, rule.areas)
    if factor is not None:
        at_nodes = space.by_cell(factor)[heat.place][:, rule.cells]
        slopes *= np.einsum("kqa,ak->kq", rule.values, at_nodes)[..., None]
    by_cell = np.zeros(space.cell_points.shape[:2])
    np.add.at(by_cell, rule.cells, -slopes.sum(axis=1))
    return heat.assemble(by_cell.T)
