"""The built-in 2D geometries: an elliptic body with two slots in a rectangle, or half of that."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import gmsh
import numpy as np

from stillwake.mesh.built_in.gmsh_model import (
    AXIS,
    BODY,
    INLET,
    OUTLET,
    SIDES,
    extracted,
    private_model,
    sized,
)
from stillwake.mesh.triangulation import Triangulation, with_mirror_image

# Of level 3.
_REFERENCE_UNKNOWNS = 28_900
# Steep, so that the short edges of a slot make few small cells.
_GROWTH_FROM_SLOT = 0.3


@dataclass(frozen=True)
class Sizing:
    """Edge lengths at level 3. Only ratios count: all are scaled to give the level's unknowns."""

    body: float
    wake: float
    far: float
    growth: float  # of the edge length, per distance from the body
    wake_growth: float  # the same, from the wake's box
    wake_box: tuple[float, float, float]  # least x, greatest x, half-width about the body's axis
    slot_edges: int = 7  # at least; not scaled with the rest


@dataclass(frozen=True)
class Geometry:
    """A rectangle around an ellipse. The lower slot is the mirror image of the upper one.

    A `section` is the upper half, which stands for a body of revolution.
    """

    x_range: tuple[float, float]
    y_range: tuple[float, float]
    centre: tuple[float, float]
    half_axes: tuple[float, float]
    slot_angles: tuple[float, float]  # degrees of the ellipse's parametrisation, from downstream
    slip_sides: bool
    sizing: Sizing
    section: bool = False

    @property
    def symmetric(self) -> bool:
        return math.isclose(sum(self.y_range), 2 * self.centre[1], abs_tol=1e-12)

    def body_point(self, degrees: float) -> tuple[float, float]:
        angle = math.radians(degrees)
        return (
            self.centre[0] + self.half_axes[0] * math.cos(angle),
            self.centre[1] + self.half_axes[1] * math.sin(angle),
        )


GEOMETRIES = {
    "channel": Geometry(
        x_range=(0.0, 5.0),
        y_range=(0.0, 1.0),
        centre=(1.0, 0.5),
        half_axes=(0.1, 1 / 6),
        slot_angles=(50.0, 80.0),
        slip_sides=False,
        sizing=Sizing(
            body=0.015, wake=0.031, far=0.055, growth=0.1, wake_growth=0.025,
            wake_box=(0.9, 2.3, 0.5),
        ),
    ),
    "cylinder": Geometry(
        x_range=(-10.0, 20.0),
        y_range=(-10.0, 10.0),
        centre=(0.0, 0.0),
        half_axes=(0.5, 0.5),
        slot_angles=(60.0, 80.0),
        slip_sides=True,
        sizing=Sizing(
            body=0.045, wake=0.17, far=1.3, growth=0.13, wake_growth=0.1,
            wake_box=(0.0, 8.0, 1.3),
        ),
    ),
    "dfg": Geometry(
        x_range=(0.0, 2.2),
        y_range=(0.0, 0.41),
        centre=(0.2, 0.2),
        half_axes=(0.05, 0.05),
        slot_angles=(50.0, 80.0),
        slip_sides=False,
        sizing=Sizing(
            body=0.005, wake=0.009, far=0.06, growth=0.13, wake_growth=0.08,
            wake_box=(0.12, 0.45, 0.12),
        ),
    ),
    # The domain of `sphere`. A larger one crowds the spectrum with slowly decaying waves.
    "sphere-section": Geometry(
        x_range=(-9.0, 18.0),
        y_range=(-9.0, 9.0),
        centre=(0.0, 0.0),
        half_axes=(0.5, 0.5),
        slot_angles=(60.0, 90.0),
        slip_sides=True,
        sizing=Sizing(
            body=0.02, wake=0.065, far=2.5, growth=0.13, wake_growth=0.1,
            wake_box=(0.0, 4.0, 0.8),
        ),
        section=True,
    ),
}  # fmt: skip


def mesh_with_unknowns(name: str, target: int) -> Triangulation:
    """The geometry's mesh with about this many free velocity unknowns."""
    geometry = GEOMETRIES[name]
    scale = math.sqrt(_REFERENCE_UNKNOWNS / target)
    slot_edges = max(2, round(geometry.sizing.slot_edges / scale))
    fixed = (INLET, BODY) if geometry.slip_sides else (INLET, BODY, SIDES)
    return sized(lambda factor: _triangulate(geometry, factor, slot_edges), scale, target, fixed)


