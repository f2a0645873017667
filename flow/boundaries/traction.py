"""The force on a part of the boundary, as a linear functional of the flow.

With n into the fluid, the traction is t = ν ∂v/∂n − p n, and the momentum residual r satisfies
r(χ) = ∮ t·χ for any test field χ. That converges faster than a surface integral of t. But a
continuous χ that is 1 on a body does not vanish on the facets next to it, so the force along e is

    r(χ e) + ∮ (1_body − χ) t·e.

The integral covers only the facets that touch the body's rim, and none if the body is closed.
"""

from typing import NamedTuple

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.flow.boundaries.conditions import Axis, Periodic, Slip
from stillwake.flow.domain import Domain
from stillwake.mesh.boundaries.sides import Side, unit


class ForceWeights(NamedTuple):
    """This rank's weights on the momentum residual, on ν v, and on the pressure."""

    residual: Array
    shear: Array
    pressure: Array


def force_weights(domain: Domain, body: Side, direction: Array) -> ForceWeights:
    """Of the force on a body along a unit vector, which in a mode may have a third component."""
    space = domain.space
    outline = domain.outline
    chi = _test_function(domain, body)
    by_facet = chi[np.searchsorted(outline.nodes, outline.facets)]
    on_body = outline.within([body])
    # An outflow has no traction, those of periodic sides cancel, and slip has none along itself.
    # An axis has no area.
    idle = [*domain.exits.values(), *domain.sides_of(Periodic), *domain.sides_of(Axis)]
    at_rim = (by_facet != on_body[:, None]).any(axis=1) & ~outline.within(idle)
    slips = outline.within(domain.sides_of(Slip))

    chi_field = space.on_curve(outline, chi[:, None])
    rule = space.facet_rule(outline[at_rim])
    chi_at_points = np.einsum("kqa,ak->kq", rule.values, space.by_cell(chi_field)[0][:, rule.cells])
    missing = on_body[at_rim][rule.facets, None] - chi_at_points
    areas = np.pad(rule.areas, ((0, 0), (0, 0), (0, len(direction) - space.dimension)))
    normals = unit(areas)
    along_normal = normals * (normals @ direction)[..., None]
    tested = np.where(slips[at_rim][rule.facets, None, None], along_normal, direction)

    cell_count, node_count, dimension = space.cell_points.shape
    shear = np.zeros((cell_count, node_count, len(direction)))
    slopes = np.einsum("kqax,kqx->kqa", rule.gradients, rule.areas)
    np.add.at(shear, rule.cells, np.einsum("kq,kqa,kqx->kax", missing, slopes, tested))
    pressure = np.zeros((cell_count, dimension + 1))
    thrust = -missing * (areas @ direction)
    np.add.at(pressure, rule.cells, np.einsum("kq,kqv->kv", thrust, rule.barycentric))
    return ForceWeights(
        space.on_curve(outline, np.outer(chi, direction)),
        space.assemble(shear.T),
        space.assemble_pressure(pressure.T),
    )


def _test_function(domain: Domain, body: Side) -> Array:
    """χ at the outline's nodes. Walls share a node by their areas, so that their forces add up."""
    outline = domain.outline
    on_body = outline.within([body])
    on_walls = on_body | outline.within([domain.curves[name] for name in domain.solid_walls])
    glued = domain.periodicity.glued(outline)
    rows = np.searchsorted(glued.nodes, domain.periodicity.leaders(outline.nodes))
    own, whole = (glued.sum_at_nodes(outline.measures * on)[rows] for on in (on_body, on_walls))
    return np.divide(own, whole, out=np.zeros_like(own), where=own > 0)
