"""The bodies in a mesh, and whether a case's length and speed are those of its flow."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.distance import pdist

from stillwake.case.boundary_survey import entering_flux
from stillwake.case.settings import Case
from stillwake.core.runtime.parallel import Array
from stillwake.flow.boundaries.conditions import Axis, FarField, Inflow, Slip
from stillwake.flow.domain import Domain
from stillwake.flow.remarks import Remark, fact, warning, written
from stillwake.mesh.boundaries.sides import Side, joined, unit
from stillwake.mesh.boundaries.symmetry import Plane, planes_beside, whole_extent

# Two lengths count as the same within this ratio: a body's sizes differ with the direction.
_SAME_LENGTH = 1.25
# The same for two speeds, which are typed rounded.
_SAME_SPEED = 1.1
# No usual choice of a body's reference length is this many times off all its sizes.
_FAR_OFF = 5.0
# Without a body to go by, a length is doubted only outside these shares of the mesh's extent.
_PLAUSIBLE = (1e-3, 2.0)
# In degrees: a stretch of the outer wall that turns by less is a contour, and no bump.
_BUMP_TURN = 60.0
# Of a body's length: anything thinner is flat, to the rounding of single precision.
_FLAT = 1e-6
# A round body's spans differ by less than this ratio with the direction, even on a coarse mesh.
_NARROWER = 0.98
# In radians: a line that is tilted by less stands for a plane across the axis.
_ACROSS_AXIS = 1e-3


class _Body(NamedTuple):
    """Its wall as drawn, and the symmetry planes that cut it. In a section the axis is one."""

    wall: Side
    planes: list[Plane]

    def extent(self, direction: Array) -> tuple[float, float]:
        # No node need lie at an extreme, so each edge gives more points.
        points = self.wall.samples(17).reshape(-1, self.wall.dimension)
        return whole_extent(points, self.planes, direction)

    def span(self, direction: Array) -> float:
        low, high = self.extent(direction)
        return high - low

    def height(self, axes: Array) -> float:
        """The least span across the stream, however a body in 3D is rolled about it."""
        stream, *across = axes
        height = min(map(self.span, across))
        if len(across) == 1:
            return height
        # An outline is narrowest across one of its hull's edges. Joggling lets it be flat.
        outline = (self.wall.points - self.wall.points[0]) @ axes[1:].T
        hull = ConvexHull(outline, qhull_options="QJ")
        normals = hull.equations[:, :2]
        narrowest = normals[np.ptp(outline[hull.vertices] @ normals.T, axis=0).argmin()] @ axes[1:]
        turned = [np.cross(stream, plane.normal) for plane in self.planes]
        ways = [narrowest, *(unit(way) for way in turned if way @ way > 0.5)]
        rolled = min(map(self.span, [*ways, *np.cross(stream, ways)]))
        return rolled if rolled < _NARROWER * height else height

    @property
    def centre(self) -> Array:
        """Along an axis in which it has no end, that of the part in the mesh."""
        extents = np.array([self.extent(axis) for axis in np.eye(self.wall.dimension)])
        own = np.column_stack([self.wall.points.min(axis=0), self.wall.points.max(axis=0)])
        return np.where(np.isfinite(extents), extents, own).mean(axis=1)

    @property
    def diameter(self) -> float:
        points = self.wall.points
        return float(pdist(points[:: len(points) // 500 + 1]).max())


def force_measure(case: Case, dimension: int) -> float:
    """The length, or in 3D and on a section the area, in the force coefficients."""
    return case.flow.force_area or case.force_length ** (dimension + case.flow.axisymmetric - 1)


def symmetry_planes(domain: Domain) -> list[str]:
    """The slip boundaries that cut a body, or whose name says that they stand for a symmetry."""
    cutting = {plane.boundary for body in _bodies(domain) for plane in body.planes}
    return sorted(
        name
        for name, condition in domain.conditions.items()
        if isinstance(condition, Slip) and not isinstance(condition, Axis)
        if name in cutting or "sym" in name.casefold()
    )


def body_remarks(case: Case, domain: Domain) -> list[Remark]:
    """The warnings are about scales that are not the flow's own, and about symmetry planes."""
    inlets = _main_inlets(domain)
    speed = _driving_speed(case, domain, inlets)
    stream, *across = domain.wind_axes
    bodies = _bodies(domain)
    planes = symmetry_planes(domain)
    is_section = case.flow.axisymmetric
    heights = []
    remarks = []
    for body in bodies:
        length = body.span(stream)
        height = body.height(domain.wind_axes)
        is_flat = height < _FLAT * body.diameter
        # A plate along the stream is known by its chord.
        heights.append(length if is_flat else height)
        remarks.append(
            fact(
                f"body at {written(body.centre, 1e4 * heights[-1])}"
                f"{_completion(domain, body)}: "
                f"{length if length > _FLAT * body.diameter else 0:.4g} long, "
                f"{0 if is_flat else height:.4g} across, "
                f"own Re {speed * heights[-1] / case.viscosity:.4g} at the speed {speed:.4g}"
            )
        )
    if domain.bodies and stream[0] < 1:
        lift = "" if is_section else f", and lift {written(across[0])}"
        remarks.append(fact(f"drag is along {written(stream)}{lift}"))
    if planes:
        is_cut = any(
            plane.boundary in planes and body.wall.within(domain.bodies).any()
            for body in bodies
            for plane in body.planes
        )
        remarks.append(
            warning(
                f"A symmetry plane ({', '.join(planes)}) admits symmetric modes only. "
                "Antisymmetric ones, such as vortex shedding across it, are not examined: for "
                "those, mesh both sides."
                + " Forces are those on the part of the body in the mesh."
                * is_cut
            )
        )
    if speed and not _alike(speed, case.flow.speed, _SAME_SPEED):
        remarks.append(
            warning(
                f"flow.speed is {case.flow.speed:g}, but the flow is driven at {speed:.4g}, so its "
                f"own Re is {speed * case.flow.length / case.viscosity:.4g}, not "
                f"{case.reynolds:g}, and the coefficients are scaled by another speed. If that is "
                f"not meant, set flow.speed = {speed:.4g}."
            )
        )
    if (is_section or domain.space.dimension == 3) and domain.bodies:
        area = force_measure(case, domain.space.dimension)
        remarks.append(fact(f"drag and lift are 2F/(U²A) with A = {area:.4g}"))
    doubts = list(_on_length(case, domain, bodies if inlets else [], heights, speed))
    doubts += _on_jumps(domain)
    return remarks + [warning(doubt) for doubt in doubts]


