"""A posteriori estimates of how well the mesh resolves the base flow, its modes and its gains.

Each takes a few passes over the cells, and no solve. docs/meshes.md and docs/amplification.md
compare them with true errors.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from stillwake.core.runtime.parallel import Array, ComplexArray, on_root, total
from stillwake.flow.convection import top_speed
from stillwake.flow.domain import Domain
from stillwake.flow.space import TaylorHood

# An eigenvalue's relative error over the bound on it, which ignores that terms cancel. On the
# built-in cases and the examples the ratio lies between 0.01 and 0.3.
_CANCELLATION = 0.1
# An optimal gain's relative error over the share of its response's gradient that the mesh misses,
# and over the square of that share in its source. They are fitted to `step` and `cylinder`.
_OF_RESPONSE, _OF_SOURCE = 0.5, 0.25
# In cell widths. Where the prescribed velocity jumps, as at a cavity's lid, the gradient is
# infinite, and no refinement would lower the divergence of the cells this near.
_AROUND_JUMPS = 1.5
# What counts of the cells at a sharp corner. Only a part of their error reaches the forces, as
# bars and wedges show under refinement. At the rim of a plate, all of it does.
_AT_CORNERS = 0.4
# Of the estimate: the cells that hold this much of it are the place to refine.
_BULK = 0.5
# Cells whose shares are as alike as those of mirror images are taken or left together.
_SAME_SHARE = 1e-4
# Of the case's speed: more than a mesh file in single precision leaves of a fluid at rest.
_AT_REST = 1e-6
_ROUND_OFF = 1e-12
# Of a cell's largest radius.
_ON_AXIS = 1e-3


class Resolution(NamedTuple):
    """An estimated relative `error`, of which each of this rank's cells has one of the `shares`."""

    error: float
    shares: Array


def is_at_rest(domain: Domain, velocity: Array) -> bool:
    """Whether a base flow only conducts heat, so that its velocity is round-off."""
    return domain.heat is not None and top_speed(domain.space, velocity) < _AT_REST * domain.speed


def base_flow_resolution(domain: Domain, velocity: Array, length: float) -> Resolution:
    """That of the motion, or that of any temperature if it is worse.

    The latter is Σ η² / Σ ‖∇θ‖² with η as for a mode, about the error of a Nusselt number.
    """
    space = domain.space
    found = [] if is_at_rest(domain, velocity) else [_motion_resolution(domain, velocity, length)]
    if domain.heat is not None:
        temperature = space.by_node(velocity) * (np.arange(space.layout.width) == domain.heat.place)
        errors, sizes = _gradient_errors(space, temperature.reshape(-1, 1).astype(complex))
        estimate = _relative(space, errors, sizes)
        # Of a linear temperature the error is round-off, and of a uniform one the gradient too.
        is_exact = estimate.error < _ROUND_OFF or not domain.heat.span
        found.append(Resolution(0.0, 0 * errors) if is_exact else estimate)
    return max(found, key=lambda resolution: resolution.error)


def _motion_resolution(domain: Domain, velocity: Array, length: float) -> Resolution:
    """‖∇·v‖² / ‖∇v‖² near the bodies, which is about the relative error of the drag.

    Taylor-Hood velocities are divergence-free only weakly, so their divergence is a part of the
    error's gradient that is known exactly. The error of a force goes with its square. At the
    distance d from the bodies, or else the walls, it counts by 1 / (1 + (d / length)²).
    """
    space = domain.space
    gradients = space.cell_gradients(velocity)
    hoop = _hoop_strain(space, velocity, gradients)
    divergence = _integrated(space, (np.trace(gradients) + hoop) ** 2)
    whole = _integrated(space, np.sum(gradients**2, axis=(0, 1)) + hoop**2)
    centres = space.cell_points.mean(axis=1)
    if walls := domain.bodies or [domain.curves[name] for name in domain.solid_walls]:
        distances = KDTree(np.vstack([wall.points for wall in walls])).query(centres)[0]
        divergence /= 1 + (distances / length) ** 2
    outline = domain.outline
    in_fluid = np.append(domain.periodicity.nodes, domain.dirichlet.axis_nodes)
    sharp = outline.corners & ~outline.folds & ~np.isin(outline.nodes, in_fluid)
    corners = space.on_curve(outline, sharp[:, None])
    divergence[space.by_cell(corners)[0].any(axis=0)] *= _AT_CORNERS
    if len(jumps := domain.dirichlet.jumps):
        widths = np.linalg.norm(np.ptp(space.cell_points, axis=1), axis=1)
        divergence[KDTree(jumps).query(centres)[0] < _AROUND_JUMPS * widths] = 0.0
    return _relative(space, divergence, whole)


