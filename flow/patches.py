"""Forces and patches that are narrower than a cell, where the forms' quadrature misses them."""

import numpy as np

from stillwake.core.parallel import Array, total
from stillwake.flow.remarks import Remark, warning
from stillwake.flow.space import TaylorHood

_POINTS_ACROSS = 64
# A load of one cell's width is shared by about twice as many nodes.
_FEWEST_NODES = 5


def is_narrow(space: TaylorHood, low: Array, high: Array) -> bool:
    """Whether a box is narrower, along some axis, than the cells that it lies in."""
    first, last = space.cell_points.min(axis=1), space.cell_points.max(axis=1)
    sizes = last - first
    # The margin gives a box of zero width its share of the cells too.
    overlaps = np.minimum(last, high) - np.maximum(first, low) + 1e-6 * sizes
    shares = overlaps.clip(min=0).prod(axis=1)
    weight, *weighted = total(space.comm, [shares.sum(), *(shares @ sizes)])
    return bool(((high - low) * weight < weighted).any())


def grid_in(low: Array, high: Array) -> Array:
    """The midpoints of equal parts of a box."""
    fractions = (np.arange(_POINTS_ACROSS) + 0.5) / _POINTS_ACROSS
    axes = low[:, None] + np.outer(high - low, fractions)
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(low))


def narrow_warning(what: str) -> Remark:
    return warning(
        f"the {what} is narrower than the cells around it. It is integrated on points of its own, "
        "but the flow has no detail that fine. Refine the mesh there."
    )


def if_on_few_nodes(space: TaylorHood, load: Array) -> tuple[Remark, ...]:
    """A warning for a user's own field, whose width shows only in the nodes that it reaches."""
    sizes = np.linalg.norm(load.reshape(len(space.nodes.ids), -1), axis=1)
    summed, squared = total(space.comm, [sizes.sum(), np.sum(sizes**2)])
    if not summed**2 < _FEWEST_NODES * squared:
        return ()
    advice = "its strength depends on the mesh. Widen it, or refine the mesh there."
    return (warning(f"it is narrower than the cells around it, so {advice}"),)
