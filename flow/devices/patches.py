"""Forces and patches that are narrower than a cell, where the forms' quadrature misses them."""

from collections.abc import Callable

import numpy as np

from stillwake.core.runtime.parallel import Array, total
from stillwake.flow.domain import Domain
from stillwake.flow.remarks import Remark, warning
from stillwake.flow.space import TaylorHood

# Of a narrow box's own midpoint rule: 64 along each side in 2D, and 16 in 3D.
_GRID_POINTS = 4096
# A slender box, or a line, keeps about so many points across it.
_FEWEST_ACROSS = 4
# Three degrees above the rule of the forms, so that its points lie elsewhere.
_CHECKING_DEGREE = 8
# Between the two rules' loads. It is generous, since a wide field may have a sharp rim.
_MOST_CHANGE = 0.2


def is_narrow(space: TaylorHood, low: Array, high: Array) -> bool:
    """Whether a box is narrower, along some axis, than the cells that it lies in."""
    first, last = space.cell_points.min(axis=1), space.cell_points.max(axis=1)
    sizes = last - first
    # The margin gives a box of zero width its share of the cells too.
    overlaps = np.minimum(last, high) - np.maximum(first, low) + 1e-6 * sizes
    shares = overlaps.clip(min=0).prod(axis=1)
    weight, *weighted = total(space.comm, [shares.sum(), *(shares @ sizes)])
    return bool(((high - low) * weight < weighted).any())


def within_mesh(domain: Domain, low: Array, high: Array) -> tuple[Array, Array]:
    """The part of a box that lies in the box around the mesh."""
    rim = domain.outline.samples(9)
    return np.maximum(low, rim.min(axis=(0, 1))), np.minimum(high, rim.max(axis=(0, 1)))


def grid_in(low: Array, high: Array) -> Array:
    """The midpoints of equal parts of a box, which are as near to squares as its width allows."""
    sides = np.maximum((high - low) / ((high - low).max() or 1.0), _FEWEST_ACROSS**2 / _GRID_POINTS)
    counts = np.round(sides * (_GRID_POINTS / sides.prod()) ** (1 / len(sides))).astype(int)
    axes = [
        a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts, strict=True)
    ]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(low))


def narrow_warning(what: str) -> Remark:
    return warning(
        f"the {what} is narrower than the cells around it. It is integrated on points of its own, "
        "but the flow has no detail that fine. Refine the mesh there."
    )


def checked_integral(
    space: TaylorHood, density: Callable[[Array], Array]
) -> tuple[Array, tuple[Remark, ...]]:
    """The load of a user's own field. Its width is not known, so a finer rule checks the forms'."""
    load = space.integrate(density)
    finer = space.integrate(density, _CHECKING_DEGREE)
    change, size = total(space.comm, [np.abs(load - finer).sum(), np.abs(finer).sum()])
    if not change > _MOST_CHANGE * size:
        return load, ()
    advice = "its strength depends on the mesh. Widen it, or refine the mesh there."
    return load, (warning(f"it is narrower than the cells around it, so {advice}"),)
