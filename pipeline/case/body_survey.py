"""The bodies in a mesh, and whether a case's length and speed are those of its flow."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import pdist

from stillwake.case.boundary_survey import entering_flux
from stillwake.case.settings import Case
from stillwake.core.runtime.parallel import Array
from stillwake.flow.boundaries.conditions import FarField, Inflow
from stillwake.flow.domain import Domain
from stillwake.flow.remarks import Remark, fact, warning, written
from stillwake.mesh.boundaries.sides import Side, joined, unit

# Ratios within which two lengths, or two speeds, count as the same.
_SAME_LENGTH, _SAME_SPEED = 1.25, 1.1
_FAR_OFF = 5.0
# Without a body to go by, a length is doubted only outside these shares of the mesh's extent.
_PLAUSIBLE = (1e-3, 2.0)


def force_measure(case: Case, dimension: int) -> float:
    """The length, or in 3D the area, in the force coefficients."""
    return case.flow.force_area or case.force_length ** (dimension - 1)


def body_remarks(case: Case, domain: Domain) -> list[Remark]:
    """The warnings are about scales that are not the flow's own."""
    inlets = _main_inlets(domain)
    speed, along = _driving_stream(case, domain, inlets)
    bodies = _bodies(domain)
    heights = [min(_span(body, way) for way in null_space(along[None]).T) for body in bodies]
    remarks = [
        fact(
            f"body at {written(_centre(body), 1e4 * height)}: {_span(body, along):.4g} long, "
            f"{height:.4g} across, own Re {speed * height / case.viscosity:.4g} at the speed "
            f"{speed:.4g}"
        )
        for body, height in zip(bodies, heights, strict=True)
    ]
    if not _alike(speed, case.flow.speed, _SAME_SPEED):
        remarks.append(
            warning(
                f"flow.speed is {case.flow.speed:g}, but the flow is driven at {speed:.4g}, so its "
                f"own Re is {speed * case.flow.length / case.viscosity:.4g}, not "
                f"{case.reynolds:g}, and the coefficients are scaled by another speed. If that is "
                f"not meant, set flow.speed = {speed:.4g}."
            )
        )
    if domain.space.dimension == 3 and domain.bodies:
        remarks.append(fact(f"drag and lift are 2F/(U²A) with A = {force_measure(case, 3):.4g}"))
    doubts = _on_length(case, domain, bodies if inlets else [], heights, speed)
    return remarks + [warning(doubt) for doubt in doubts]


def _on_length(
    case: Case, domain: Domain, bodies: list[Side], heights: list[float], speed: float
) -> Iterator[str]:
    length, spans = case.flow.length, np.ptp(domain.outline.points, axis=0)
    units = "or mesh.scale if the mesh is in other units"
    if not bodies:
        if not _PLAUSIBLE[0] * spans.min() <= length <= _PLAUSIBLE[1] * spans.max():
            yield (
                f"flow.length is {length:g}, but the mesh measures {written(spans)}, so the Re "
                f"across it is {speed * spans.min() / case.viscosity:.4g}, not {case.reynolds:g}. "
                f"Set flow.length, {units}."
            )
        return
    sizes = [*heights, *(_diameter(body) for body in bodies)]
    widths = [spans.min(), *(part.size for part in domain.held.parts.values())]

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


def _alike(first: float, second: float, ratio: float) -> bool:
    return first <= ratio * second and second <= ratio * first


def _rim(body: Side) -> Array:
    """No node need lie at an extreme, so each edge gives more points."""
    return np.vstack(list(body.samples(17)))


def _span(body: Side, direction: Array) -> float:
    return float(np.ptp(_rim(body) @ direction))


def _centre(body: Side) -> Array:
    rim = _rim(body)
    return (rim.min(axis=0) + rim.max(axis=0)) / 2


def _diameter(body: Side) -> float:
    return float(pdist(body.points[:: len(body.points) // 500 + 1]).max())


def _bodies(domain: Domain) -> list[Side]:
    """The holes in the fluid, and the bumps on its outer wall whose forces are asked for."""
    bodies = [loop for loop in domain.outline.pieces() if loop.encloses_body]
    holes = [node for body in bodies for node in body.nodes]
    for piece in joined(domain.bodies).pieces() if domain.bodies else ():
        bulges = piece.flux(piece.points - piece.points[piece.nodes == piece.facets[0, 0]]) > 0
        if bulges and piece.turn > 60 and not np.isin(piece.nodes, holes).any():
            bodies.append(piece)
    return sorted(bodies, key=lambda body: tuple(_centre(body)))


def _main_inlets(domain: Domain) -> list[str]:
    """Those that bring a good part of the fluid, the largest first."""
    fluxes = {
        name: entering_flux(domain, name)
        for name in domain.held.parts
        if isinstance(domain.conditions[name], Inflow | FarField)
    }
    least = max([0.0, *fluxes.values()]) / 4
    return sorted((name for name in fluxes if fluxes[name] > least), key=lambda name: -fluxes[name])


def _driving_stream(case: Case, domain: Domain, inlets: list[str]) -> tuple[float, Array]:
    """Its speed and direction: of an inlet that has `flow.speed`, or else of the largest."""
    if not inlets:
        return float(np.linalg.norm(domain.held.values, axis=1).max()), np.eye(
            domain.space.dimension
        )[0]
    streams = [_stream(case, domain, name) for name in inlets]
    return next((s for s in streams if _alike(s[0], case.flow.speed, _SAME_SPEED)), streams[0])


def _stream(case: Case, domain: Domain, inlet: str) -> tuple[float, Array]:
    """Any speed between an inlet's mean and its peak may be the one that is meant."""
    velocity = domain.held.asked[inlet]
    weights = np.linalg.norm(domain.held.parts[inlet].flux_weights, axis=1)
    speeds, mean = np.linalg.norm(velocity, axis=1), weights @ velocity
    speed = float(np.clip(case.flow.speed, weights @ speeds / weights.sum(), speeds.max()))
    # The nodes need not lie at a profile's peak.
    if np.ptp(speeds) > 0.1 * speed and _alike(speed, case.flow.speed, 1.03):
        speed = case.flow.speed
    is_directed = np.linalg.norm(mean) > 0.1 * (weights @ speeds)
    return speed, unit(mean) if is_directed else np.eye(domain.space.dimension)[0]
