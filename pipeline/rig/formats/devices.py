"""Describes a run's sensors and actuators, so that a rig or another solver can have the same."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from stillwake.core.blocks import concatenated
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.core.settings import Kind
from stillwake.flow.coordinates import CoordinateSystem
from stillwake.flow.devices import actuators, ring_slot, sensors, thermal
from stillwake.flow.domain import Domain
from stillwake.flow.space import TaylorHood
from stillwake.flow.stepping.outputs import Outputs
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.set_points import set_points_of

type Description = dict[str, Any]
"""As JSON holds it. docs/export.md has the keys."""

# Of a profile's peak. What is smaller does not count towards its place, nor enter its table.
_FAINT = 1e-4
_BLOWS = "A positive input blows into the fluid, along the wall's normal."
_AT_OR_OVER = "at the point `at`, or its mean over the fluid within `radius` of it, or in `box`."
_WHOLE_BODY = "The force on `boundary`, or else on all bodies, times force_scale."
_TOWARDS = "Positive along {}."
# The profile and the sign of each kind. A user's class has those of the class that it extends.
_MEANINGS: dict[type, tuple[str, str]] = {
    actuators.Slot: ("A parabola across the slot, whose peak is the input.", _BLOWS),
    actuators.Patch: ("A parabola across the patch each way, whose peak is the input.", _BLOWS),
    ring_slot.Ring: (
        "A parabola across the ring, whose peak is the input, times cos(wavenumber theta - phase). "
        "theta is the angle about `axis`, and the phase is in degrees.",
        "A positive input blows into the fluid where that cosine is positive, along the normal.",
    ),
    actuators.SlotPair: (
        "A parabola across each slot. The input is the peak of `blowing`, and `suction` is scaled "
        "so that there is no net flux.",
        "A positive input blows at `blowing` and sucks at `suction`, along the wall's normal.",
    ),
    actuators.Rotation: (
        "The wall slides along itself. The input is its speed; in 3D, its top speed.",
        "A positive input turns the body anticlockwise about z, or about `axis`.",
    ),
    actuators.BodyForce: (
        "The force per mass is the input times `direction` exp(-r^2 / (2 radius^2)), at the "
        "distance r from `at`.",
        "A positive input pushes along `direction`.",
    ),
    thermal.Heater: (
        "On a `boundary` the input is added to the temperature: all over it, or at the peak of a "
        "hat that falls to zero at `radius` from `at`. In the fluid the temperature gets the "
        "source input (speed / length) exp(-r^2 / (2 radius^2)), at the distance r from `at`.",
        "A positive input heats.",
    ),
    actuators.WallActuator: (
        "The wall's velocity is the input times the values under `walls` in the JSON file.",
        "A positive input moves the fluid along those values.",
    ),
    actuators.ForceActuator: (
        "The force per mass is the input times the values under `table` in the JSON file.",
        "A positive input pushes along those values.",
    ),
    sensors.VelocityX: (f"The velocity along x {_AT_OR_OVER}", _TOWARDS.format("x")),
    sensors.VelocityY: (f"The velocity along y {_AT_OR_OVER}", _TOWARDS.format("y")),
    sensors.VelocityZ: (f"The velocity along z {_AT_OR_OVER}", _TOWARDS.format("z")),
    sensors.Pressure: (
        "The pressure over the density, at the point `at`. Its level is zero at a free outflow; in "
        "an enclosed flow, the mean over the fluid is subtracted.",
        "Positive above that level.",
    ),
    sensors.WallShear: (
        "The viscosity times d(v.t)/dn at the point `at`, where n points into the fluid.",
        "Positive for a flow along t. In 2D that is n turned clockwise; in 3D, the part along the "
        "wall of `direction`, or else of x.",
    ),
    sensors.VelocityWave: (
        "Twice the mean over the fluid of the velocity along `direction` times "
        "cos(wavenumber.x - phase), with the phase in degrees.",
        "Positive for a wave in that phase.",
    ),
    sensors.Drag: (_WHOLE_BODY, _TOWARDS.format("the first of the wind_axes")),
    sensors.Lift: (_WHOLE_BODY, _TOWARDS.format("the second of the wind_axes")),
    sensors.SideForce: (_WHOLE_BODY, _TOWARDS.format("the third of the wind_axes")),
    thermal.Thermometer: (f"The temperature {_AT_OR_OVER}", "Positive when warmer."),
    thermal.HeatFlux: (
        "The Nusselt number -length dT/dn, where n points into the fluid: at the point `at`, or "
        "else its mean over `boundary`.",
        "Positive when heat enters the fluid.",
    ),
    sensors.FieldSensor: (
        "The integral over the fluid of the velocity times the weights under `table` in the JSON "
        "file.",
        "Positive for a flow along those weights.",
    ),
    Kind: ("As its class defines it.", "As its class defines it."),
}


def describe(run: FlowRun, subtracted: str) -> Description:
    """On every rank. `subtracted` says what the code takes off each reading."""
    case, domain, placed = run.case, run.flow.domain, run.instruments
    base = Outputs(run.product(LINEARIZE)).steady_y
    weights = np.abs(placed.velocity) + np.abs(placed.shear) + np.abs(placed.force)
    reading = [
        _device(domain, f"y{index + 1}", sensor, weights[:, index])
        | {"raw": True, "subtracted": subtracted, "base_reading": float(base[index])}
        for index, sensor in enumerate(case.sensors)
    ]
    if (set_points := set_points_of(run)) is not None:
        for number, value in set_points.tolist():
            reading[int(number) - 1] |= {"subtracted": "the set-point", "set_point": value}
    acting = [
        _device(domain, f"u{index + 1}", actuator, (placed.wall + placed.body_force)[:, index])
        | {"lag": float(placed.lags[index]), "walls": list(_walls(domain, placed.wall[:, index]))}
        for index, actuator in enumerate(case.actuators)
    ]
    return {
        "case": case.name,
        "dimension": domain.space.dimension,
        **_coordinates(domain.space.coordinates),
        "reynolds": case.reynolds,
        "length": case.flow.length,
        "speed": case.flow.speed,
        "viscosity": case.viscosity,
        "enclosed": domain.enclosed,
        "force_scale": placed.force_scale,
        "wind_axes": domain.wind_axes.tolist(),
        "sensors": reading,
        "actuators": acting,
    }


def description_lines(description: Description, prefix: str) -> list[str]:
    """For the header."""
    scales = ("reynolds", "length", "speed", "viscosity", "force_scale", "wind_axes")
    lines = _wrapped(
        f"The case {_written(description['case'])} is {description['dimension']}D, with "
        f"{_pairs({key: description[key] for key in scales})}. All numbers are in its units, and "
        f"{prefix}.json has them in full.",
        indent="",
    )
    for text in _meaning_in_3d(description):
        lines += ["", *_wrapped(text, indent="")]
    for array, group in (("y", "sensors"), ("u", "actuators")):
        for index, device in enumerate(description[group]):
            lines += ["", f"{array}[{index}]: {device_title(device)}"]
            for key, text in _facts(device).items():
                lines += _wrapped(f"  {key + ':':<9}{text}", indent=11 * " ")
    return lines


def device_title(device: Description) -> str:
    return device["kind"] + (f" {_written(device['label'])}" if device["label"] else "")


def _coordinates(system: CoordinateSystem) -> Description:
    """The entries of a 2D mesh that stands for a 3D flow."""
    axis = {"origin": system.origin.tolist(), "radial": system.radial.tolist()}
    entries = {"axis": system.axisymmetric and axis, "wavenumber": system.wavenumber}
    return {key: value for key, value in entries.items() if value}


def _meaning_in_3d(description: Description) -> Iterator[str]:
    if axis := description.get("axis"):
        yield (
            f"The plane is the section theta = 0 of a body of revolution, whose axis has "
            f"{_pairs(axis)}. Each device is a ring about it, and each integral, mean, flux and "
            "force is that over the whole turn."
        )
    if wavenumber := description.get("wavenumber"):
        phase = f"{wavenumber:g} {'theta' if axis else 'z'}"
        yield (
            f"Each actuator acts as cos({phase}), and each sensor reads the amplitude of that "
            f"wave. A third velocity, which lies along {'theta' if axis else 'z'}, goes as "
            f"sin({phase}). The wave that is a quarter of a wavelength further on needs a second "
            "state of this code, with all devices moved by that much."
        )


def _facts(device: Description) -> dict[str, str]:
    facts = {"keys": _pairs(device["keys"]) or "none", "place": _pairs(device["place"])}
    facts |= {key: device[key] for key in ("profile", "sign", "unit")}
    if "raw" in device:
        facts["reading"] = (
            f"Raw; the code subtracts {device['subtracted']}. The base flow reads "
            f"{_written(device['base_reading'])}."
        )
    if "set_point" in device:
        facts["held"] = f"At {_written(device['set_point'])}. Its tare is that set-point."
    if fluxes := [wall for wall in device.get("walls", ()) if "flux_in" in wall]:
        facts["flux"] = "; ".join(
            _pairs({key: wall[key] for key in ("boundary", "flux_in", "flux_out")})
            for wall in fluxes
        )
    if device.get("lag"):
        facts["lag"] = (
            f"The design counts on the time constant {device['lag']:g}. The code adds none."
        )
    return facts


def _wrapped(text: str, indent: str) -> list[str]:
    return textwrap.wrap(text, 97, subsequent_indent=indent, break_on_hyphens=False)


def _pairs(values: Description) -> str:
    return ", ".join(f"{key} = {_written(value)}" for key, value in values.items())


def _written(value: object) -> str:
    if isinstance(value, dict):
        return f"{{{_pairs(value)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    return (
        f"{value + 0.0:.6g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
    )


def _device(
    domain: Domain, name: str, device: sensors.Sensor | actuators.Actuator, field: Array
) -> Description:
    """`field` is this rank's part of its loads or weights."""
    family = next(kind for kind in type(device).__mro__ if kind in _MEANINGS)
    keys = device.model_dump(mode="json", exclude_none=True, exclude={"label"})
    found = {
        "name": name,
        "kind": device.type,
        "label": device.label,
        "keys": keys,
        "place": _place(domain, device, field),
        "profile": _MEANINGS[family][0],
        "sign": _MEANINGS[family][1],
        "unit": _unit(device, domain.space.dimension + domain.space.coordinates.axisymmetric),
    }
    if family is actuators.ForceActuator and isinstance(device, actuators.ForceActuator):
        found["table"] = _table(domain.space, device.force(domain.space.points))
    if family is sensors.FieldSensor and isinstance(device, sensors.FieldSensor):
        found["table"] = _table(domain.space, device.weight(domain.space.points))
    return found


