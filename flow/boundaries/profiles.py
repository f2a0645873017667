"""The shape of a parabolic inflow, with a peak of 1."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import spsolve

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.boundaries.outline import Curve
from stillwake.mesh.boundaries.sides import CORNER, Side, unit
from stillwake.mesh.boundaries.surface import Surface
from stillwake.mesh.simplices import lattice, shapes

_NO_WALL = "a parabolic inflow needs a wall beside it. Use a uniform one."


def parabola(s: Array) -> Array:
    return 4 * s * (1 - s)


def joints(side: Side) -> Indices:
    """For each facet, the nodes that stand for its edges: its ends, or in 3D their middles."""
    return side.facets[:, :2] if side.dimension == 2 else side.facets[:, 3:]


def mirrored_rim(inlet: Side, slips: Sequence[Side]) -> Indices:
    """The `joints` at which the inlet goes on in its mirror image.

    There a slip boundary leaves it towards the fluid. One that only continues the inlet's line, as
    the plate around an orifice does, cannot be a plane of symmetry.
    """
    found = [np.zeros(0, np.int64)]
    for slip in slips:
        nodes, own, other = np.intersect1d(joints(inlet), joints(slip), return_indices=True)
        own, other = own // inlet.dimension, other // inlet.dimension
        normals = inlet.chord_normals[own]
        away = slip.coordinates[other].mean(axis=1) - inlet.points[inlet.nodes.searchsorted(nodes)]
        is_corner = np.sum(normals * slip.chord_normals[other], 1) < np.cos(np.radians(CORNER))
        found.append(nodes[is_corner & (np.sum(normals * away, axis=1) > 0)])
    return np.concatenate(found)


def parabolic_profile(inlet: Side, mirrored: Indices, on_axis: Indices) -> Array:
    """At its nodes. Each connected part has a peak of its own, which lies on any `mirrored` rim."""
    profile = np.ones(len(inlet.nodes))
    for piece in inlet.pieces():
        if piece.is_closed:
            raise InputError(
                "a parabolic inflow needs two ends, but its curve is closed. Use a "
                'uniform profile, or type = "far-field" for a free stream.'
            )
        at = np.searchsorted(inlet.nodes, piece.nodes)
        if isinstance(piece, Curve) and piece.weight is not None:
            profile[at] *= _developed(piece, _walls_in_section(piece, mirrored, on_axis))
        elif isinstance(piece, Curve):
            first, last = ~np.isin([piece.edges[0, 0], piece.edges[-1, 1]], mirrored)
            # Between two planes of symmetry it is one of a row of jets.
            walls = (first, last) if first or last else (True, True)
            profile[at] *= _between(piece.arc / piece.arc.max(), *walls)
        elif isinstance(piece, Surface):
            held = piece.rim[~np.isin(piece.nodes[piece.rim[:, 2]], mirrored)]
            if not len(held):
                raise InputError(_NO_WALL)
            product = _on_rectangle(piece, held)
            profile[at] *= _developed(piece, np.unique(held)) if product is None else product
    return profile


def _between(s: Array, first: bool, last: bool) -> Array:
    """Zero at s = 0 if the `first` side is a wall, and at 1 if the `last` is; else level there."""
    return parabola(s if first and last else 0.5 + (first * (s - 1) + last * s) / 2)


def _walls_in_section(inlet: Curve, mirrored: Indices, on_axis: Indices) -> Indices:
    """The places of the ends at which it is 0. Without a wall it is a jet."""
    ends = np.setdiff1d([inlet.edges[0, 0], inlet.edges[-1, 1]], on_axis)
    if not len(ends):
        raise InputError(_NO_WALL)
    walls = np.setdiff1d(ends, mirrored)
    return np.searchsorted(inlet.nodes, walls if len(walls) else ends)


def _on_rectangle(inlet: Surface, held: Indices) -> Array | None:
    """A parabola between each pair of sides. `held` has the edges of the rim at which it is 0."""
    # The longest edge has the most accurate direction.
    edges = np.subtract(*inlet.points[inlet.rim[:, :2].T])
    along = edges[np.linalg.norm(edges, axis=1).argmax()]
    places = inlet.points @ unit(np.array([along, np.cross(inlet.normals[0], along)])).T
    spans = np.ptp(places, axis=0)
    if inlet.turn > 1 or not np.isclose(spans.prod(), inlet.measure, rtol=1e-4):
        return None
    facing = np.abs(places[held[:, 0]] - places[held[:, 1]]).argmin(axis=1)
    profile = np.ones(len(places))
    for axis, s in enumerate(((places - places.min(axis=0)) / spans).T):
        walls = s[held[facing == axis, 2]]
        profile *= _between(s, bool((walls < 0.5).any()), bool((walls > 0.5).any()))
    return profile


def _developed(inlet: Curve | Surface, held: np.ndarray) -> Array:
    """The flow in a long pipe of this cross-section: a paraboloid, if that is round."""
    stiffness, load = inlet.laplacian()
    profile = np.zeros(len(load))
    free = np.setdiff1d(np.arange(len(load)), held)
    if not len(free):
        return profile
    profile[free] = spsolve(stiffness[free][:, free].tocsc(), load[free])
    # No node need lie at the peak.
    by_face = profile[np.searchsorted(inlet.nodes, inlet.facets)]
    return profile / (by_face @ shapes(lattice(inlet.dimension - 1, 16)).T).max()
