"""What each boundary of a case came to be on the mesh, and what about it is doubtful."""

from collections.abc import Iterator

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.flow.boundaries.conditions import (
    Axis,
    FarField,
    Inflow,
    MovingWall,
    Outflow,
    Periodic,
)
from stillwake.flow.domain import Domain
from stillwake.flow.remarks import Remark, fact, note, warning, written
from stillwake.mesh.boundaries.naming import extent
from stillwake.mesh.boundaries.sides import Side, unit
from stillwake.mesh.raw import AXIS

# In degrees: a straight inlet from a single-precision file turns less.
_STRAIGHT = 1.0
# The share of a flux that the mesh may lose, or that a wall may let through.
_FLUX_TOLERANCE = 0.1


def boundary_remarks(domain: Domain) -> list[Remark]:
    fluxes = _fluxes(domain)
    bodies = [loop for loop in domain.outline.pieces() if loop.encloses_body]
    remarks = []
    for name in domain.curves:
        doubts = [*_on_velocity(domain, name), *_on_place(domain, name, bodies)]
        found = [fact(_described(domain, name, fluxes.get(name))), *map(warning, doubts)]
        remarks += [remark.about(f"boundaries.{name}") for remark in found]
    if domain.space.dimension == 2 and not domain.space.coordinates.axisymmetric:
        axes = [name for name in domain.curves if name.strip().casefold() == "axis"]
        remarks += [note(f"by its name, {name} {AXIS}") for name in axes]
    if len(domain.mean_flow):
        directions = " and ".join(written(each + 0.0) for each in domain.mean_flow.directions)
        remarks.append(
            note(
                f"No wall or drag resists a uniform flow, so the mean velocity along {directions} "
                "is held at zero. A mean pressure gradient takes up any net force."
            )
        )
    return remarks + [warning(doubt) for doubt in _on_whole(domain, bodies)]


def entering_flux(domain: Domain, name: str) -> float:
    """Through the edges of a boundary that prescribe the velocity."""
    part = domain.dirichlet.parts[name]
    return part.flux(domain.dirichlet.on(part))


def _fluxes(domain: Domain) -> dict[str, float]:
    """Into the fluid. Several exits share theirs in a way that only the solution tells."""
    fluxes = {name: entering_flux(domain, name) for name in domain.dirichlet.parts}
    if len(domain.exits) == 1:
        fluxes.setdefault(next(iter(domain.exits)), -sum(fluxes.values()))
    fluxes |= {name: 0.0 for name in domain.curves if name not in (*fluxes, *domain.exits)}
    noise = 1e-9 * np.abs(domain.dirichlet.values).max() * domain.outline.measure
    return {name: flux if abs(flux) > noise else 0.0 for name, flux in fluxes.items()}


def _described(domain: Domain, name: str, flux: float | None) -> str:
    condition = domain.conditions[name]
    curve = domain.curves[name]
    words = [getattr(condition, "type", type(condition).__name__), curve.counted]
    if (parts := len(curve.pieces())) > 1:
        words[-1] += f" in {parts} parts"
    if isinstance(condition, Periodic):
        names, translation, _ = next(p for p in domain.periodicity.pairs if name in p.names)
        partner, sign = (names[1], 1) if name == names[0] else (names[0], -1)
        return ", ".join([*words, f"joined to {partner} at {written(sign * translation + 0.0)}"])
    coordinates = domain.space.coordinates
    if isinstance(condition, Axis):
        origin = written(coordinates.origin, curve.size)
        return ", ".join([*words, f"along {written(coordinates.axial)} through {origin}"])
    words += [
        f"{'area' if coordinates.axisymmetric else curve.measure_word} {curve.measure:.4g}",
        "flux free" if flux is None else f"flux {flux:.4g}",
    ]
    if (asked := domain.dirichlet.asked.get(name)) is not None:
        if isinstance(condition, FarField):
            words[-1] += (
                f" in through {len(domain.dirichlet.parts[name])} of the {curve.facet_word}s"
            )
        if asked.any():
            words.append(f"peak velocity {written(asked[np.linalg.norm(asked, axis=1).argmax()])}")
    data = domain.dirichlet
    if data.is_mirrored(name) and not np.isin(data.mirrored[name], data.axis_nodes).any():
        words.append("continued by its mirror image at the slip boundary")
    return ", ".join(words)