def _hoop_strain(space: TaylorHood, velocity: Array, gradients: Array) -> Array | float:
    """The radial velocity over the radius at each cell's nodes. On the axis it is its slope."""
    if not (coordinates := space.coordinates).axisymmetric:
        return 0.0
    radial, radii = coordinates.radial, coordinates.radius(space.cell_points).T
    speeds = np.tensordot(radial, space.by_cell(velocity)[space.layout.velocity], 1)
    slopes = np.einsum("j,jiqc,i->qc", radial, gradients, radial)
    return np.divide(speeds, radii, out=slopes, where=radii > _ON_AXIS * radii.max(axis=0))


def mode_resolution(domain: Domain, modes: ComplexArray, adjoints: ComplexArray) -> Resolution:
    """Of an eigenvalue, from the whole fields of its modes v and their adjoints w.

    To first order its error is bilinear in the errors of the two, so a coarse far wake does no
    harm where the adjoint is small. The estimate is Σ η(v) η(w) / Σ ‖∇v‖ ‖∇w‖ over the cells,
    with η the distance of a cell's gradient from the recovered one (Zienkiewicz and Zhu).
    """
    space = domain.space
    errors, sizes = np.sqrt(_gradient_errors(space, modes) * _gradient_errors(space, adjoints))
    return _relative(space, _CANCELLATION * errors, sizes)


def gain_resolution(
    domain: Domain, source: ComplexArray, response: ComplexArray, box: ArrayLike | None = None
) -> Resolution:
    """Of an optimal gain, from the whole fields of its optimum and the `box` that it is read in.

    With η as for a mode, each field has the share Σ η² / Σ ‖∇v‖². That of the response goes with
    the error of a wave that the mesh carries. A source slips along walls, and jumps at the edges of
    its region, on any mesh. So its share counts only once it is large: by its square.
    """
    space = domain.space
    errors, sizes = _gradient_errors(space, source)
    of_source = _relative(space, errors, sizes)
    errors, sizes = _gradient_errors(space, response)
    if box is not None:
        low, high = np.sort(box, axis=0)
        points = space.cell_points
        touches = np.all((points.max(axis=1) >= low) & (points.min(axis=1) <= high), axis=1)
        errors, sizes = errors * touches, sizes * touches
    return max(
        of_source._replace(error=_OF_SOURCE * of_source.error**2),
        _relative(space, _OF_RESPONSE * errors, sizes),
        key=lambda resolution: resolution.error,
    )


def place_to_refine(space: TaylorHood, resolution: Resolution) -> Array:
    """Two corners of the box around the worst cells."""
    points = space.cell_points
    parts = space.comm.gather((resolution.shares, points.min(axis=1), points.max(axis=1)))

    def box() -> Array:
        shares, lows, highs = map(np.concatenate, zip(*parts or (), strict=True))
        falling = np.sort(shares)[::-1]
        least = falling[np.searchsorted(np.cumsum(falling), _BULK * falling.sum())]
        worst = shares >= (1 - _SAME_SHARE) * least
        return np.array([lows[worst].min(axis=0), highs[worst].max(axis=0)])

    return on_root(space.comm, box)


def _gradient_errors(space: TaylorHood, fields: ComplexArray) -> Array:
    """Two rows with η² and ‖∇v‖² of each cell, summed over the fields and all their components."""
    squares = np.zeros((2, *space.cell_points.shape[1::-1]))
    for field in (*fields.real.T, *fields.imag.T):
        weighed = (space.by_node(field) * np.sqrt(space.layout.weights)).ravel()
        for along in space.cell_gradients(weighed, slice(None)):
            recovered = space.by_cell(space.averaged(along))
            squares += np.sum([(along - recovered) ** 2, along**2], axis=1)
    return np.array([_integrated(space, values) for values in squares])


def _integrated(space: TaylorHood, at_nodes: Array) -> Array:
    """Over each cell, by the mean of its nodes' values. An estimate needs no better rule."""
    return space.quadrature[1].sum(axis=0) * at_nodes.mean(axis=0)


def _relative(space: TaylorHood, errors: Array, sizes: Array) -> Resolution:
    error, size = total(space.comm, [errors.sum(), sizes.sum()])
    return Resolution(float(error / size), errors / error) if error else Resolution(0.0, errors)
