"""The boundary of a 3D mesh."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.boundaries.sides import CORNER, Foot, Side, unit
from stillwake.mesh.simplices import (
    FACETS,
    barycentric,
    lattice,
    node_places,
    pulled_back,
    shapes,
    slopes,
)
from stillwake.mesh.triangulation import connected_pieces

# As many bands as a chart can show.
_PROFILE_STEPS = 60


def triangle_rule(count: int) -> tuple[Array, Array]:
    """Gauss points of a collapsed square, exact to the degree 2 count − 2, and their weights."""
    s, weights = np.polynomial.legendre.leggauss(count)
    a, b = (x.ravel() for x in np.meshgrid((s + 1) / 2, (s + 1) / 2))
    return np.column_stack([a, b * (1 - a)]), np.outer(weights, weights).ravel() * (1 - a) / 4


class Surface(Side):
    """Six-node triangles, anticlockwise as the fluid sees them."""

    facet_word = "face"
    measure_word = "area"

    @cached_property
    def flux_weights(self) -> Array:
        places, weights = triangle_rule(4)
        by_face = np.einsum("qa,q,kqx->kax", shapes(places), weights, self._areas(places))
        # A vertex of flat faces carries no flux, and its rounding errors have no direction.
        by_face[np.abs(by_face) < 1e-10 * self.measures[:, None, None]] = 0.0
        return self._summed(by_face)

    @cached_property
    def measures(self) -> Array:
        return self.rule(4)[1].sum(axis=1)

    @property
    def chord_normals(self) -> Array:
        a, b, c = self.coordinates[:, :3].transpose(1, 0, 2)
        return unit(np.cross(b - a, c - a))

    @cached_property
    def corners(self) -> np.ndarray:
        return ~self.slip_directions[:, 1].any(axis=1)

    @cached_property
    def slip_directions(self) -> Array:
        """On a ridge there is one, and at a corner none."""
        normals = self._facet_normals
        weights = self._openings[..., None]
        spread = self._summed(np.einsum("kai,kaj->kaij", weights * normals, normals))
        sizes, axes = np.linalg.eigh(spread / np.trace(spread, axis1=1, axis2=2)[:, None, None])
        bends = np.sum(sizes[:, :2] > np.sin(np.radians(CORNER / 2)) ** 2, axis=1)
        # Slip along the flux weights' plane lets nothing through. Vertices have next to none.
        middle = np.isin(self.nodes, self.middles)[:, None]
        normal = np.where(middle, self.flux_weights, self._summed(weights * normals))
        normal[self.folds] = self._fold_normals
        normal = unit(normal)
        # Rounded, so that the unknowns of a stored run are the same on any machine.
        across = np.eye(3)[np.abs(normal).round(6).argmin(axis=1)]
        first = unit(np.cross(normal, across))
        ridge = axes[..., 0]
        ridge = ridge * np.sign(ridge @ [1, np.e, np.pi**2])[:, None]
        directions = np.stack([first, np.cross(normal, first)], axis=1)
        directions[bends > 0] = 0.0
        directions[bends == 1, 0] = ridge[bends == 1]
        return directions

    @property
    def is_closed(self) -> bool:
        return not len(self.rim)

    @cached_property
    def rim(self) -> Indices:
        """Rows (start, end, middle) of the edges at which it ends, as places among its nodes."""
        edges = self._places[:, FACETS[2]].reshape(-1, 3)
        return edges[np.bincount(edges[:, 2])[edges[:, 2]] == 1]

    def rule(self, count: int) -> tuple[Array, Array]:
        """The points (face, point, x) and weights of a `triangle_rule` on every face."""
        places, weights = triangle_rule(count)
        areas = np.linalg.norm(self._areas(places), axis=2)
        return shapes(places) @ self.coordinates, weights * areas

    def samples(self, across: int) -> Array:
        return shapes(lattice(2, min(across - 1, 4))) @ self.coordinates

    def shares(self, holds: Callable[[Array], np.ndarray]) -> Array:
        points, weights = self.rule(6)
        return np.sum(holds(points) * weights, axis=1) / weights.sum(axis=1)

    def pieces(self) -> list["Surface"]:
        labels = connected_pieces(self._places[:, 3:])
        return [self[labels == label] for label in np.unique(labels)]

    def _closest(self, point: Array) -> Foot:
        # Every point of a face lies within half its longest edge of one of its nodes.
        distances = np.linalg.norm(self.coordinates - point, axis=2).min(axis=1)
        near = np.flatnonzero(distances - self._longest_edges / 2 <= distances.min())
        nodes = self.coordinates[near]
        weights = barycentric(pulled_back(nodes, np.tile(point, (len(near), 1)))).clip(min=0)
        places = (weights / weights.sum(axis=1, keepdims=True))[:, 1:]
        found = np.einsum("ka,kax->kx", shapes(places), nodes)
        best = np.linalg.norm(found - point, axis=1).argmin()
        normal = np.cross(*(slopes(places)[best].T @ nodes[best]))
        face = int(near[best])
        # The side of an equilateral triangle of that area, unless the face is stretched.
        width = max(np.sqrt(4 / np.sqrt(3) * self.measures[face]), self._longest_edges[face] / 2)
        return Foot(face, found[best], unit(normal), float(width))

    def profile(self, values: Array) -> tuple[Array, np.ndarray]:
        """The mean in each of some bands across x."""
        x = self.points[np.searchsorted(self.nodes, self.middles), 0]
        count = min(_PROFILE_STEPS, round(len(x) ** 0.5 / 2) + 1)
        bands = np.unique(
            np.digitize(x, np.linspace(x.min(), x.max(), count)[1:-1]), return_inverse=True
        )[1]
        means = [np.bincount(bands, each) / np.bincount(bands) for each in (0 * x, x, values)]
        return np.column_stack(means), np.array("x")

    def laplacian(self) -> tuple[sp.csr_array, Array]:
        """∫ ∇φ·∇ψ over the surface, and ∫ φ, for its nodes' functions."""
        places = triangle_rule(3)[0]
        weights = self.rule(3)[1]
        inverse = np.linalg.pinv(np.einsum("qar,kax->kqxr", slopes(places), self.coordinates))
        gradients = np.einsum("qar,kqrx->kqax", slopes(places), inverse)
        blocks = np.einsum("kq,kqax,kqbx->kab", weights, gradients, gradients)
        at = np.repeat(self._places, 6, axis=1).ravel(), np.tile(self._places, 6).ravel()
        return sp.csr_array((blocks.ravel(), at)), self._summed(weights @ shapes(places))

    @cached_property
    def _facet_normals(self) -> Array:
        return unit(self._areas(node_places(2)))

    @cached_property
    def _longest_edges(self) -> Array:
        corners = self.coordinates[:, :3]
        return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)

    @property
    def _openings(self) -> Array:
        """The angle that each face takes up around each of its nodes."""
        corners = self.coordinates[:, :3]
        ahead, behind = (unit(np.roll(corners, turn, axis=1) - corners) for turn in (1, 2))
        angles = np.arccos(np.sum(ahead * behind, axis=2).clip(-1, 1))
        return np.pad(angles, ((0, 0), (0, 3)), constant_values=np.pi)

    def _areas(self, places: Array) -> Array:
        """The normals (face, point, x), as long as the faces are stretched."""
        return np.cross(*np.einsum("qar,kax->rkqx", slopes(places), self.coordinates))
