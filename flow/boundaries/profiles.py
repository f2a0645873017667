"""The shape of a parabolic inflow, with a peak of 1."""

import numpy as np
from scipy.sparse.linalg import spsolve

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.mesh.boundaries.outline import Curve
from stillwake.mesh.boundaries.sides import Side, unit
from stillwake.mesh.boundaries.surface import Surface
from stillwake.mesh.simplices import lattice, shapes


def parabola(s: Array) -> Array:
    return 4 * s * (1 - s)


def parabolic_profile(inlet: Side) -> Array:
    """At its nodes. Each connected part has a peak of its own."""
    profile = np.ones(len(inlet.nodes))
    for piece in inlet.pieces():
        if piece.is_closed:
            raise InputError(
                "a parabolic inflow needs two ends, but its curve is closed. Use a "
                'uniform profile, or type = "far-field" for a free stream.'
            )
        at = np.searchsorted(inlet.nodes, piece.nodes)
        if isinstance(piece, Curve):
            profile[at] *= parabola(piece.arc / piece.arc.max())
        elif isinstance(piece, Surface) and isinstance(inlet, Surface):
            held = piece.rim[~np.isin(piece.nodes[piece.rim[:, 2]], inlet.slipping)]
            if not len(held):
                raise InputError("a parabolic inflow needs a wall beside it. Use a uniform one.")
            product = _on_rectangle(piece, piece.points[held[:, 2]])
            profile[at] *= _developed(piece, np.unique(held)) if product is None else product
    return profile


def _on_rectangle(inlet: Surface, on_walls: Array) -> Array | None:
    """A parabola between each pair of walls. It has its peak at a side that slips."""
    start, end = inlet.points[inlet.rim[0, :2]]
    axes = unit(np.array([end - start, np.cross(inlet.normals[0], end - start)]))
    places = inlet.points @ axes.T
    low = places.min(axis=0)
    spans = np.ptp(places, axis=0)
    if inlet.turn > 1 or not np.isclose(spans.prod(), inlet.measure, rtol=1e-4):
        return None
    profile = np.ones(len(places))
    for s, walls in zip(*(((x - low) / spans).T for x in (places, on_walls @ axes.T)), strict=True):
        first, last = (np.isclose(walls, side, atol=1e-4).any() for side in (0, 1))
        profile *= parabola(0.5 + (first * (s - 1) + last * s) / 2)
    return profile


def _developed(inlet: Surface, held: np.ndarray) -> Array:
    """The flow in a long pipe of this cross-section: a paraboloid, if that is round."""
    stiffness, load = inlet.laplacian()
    profile = np.zeros(len(load))
    free = np.setdiff1d(np.arange(len(load)), held)
    if not len(free):
        return profile
    profile[free] = spsolve(stiffness[free][:, free].tocsc(), load[free])
    # No node need lie at the peak.
    by_face = profile[np.searchsorted(inlet.nodes, inlet.facets)]
    return profile / (by_face @ shapes(lattice(2, 16)).T).max()