def _completion(domain: Domain, body: _Body) -> str:
    """What makes a whole body of its wall in the mesh."""
    on_axis = [isinstance(domain.conditions[plane.boundary], Axis) for plane in body.planes]
    words = "" if all(on_axis) else ", with its mirror image"
    if domain.space.coordinates.axisymmetric:
        words += ", revolved about the axis" if any(on_axis) else ", a ring about the axis"
    return words


def _on_length(
    case: Case, domain: Domain, bodies: list[_Body], heights: list[float], speed: float
) -> Iterator[str]:
    length = case.flow.length
    spans = np.ptp(domain.outline.points, axis=0)
    units = "or mesh.scale if the mesh is in other units"
    if not bodies:
        if not _PLAUSIBLE[0] * spans.min() <= length <= _PLAUSIBLE[1] * spans.max():
            yield (
                f"flow.length is {length:g}, but the mesh measures {written(spans)}, so the Re "
                f"across it is {speed * spans.min() / case.viscosity:.4g}, not {case.reynolds:g}. "
                f"Set flow.length, {units}."
            )
        return
    sizes = [*heights, *(body.diameter for body in bodies)]
    widths = [spans.min(), *(part.size for part in domain.dirichlet.parts.values())]
    if (coordinates := domain.space.coordinates).axisymmetric:
        sizes += [2 * coordinates.radius(body.wall.points).max() for body in bodies]
        widths += [2 * coordinates.radius(side.points).max() for side in domain.curves.values()]

    def among(value: float, known: list[float]) -> bool:
        return any(_alike(value, size, _SAME_LENGTH) for size in known)

    # An author who gives the body's size as force_length means the Re of the channel.
    if not (among(length, sizes) or (among(case.force_length, sizes) and among(length, widths))):
        height = max(heights)
        yield (
            f"flow.length is {length:g}, but the body is {height:.4g} across, so the body's own "
            f"Re is {speed * height / case.viscosity:.4g}, not {case.reynolds:g}. If Re and the "
            f"coefficients are to be the body's, set flow.length = {height:.4g}, {units}."
        )
    elif not min(sizes) / _FAR_OFF < case.force_length < _FAR_OFF * max(sizes):
        yield (
            f"flow.force_length is {case.force_length:g}, but the body is {max(heights):.4g} "
            "across, so the coefficients and the Strouhal number are not the body's. Correct it."
        )


def _on_jumps(domain: Domain) -> Iterator[str]:
    """The stress falls off as 1/r from a jump of the velocity, which has no finite integral."""
    jumps = domain.dirichlet.jumps
    if domain.bodies and len(jumps):
        touching = jumps[KDTree(joined(domain.bodies).points).query(jumps)[0] == 0]
        if len(touching):
            yield (
                f"The prescribed velocity jumps at {written(touching[0], domain.outline.size)}, on "
                "a wall with forces = true. The stress is singular there, so the forces may grow "
                "with each refinement. Let the velocity fall to the wall's, as a parabolic inflow "
                "does, or start the wall's forces further on."
            )