def _on_velocity(domain: Domain, name: str) -> Iterator[str]:
    condition = domain.conditions[name]
    curve = domain.curves[name]
    if (asked := domain.dirichlet.asked.get(name)) is None:
        if isinstance(condition, FarField):
            yield (
                "its velocity enters nowhere, so it is an outflow. For a side that moves with the "
                'stream, use type = "inflow" with that velocity.'
            )
        return
    if isinstance(condition, MovingWall):
        through = np.abs(np.sum(curve.flux_weights * asked, axis=1)).sum()
        whole = np.linalg.norm(curve.flux_weights, axis=1) @ np.linalg.norm(asked, axis=1)
        if through > _FLUX_TOLERANCE * whole:
            yield (
                "its motion is not along the wall, and the mesh stays in place, so fluid passes "
                "through it. Give a straight wall a velocity along it, and each circle an entry "
                "with a rotation."
            )
    if not isinstance(condition, Inflow):
        return
    if (axis := condition.stream(curve)) is not None:
        yield (
            f"the inlet is curved, and was taken as a uniform stream along {written(axis)}. Give "
            'velocity = [x, y] to say so, or direction = "normal" for a flow along its normal.'
        )
    elif not condition.has_direction and (turn := _turn(curve)) > _STRAIGHT:
        yield (
            f"the inlet's normal turns by {turn:.0f}°, and the inflow follows it. Give velocity = "
            '[x, y] for a parallel stream, or direction = "normal" if this is meant.'
        )
    wanted = curve.flux(asked)
    carried = entering_flux(domain, name)
    if abs(carried - wanted) > _FLUX_TOLERANCE * max(abs(wanted), 0.1 * _gross(curve, asked)):
        yield (
            f"it carries a flux of {carried:.3g} and not {wanted:.3g}, since its neighbours hold "
            f"its end nodes and it has only {curve.counted}. Refine the mesh there."
        )


def _gross(curve: Side, velocity: Array) -> float:
    return curve.measure * float(np.abs(velocity).max())


def _turn(curve: Side) -> float:
    return max(piece.turn for piece in curve.pieces())


def _on_place(domain: Domain, name: str, bodies: list[Side]) -> Iterator[str]:
    condition = domain.conditions[name]
    curve = domain.curves[name]
    is_open = isinstance(condition, Inflow | Outflow | FarField)
    on_bodies = curve.within(bodies)
    is_plain_wall = name in domain.walls and not (is_open or condition.forces)
    if on_bodies.any() and not on_bodies.all() and not is_plain_wall:
        effect = "count in drag and lift" if condition.forces else "get its condition"
        yield (
            f"it lies on the outer boundary and on a body, within {extent(curve[on_bodies])}, so "
            f"both {effect}. Give the body an entry of its own."
        )
    if condition.forces and is_open:
        yield (
            "forces = true adds the stress on an open boundary to drag and lift, which is no "
            "force on a body. Set it on the body's wall."
        )


def _on_whole(domain: Domain, bodies: list[Side]) -> Iterator[str]:
    for body in bodies:
        inside = body.within(domain.bodies)
        if inside.any() and not inside.all():
            left = body[~inside]
            names = [n for n, curve in domain.curves.items() if left.within([curve]).any()]
            yield (
                f"Drag and lift leave out {left.counted} of the body within {extent(body)}. "
                f"Set forces = true on {' and '.join(sorted(names))} too."
            )
    fluxes = {name: entering_flux(domain, name) for name in sorted(domain.dirichlet.parts)}
    gross = sum(_gross(part, domain.dirichlet.on(part)) for part in domain.dirichlet.parts.values())
    if domain.exits and sum(fluxes.values()) < -1e-3 * gross:
        most = min(fluxes, key=lambda name: fluxes[name])
        yield (
            f"The prescribed velocities take fluid out, most of it at {most}, so it enters "
            f"through the outflow {' and '.join(sorted(domain.exits))}. Check their signs."
        )
    facing = [
        (name, unit(piece.flux_weights.sum(axis=0)))
        for name, condition in sorted(domain.conditions.items())
        if isinstance(condition, Inflow) and not condition.has_direction
        for piece in domain.curves[name].pieces()
        if piece.turn <= _STRAIGHT
    ]
    if any(normal @ facing[0][1] < 0.99 for _, normal in facing):
        yield (
            f"The inflows of {' and '.join(dict(facing))} each follow their own normal, so they "
            "point in different directions. Give velocity = [x, y] for one stream, or direction = "
            '"normal" if this is meant.'
        )
