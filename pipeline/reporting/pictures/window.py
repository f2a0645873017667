"""Which part of a domain a picture shows."""

from typing import NamedTuple

import numpy as np

from stillwake.mesh.triangulation import Triangulation, components

# The ratios of width to height between which a picture suits the page.
_WIDEST = 3.6
_NARROWEST = 1.8
# Of the domain's size. A window that is larger would cut off only a strip, so it shows all.
_NEARLY_ALL = 0.7


class Window(NamedTuple):
    """The lower left and the upper right corner."""

    low: np.ndarray
    high: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return self.high - self.low

    def __str__(self) -> str:
        digits = 2 - int(np.floor(np.log10(self.size.max())))
        (left, bottom), (right, top) = np.round([self.low, self.high], digits) + 0.0
        return f"x from {left:g} to {right:g}, y from {bottom:g} to {top:g}"


def bounds(points: np.ndarray) -> Window:
    return Window(points.min(axis=0), points.max(axis=0))


def around(points: np.ndarray, domain: Window, margin: float = 0.2) -> Window:
    """Holds the points with a margin, in a shape that suits a page, and stays in the domain."""
    if not len(points):
        return domain
    tight = bounds(points)
    width, height = tight.size + (margin * tight.size.max() or 0.1 * domain.size.min())
    size = np.array([max(width, _NARROWEST * height), max(height, width / _WIDEST)])
    size = np.where(size > _NEARLY_ALL * domain.size, domain.size, size)
    if size.prod() > _NEARLY_ALL**2 * domain.size.prod():
        return domain
    low = np.maximum(
        np.minimum((tight.low + tight.high - size) / 2, domain.high - size), domain.low
    )
    return Window(low, low + size)


def core_of(mesh: Triangulation, field: np.ndarray, share: float) -> np.ndarray:
    """Two corners of a box with this share of ∫ field² along each axis; none for a zero field."""
    corners = mesh.points[mesh.cells[:, :3]]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    weights = areas * np.nan_to_num(field[mesh.cells] ** 2).mean(axis=1)
    if not weights.any():
        return np.zeros((0, 2))
    cuts = [(1 - share) / 2, (1 + share) / 2]
    return np.column_stack(
        [
            np.quantile(along, cuts, weights=weights, method="inverted_cdf")
            for along in corners.mean(axis=1).T
        ]
    )


def body_points(mesh: Triangulation) -> np.ndarray:
    """The vertices on the rims of the domain's holes."""
    start, end, _ = mesh.boundary_facets().T
    loops = components(len(mesh.points), np.column_stack([start, end]))[start]
    outer = loops[mesh.points[start, 0].argmin()]
    return mesh.points[start[loops != outer]]