def _alike(first: float, second: float, ratio: float) -> bool:
    return first <= ratio * second and second <= ratio * first


def _bodies(domain: Domain) -> list[_Body]:
    """The holes in the fluid, the walls that symmetry planes close, and bumps that have forces."""
    bodies = [_Body(loop, []) for loop in domain.outline.drawn.pieces() if loop.encloses_body]
    walls = [domain.curves[name] for name in domain.solid_walls]
    for piece in _other_pieces(walls, bodies):
        if planes := _closing_planes(domain, piece):
            bodies.append(_Body(piece, planes))
    for piece in _other_pieces(domain.bodies, bodies):
        bulges = piece.flux(piece.points - piece.coordinates[0, 0]) > _no_volume(piece)
        if bulges and piece.turn > _BUMP_TURN:
            bodies.append(_Body(piece, _planes_at(domain, piece)))
    return sorted(bodies, key=lambda body: tuple(body.centre))


def _other_pieces(sides: list[Side], known: list[_Body]) -> list[Side]:
    pieces = joined(sides).drawn.pieces() if sides else []
    return [piece for piece in pieces if not piece.within([body.wall for body in known]).any()]


def _planes_at(domain: Domain, wall: Side) -> list[Plane]:
    planes = [
        plane
        for name, side in domain.curves.items()
        if isinstance(domain.conditions[name], Slip)
        # A plate that slips has fluid behind it, and no mirror image.
        for plane in planes_beside(wall, name, side[side.twins < 0].drawn)
    ]
    if not (coordinates := domain.space.coordinates).axisymmetric:
        return planes
    # Any other straight line of a section is a cylinder or a cone.
    return [
        plane
        for plane in planes
        if isinstance(domain.conditions[plane.boundary], Axis)
        or abs(plane.normal @ coordinates.radial) < _ACROSS_AXIS
    ]


def _closing_planes(domain: Domain, wall: Side) -> list[Plane]:
    """The planes in which a wall and its mirror images join to a body; none if they do not."""
    planes = _planes_at(domain, wall)
    in_planes = [domain.curves[plane.boundary] for plane in planes]
    others = domain.outline[~domain.outline.within([wall, *in_planes])]
    if not planes or np.isin(wall.nodes, others.nodes).any():
        return []
    # Seen from a point in the planes, the wall of a body faces away, and that of a cavity does not.
    normals = np.array([plane.normal for plane in planes])
    centre = wall.points.mean(axis=0)
    heights = normals @ centre - [plane.offset for plane in planes]
    centre = centre - np.linalg.lstsq(normals, heights, rcond=1e-3)[0]
    return planes if wall.flux(wall.points - centre) > _no_volume(wall) else []


def _no_volume(wall: Side) -> float:
    """Just below zero, so that a wall without thickness counts as one that bulges."""
    return -_FLAT * wall.measure * wall.size


def _main_inlets(domain: Domain) -> list[str]:
    """Those that bring a good part of the fluid, the largest first."""
    fluxes = {
        name: entering_flux(domain, name)
        for name in domain.dirichlet.parts
        if isinstance(domain.conditions[name], Inflow | FarField)
    }
    least = max([0.0, *fluxes.values()]) / 4
    return sorted((name for name in fluxes if fluxes[name] > least), key=lambda name: -fluxes[name])


def _driving_speed(case: Case, domain: Domain, inlets: list[str]) -> float:
    """Of an inlet that has `flow.speed`, or else of the largest, or else of the fastest wall.

    The speed at which a force drives the flow is not known before it is solved.
    """
    if not inlets:
        return float(np.linalg.norm(domain.dirichlet.values, axis=1).max()) or case.flow.speed
    speeds = [_inlet_speed(case, domain, name) for name in inlets]
    return next((s for s in speeds if _alike(s, case.flow.speed, _SAME_SPEED)), speeds[0])


def _inlet_speed(case: Case, domain: Domain, inlet: str) -> float:
    """Any speed between an inlet's mean and its peak may be the one that is meant."""
    areas = np.linalg.norm(domain.dirichlet.parts[inlet].flux_weights, axis=1)
    speeds = np.linalg.norm(domain.dirichlet.asked[inlet], axis=1)
    speed = float(np.clip(case.flow.speed, areas @ speeds / areas.sum(), speeds.max()))
    # The nodes need not lie at a profile's peak.
    if np.ptp(speeds) > 0.1 * speed and _alike(speed, case.flow.speed, 1.03):
        return case.flow.speed
    return speed
