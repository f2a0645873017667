"""The built-in 3D geometries.

Their flows change slowly around the axis or along the span. So a few layers of a fine plane mesh
serve far better than as many unknowns in cells of even shape, and they are symmetric.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import gmsh
import numpy as np

from stillwake.mesh.built_in.gmsh_model import (
    BODY,
    INLET,
    OUTLET,
    SIDES,
    extracted,
    private_model,
    sized,
)
from stillwake.mesh.built_in.layering import extruded, revolved
from stillwake.mesh.triangulation import Triangulation, with_mirror_image

# The sphere has the diameter 1. Its domain runs from here to `_BEHIND`, with the radius `_BESIDE`.
_AHEAD = -9.0
_BEHIND = 18.0
_BESIDE = 9.0
# The share of a cell's height that is taken away at the sphere, for its boundary layer.
_SQUEEZE = 0.5
# The distance over which that fades: a few times the layer's thickness at Re 300.
_LAYER = 0.2
# The duct and the cylinder of the benchmark DFG 3D-1Z.
_LENGTH = 2.5
_HEIGHT = 0.41
_CENTRE = (0.5, 0.2)
_RADIUS = 0.05
# The layers thin towards the ends of the span by this power.
_GRADING = 1.7


def mesh_with_unknowns(name: str, target: int) -> Triangulation:
    """The geometry's mesh with about this many free velocity unknowns."""
    fineness = math.cbrt(target / 90_000)
    if name == "dfg3d":
        layers = round(4 * fineness)
        return sized(
            partial(_dfg, layers), math.sqrt(25_000 * layers / target), target, (INLET, BODY, SIDES)
        )
    sectors = 4 * max(round(2.5 * fineness), 2)
    return sized(
        partial(_sphere, sectors), math.sqrt(8000 * sectors / target), target, (INLET, BODY)
    )


def _sphere(sectors: int, scale: float) -> Triangulation:
    """With at least the symmetry of a square, the first unstable mode stays double."""

    def size(x: float, y: float) -> float:
        off_wall = max(math.hypot(x, y) - 0.5, 0.0)
        off_wake = math.hypot(max(-x, x - 1.7, 0), max(y - 0.7, 0))
        in_trail = 0.15 + 0.12 * max(x, -5 * x) + 0.4 * max(y - 0.9, 0)
        return scale * min(0.085 + 0.4 * off_wall, 0.115 + 0.4 * off_wake, in_trail, 5.0)

    half = _upper_half(_AHEAD, _BEHIND, _BESIDE, 0.5, size)
    # Flat cells for the boundary layer. The outer sides stay where they are.
    radii = np.linalg.norm(half.points, axis=1)
    heights = (radii - 0.5).clip(min=0)
    pull = _SQUEEZE * _LAYER * (1 - np.exp(-heights / _LAYER)) * (1 - heights / 6).clip(min=0) ** 2
    return revolved(replace(half, points=half.points * (1 - pull / radii)[:, None]), sectors)


def _dfg(layers: int, scale: float) -> Triangulation:
    """`layers` fill half the span. The lift is 650 times below the drag, and needs the symmetry."""

    def size(x: float, y: float) -> float:
        in_duct = 0.055 + 0.08 * max(-0.15 - x, x - 0.3, 0)
        return scale * min(0.011 + 0.3 * max(math.hypot(x, y) - _RADIUS, 0), in_duct)

    x0, y0 = _CENTRE
    heights = _HEIGHT / 2 * (1 - np.linspace(1, 0, layers + 1) ** _GRADING)
    quarter = extruded(_upper_half(-x0, _LENGTH - x0, y0, _RADIUS, size), heights)
    faces = quarter.boundary_facets()[:, :3]
    end = faces[(quarter.points[faces, 2] == heights[-1]).all(axis=1)]
    groups = (
        replace(g, facets=np.vstack([g.facets, end])) if g.number == SIDES else g
        for g in quarter.groups
    )
    mesh = replace(quarter, groups=tuple(groups))
    for normal in np.eye(3)[1:]:
        mesh = with_mirror_image(mesh, normal)
    # The gap above the cylinder is wider, from some way off it.
    points = mesh.points + np.array([x0, y0, _HEIGHT / 2])
    share = ((mesh.points[:, 1] - 1.5 * _RADIUS) / (y0 - 1.5 * _RADIUS)).clip(min=0)
    points[:, 1] += (_HEIGHT - 2 * y0) * share**2
    return replace(mesh, points=points)


def _upper_half(
    left: float, right: float, top: float, radius: float, size: Callable[[float, float], float]
) -> Triangulation:
    """Of a rectangle around a circle at 0."""
    with private_model():
        geo = gmsh.model.geo
        places = [(radius, 0), (right, 0), (right, top), (left, top), (left, 0), (-radius, 0)]
        points = [geo.addPoint(x, y, 0) for x, y in places]
        lines = [geo.addLine(*ends) for ends in pairwise(points)]
        centre = geo.addPoint(0, 0, 0)
        crest = geo.addPoint(0, radius, 0)
        arcs = [geo.addCircleArc(a, centre, b) for a, b in pairwise([points[-1], crest, points[0]])]
        geo.addPlaneSurface([geo.addCurveLoop(lines + arcs)])
        geo.synchronize()
        gmsh.model.mesh.setSizeCallback(lambda _dim, _tag, x, y, _z, _size: size(x, y))
        gmsh.model.mesh.generate(2)
        return extracted({INLET: [lines[3]], OUTLET: [lines[1]], SIDES: [lines[2]], BODY: arcs})