def _unit(device: sensors.Sensor | actuators.Actuator, dimension: int) -> str:
    if isinstance(device, thermal.Heater | thermal.Thermometer):
        return "temperature"
    powers = (1, dimension) if isinstance(device, sensors.FieldSensor) else device.unit_powers
    factors = zip(("speed", "length"), powers, strict=True)
    return " ".join(name + f"^{power}" * (power != 1) for name, power in factors if power) or "1"


def _place(domain: Domain, device: Kind, field: Array) -> Description:
    """The point that is read, or else the centre of the field and the box around it."""
    at = getattr(device, "at", None)
    if isinstance(device, sensors.WallShear | thermal.HeatFlux) and at:
        return {"point": domain.outline.foot(np.array(at)).point.tolist()}
    is_local = isinstance(device, sensors.LocalSensor) and not device.radius
    if at and (is_local or isinstance(device, sensors.Pressure)):
        return {"point": domain.locate(np.array(at))[0].tolist()}
    _, points, values = _nodes(domain.space, domain.space.by_node(field), _FAINT)
    if not len(points):
        return {}
    centre = np.average(points, axis=0, weights=np.linalg.norm(values, axis=1))
    return {"centre": centre.tolist(), "box": [points.min(0).tolist(), points.max(0).tolist()]}


