"""What earlier releases got wrong in a flow and its devices."""

from collections.abc import Sequence

import numpy as np

from stillwake.case.meshed_flow import MeshedFlow
from stillwake.case.settings import Case
from stillwake.core.runtime.parallel import total
from stillwake.flow.boundaries.conditions import Inflow, Slip
from stillwake.flow.boundaries.profiles import joints
from stillwake.flow.devices.actuators import ForceActuator
from stillwake.flow.devices.instruments import Instruments, Readings
from stillwake.flow.devices.sensors import ForceSensor, Sensor
from stillwake.flow.domain import Domain
from stillwake.mesh.boundaries.naming import box_slack, in_box, inside_box
from stillwake.mesh.boundaries.sides import Side, joined
from stillwake.store.corrections import Correction
from stillwake.store.corrections.lifting import lag_corrections, outdated_by_lifting
from stillwake.store.corrections.stiffness import outdated_on_thin_cells

_ROUND_OFF = 1e-9
_HOLDING_FORCES = (
    "steady", "shedding", "shedding_checkpoint", "simulate", "checkpoint", "replay_checkpoint",
)  # fmt: skip
_WRONG_FORCES = "took forces along x and y, or with the traction of a neighbouring boundary"


def flow_corrections(flow: MeshedFlow) -> list[str]:
    """Words for the fingerprint of the base flow."""
    domain = flow.base
    found = {
        "free stream": any(
            isinstance(condition, Inflow) and condition.stream(domain.curves[name]) is not None
            for name, condition in domain.conditions.items()
        ),
        "shared nodes": domain.dirichlet.averaged,
        "pressure level": _felt_pressure_level(domain, domain.bodies),
        "inner walls": flow.has_inner_walls,
        "thin facets": _box_took_thin_facets(domain),
        "mirrored inflow": _inflow_had_another_peak(domain),
    }
    return [name for name, applies in found.items() if applies]


def device_corrections(case: Case, domain: Domain, instruments: Instruments) -> list[str]:
    """Words for the fingerprint of the linear system."""
    if not domain.space.coordinates.is_plain:
        return []
    words = []
    for number, actuator in enumerate(case.actuators, 1):
        # Jets in 3D have always had their exact flux.
        was_right = domain.space.dimension == 3 and not isinstance(actuator, ForceActuator)
        if (name := f"actuators.{number}") in instruments.unresolved and not was_right:
            words.append(name)
    for number, sensor in enumerate(case.sensors, 1):
        bodies = sensor.bodies(domain) if isinstance(sensor, ForceSensor) else []
        name = f"sensors.{number}"
        if name in instruments.unresolved or _felt_pressure_level(domain, bodies):
            words.append(name)
    words += force_corrections(domain, case.sensors, instruments)
    return words + lag_corrections(case, domain, instruments)


def force_corrections(
    domain: Domain, sensors: Sequence[Sensor], readings: Readings | None
) -> list[str]:
    """A word for a fingerprint, if a force among these sensors or objectives was misread."""
    if readings is None or not domain.space.coordinates.is_plain:
        return []
    misread = any(
        _force_differs(domain, sensor.bodies(domain), sensor.axis, readings, column)
        for column, sensor in enumerate(sensors)
        if isinstance(sensor, ForceSensor)
    )
    return ["forces"] if misread else []


def outdated_records(case: Case, flow: MeshedFlow, instruments: Instruments) -> list[Correction]:
    domain = flow.domain
    found = []
    if flow.has_inner_walls:
        cause = "let the flow pass through walls that have cells on both sides"
        found.append(Correction(["steady"], cause, since=1))
    elif _box_took_thin_facets(domain):
        cause = "let a box take thin facets that lie outside it"
        found.append(Correction(["steady"], cause, since=1))
    if _inflow_had_another_peak(domain):
        cause = "gave a parabolic inflow the wrong shape beside a slip boundary"
        found.append(Correction(["steady"], cause, since=2))
    records: list[str] = []
    if domain.bodies and any(
        _force_differs(domain, domain.bodies, axis, instruments.drag_and_lift, axis)
        for axis in range(domain.space.dimension)
    ):
        records += _HOLDING_FORCES
    if force_corrections(domain, case.sensors, instruments):
        records.append("linearize")
    if force_corrections(domain, case.objectives, instruments.objectives):
        records.append("gain")
    found.append(Correction(records, _WRONG_FORCES, since=1))
    found += outdated_by_lifting(case, domain, instruments)
    return found + outdated_on_thin_cells(flow, case.reynolds)


def _inflow_had_another_peak(domain: Domain) -> bool:
    """In 2D it came to rest at a plane of symmetry. In 3D it took any slip boundary for one."""
    dirichlet = domain.dirichlet
    if domain.space.dimension == 2:
        return any(map(dirichlet.is_mirrored, dirichlet.mirrored))
    return any(
        np.setdiff1d(np.intersect1d(joints(dirichlet.parts[name]), slip.nodes), mirrored).size
        for name, mirrored in dirichlet.mirrored.items()
        for slip in domain.sides_of(Slip)
    )


def _box_took_thin_facets(domain: Domain) -> bool:
    """When its slack was the same for all facets."""
    outline = domain.outline
    vertices = outline.coordinates[:, : outline.dimension]
    return any(
        (inside_box(vertices, box, box_slack(outline)).all(axis=1) != in_box(outline, box)).any()
        for condition in domain.conditions.values()
        if (box := condition.box)
    )


def _force_differs(
    domain: Domain, bodies: list[Side], axis: int, readings: Readings, column: int
) -> bool:
    """From the residual tested with a coordinate axis at all nodes of the bodies."""
    body = joined(bodies)
    released = domain.space.on_curve(body, np.eye(domain.space.dimension)[axis])
    changes = [
        np.abs(readings.force[:, column] / readings.force_scale - released).sum(),
        np.abs(readings.pressure[:, column] / readings.force_scale).sum() / body.measure,
    ]
    return bool(total(domain.comm, sum(changes)) > _ROUND_OFF)


def _felt_pressure_level(domain: Domain, bodies: list[Side]) -> bool:
    """Whether that residual held the constant that an enclosed flow leaves open."""
    if not (domain.enclosed and bodies):
        return False
    weights = domain.outline.flux_weights[np.isin(domain.outline.nodes, joined(bodies).nodes)]
    return bool(np.abs(weights.sum(axis=0)).max() > _ROUND_OFF * np.abs(weights).sum())