def _triangulate(geometry: Geometry, scale: float, slot_edges: int) -> Triangulation:
    slot = [geometry.body_point(angle) for angle in np.linspace(*geometry.slot_angles, 17)]
    slot_length = sum(math.dist(*ends) for ends in pairwise(slot))
    slot_edges = max(slot_edges, round(slot_length / (scale * geometry.sizing.body)))
    with private_model():
        curves = _draw(geometry, slot_edges)
        gmsh.model.mesh.setSizeCallback(_size_field(geometry, scale, slot_length / slot_edges))
        gmsh.model.mesh.generate(2)
        mesh = extracted(curves)
    if geometry.section or not geometry.symmetric:
        return mesh
    return with_mirror_image(mesh, np.eye(2)[1], geometry.centre[1])


def _size_field(geometry: Geometry, scale: float, slot_size: float) -> Callable[..., float]:
    sizing = geometry.sizing
    centre_x, centre_y = geometry.centre
    half_x, half_y = geometry.half_axes
    wake_start, wake_end, wake_half_width = sizing.wake_box
    slot_start, slot_end = map(math.radians, geometry.slot_angles)

    def size(_dim: int, _tag: int, x: float, y: float, _z: float, _size: float) -> float:
        along = x - centre_x
        across = abs(y - centre_y)

        def distance_to_body_at(angle: float) -> float:
            return math.hypot(along - half_x * math.cos(angle), across - half_y * math.sin(angle))

        angle = math.atan2(across / half_y, along / half_x)
        to_slot = distance_to_body_at(min(max(angle, slot_start), slot_end))
        to_wake = math.hypot(max(wake_start - x, x - wake_end, 0), max(across - wake_half_width, 0))
        graded = min(
            sizing.body + sizing.growth * distance_to_body_at(angle),
            sizing.wake + sizing.wake_growth * to_wake,
            sizing.far,
        )
        return min(scale * graded, slot_size + max(scale, 1) * _GROWTH_FROM_SLOT * to_slot)

    return size


def _draw(geometry: Geometry, slot_edges: int) -> dict[int, list[int]]:
    """Draw the domain, or its upper half if it is symmetric. Returns each group's curves."""
    geo = gmsh.model.geo
    left, right = geometry.x_range
    bottom, top = geometry.y_range
    slot_start, slot_end = geometry.slot_angles
    # gmsh wants arcs of less than half a turn.
    angles = [0.0, slot_start, slot_end, 180.0]
    if geometry.symmetric:
        bottom = geometry.centre[1]
    else:
        angles += [360 - slot_end, 360 - slot_start]

    centre = geo.addPoint(*geometry.centre, 0)
    half_x, half_y = geometry.half_axes
    on_major_axis = geo.addPoint(*geometry.body_point(0 if half_x >= half_y else 90), 0)
    rim = [geo.addPoint(*geometry.body_point(angle), 0) for angle in angles]
    arcs = [
        geo.addCircleArc(start, centre, end)
        if half_x == half_y
        else geo.addEllipseArc(start, centre, on_major_axis, end)
        for start, end in pairwise(rim if geometry.symmetric else [*rim, rim[0]])
    ]
    for slot in arcs[1::3]:
        geo.mesh.setTransfiniteCurve(slot, slot_edges + 1)

    lower_left, lower_right, upper_right, upper_left = (
        geo.addPoint(x, y, 0)
        for x, y in [(left, bottom), (right, bottom), (right, top), (left, top)]
    )
    outlet = geo.addLine(lower_right, upper_right)
    sides = [geo.addLine(upper_right, upper_left)]
    inlet = geo.addLine(upper_left, lower_left)
    outline = [outlet, sides[0], inlet]
    groups = {INLET: [inlet], OUTLET: [outlet], SIDES: sides, BODY: arcs}
    if geometry.symmetric:
        ahead = geo.addLine(lower_left, rim[-1])
        behind = geo.addLine(rim[0], lower_right)
        loops = [[*outline, ahead, *(-arc for arc in reversed(arcs)), behind]]
        if geometry.section:
            groups[AXIS] = [ahead, behind]
    else:
        sides.append(geo.addLine(lower_left, lower_right))
        loops = [[*outline, sides[1]], arcs]
    geo.addPlaneSurface([geo.addCurveLoop(loop) for loop in loops])
    geo.synchronize()
    return groups