def _table(space: TaylorHood, values: Array) -> Description:
    shape = len(space.points), space.components_in("its field", np.asarray(values))
    _, points, values = _nodes(space, np.broadcast_to(values, shape), _FAINT)
    return {"points": points.tolist(), "values": values.tolist()}


def _nodes(space: TaylorHood, values: Array, faint: float) -> tuple[Indices, Array, Array]:
    """The nodes whose values are above that share of the peak, with their points and values."""
    sizes = np.linalg.norm(values, axis=1)
    kept = sizes > faint * max(space.comm.allgather(sizes.max(initial=0.0)))
    ids, points, rows = (
        concatenated(space.comm, each[kept]) for each in (space.nodes.ids, space.points, values)
    )
    order = np.argsort(ids)
    return ids[order].astype(int), points[order], rows[order]


def _walls(domain: Domain, field: Array) -> Iterator[Description]:
    """For each boundary that it acts on, the facets on which it does, and their nodes' values."""
    space = domain.space
    ids, _, rows = _nodes(space, space.by_node(field), 0.0)
    for name, side in sorted(domain.curves.items()):
        # A vertex alone may be the end of a neighbouring boundary.
        if not np.isin(side.middles, ids).any():
            continue
        part = side[np.isin(side.facets, ids).any(axis=1)]
        values = np.zeros((len(part.nodes), rows.shape[1]))
        values[np.isin(part.nodes, ids)] = rows[np.isin(ids, part.nodes)]
        velocity, temperature = np.hsplit(values, [space.layout.velocities])
        wall = {
            "boundary": name,
            "points": part.points.tolist(),
            "facets": np.searchsorted(part.nodes, part.facets).tolist(),
            "normals": part.normals.tolist(),
        }
        if temperature.any():
            wall["temperature"] = temperature[:, 0].tolist()
        if velocity.any():
            fluxes = np.sum(part.flux_weights * velocity[:, : space.dimension], axis=1)
            fluxes[np.abs(fluxes) < 1e-14 * part.measure * np.abs(velocity).max()] = 0.0
            if domain.wavenumber:
                # Each node blows in one half of a wave, and sucks as much in the other.
                share = (2 if space.coordinates.axisymmetric else 1) / np.pi
                fluxes = share * np.append(fluxes, -fluxes)
            wall["velocity"] = velocity.tolist()
            wall["flux_in"] = float(fluxes.clip(min=0).sum())
            wall["flux_out"] = float((-fluxes).clip(min=0).sum())
        yield wall
