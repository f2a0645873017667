"""The case's weights as the solvers take them, on signals in the case's own units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stillwake.case.changes import place_of
from stillwake.case.settings import Case
from stillwake.control.synthesis.lqg import DesignOptions
from stillwake.core.runtime.parallel import Array
from stillwake.flow.devices.actuators import Actuator
from stillwake.flow.devices.energy import KineticEnergy, rows_of
from stillwake.flow.devices.sensors import FieldSensor, Sensor

_SYMBOLS: dict[tuple[float, float], str] = {
    (1, 0): "U", (2, 0): "U²", (2, -1): "U²/D", (1, 1): "UD", (1, 1.5): "UD√D", (1, 2): "UD²",
    (1, 3): "UD³",
}  # fmt: skip


def is_cost_weight(key: str) -> bool:
    """Whether a dotted key names a weight of the LQR cost, or an entry of one."""
    return place_of(key)[:2] in map(place_of, ("control.input_weight", "control.output_weight"))


def design_options(case: Case) -> DesignOptions:
    """The output weights are those of the regulated system, in which an energy has many rows."""
    weights = device_weights(case)
    if np.ndim(weights["output_weight"]):
        weights["output_weight"] = np.repeat(weights["output_weight"], rows_of(case.weighed))
    keys = "method", "tolerance", "max_dimension", "order", "max_order", "order_rule"
    rest = case.control.chosen(*keys)
    return DesignOptions(**weights, **rest)


def device_weights(case: Case) -> dict[str, Any]:
    """Scaled weights apply to each signal over its size, which follows from U and D."""
    control = case.control
    if control.weights == "raw":
        return control.chosen("input_weight", "output_weight", "sensor_weight")
    inputs = units_of(case, case.actuators)
    strongest = max(case.disturbances, key=lambda each: each.noise_intensity or 1.0, default=None)
    noises = (
        units_of(case, case.sensors) / (units_of(case, [strongest]) if strongest else inputs)[0]
    )
    return {
        "input_weight": np.divide(control.input_weight, inputs**2),
        "output_weight": np.divide(control.output_weight, units_of(case, case.weighed) ** 2),
        "sensor_weight": np.multiply(control.sensor_weight, noises**2),
    }


def mixed_units(case: Case) -> list[str]:
    """A warning if the same flow in other units would get another design."""
    tables = ["actuators", "objectives"]
    if not case.objectives or case.control.reads_sensors:
        tables.append("sensors")
    names = [f"{table}.{n + 1}" for table in tables for n in range(len(getattr(case, table)))]
    devices: list[Actuator | Sensor] = [each for table in tables for each in getattr(case, table)]
    units, scaled = units_of(case, devices), case.control.weights == "scaled"
    if scaled:
        units = units[: len(case.actuators) if case.control.reads_sensors else 1]
    differing = np.flatnonzero(~np.isclose(units, units[0], rtol=0.01, atol=0))
    if not len(differing):
        return []
    pair = " and ".join(
        f"{names[index]} {_size(case, devices[index], units[index])}" for index in (0, differing[0])
    )
    if scaled:
        return [
            f"The estimator's noise mixes units: {pair}, and it assumes the same noise at both. "
            "The gain does not depend on the units, but the estimator does."
        ]
    return [
        f"The weights mix units: {pair}, so the same flow in other units gets another design. Set "
        'control.weights = "scaled" to weigh each signal over its size.'
    ]


def units_of(case: Case, devices: Sequence[Actuator | Sensor]) -> Array:
    scales = np.array([case.flow.speed, case.force_length])
    return np.array([np.prod(scales ** np.array(_powers(case, device))) for device in devices])


def _powers(case: Case, device: Actuator | Sensor) -> tuple[float, float]:
    """Around an axis, an integral over the fluid has one length more. An energy is a square."""
    speed, length = device.unit_powers
    more = isinstance(device, FieldSensor) + isinstance(device, KineticEnergy) / 2
    return speed, length + more * case.flow.axisymmetric


def _size(case: Case, device: Actuator | Sensor, unit: float) -> str:
    symbol = _SYMBOLS.get(_powers(case, device))
    return f"goes with {symbol} = {unit:.3g}" if symbol else "is a coefficient"
