"""Finds the sensors that `control.set_points` names."""

from collections.abc import Mapping, Sequence

from stillwake.core.settings import BadKeyError, spelling
from stillwake.flow.devices.sensors import Sensor


def numbered_set_points(
    set_points: Mapping[str, float], sensors: Sequence[Sensor]
) -> list[tuple[int, float]]:
    """Each sensor's number, from 1, with its value. A name is one such as y2, or a type."""
    found: dict[int, float] = {}
    for name, value in set_points.items():
        key = f"control.set_points.{name}"
        numbers = [
            number
            for number, sensor in enumerate(sensors, 1)
            if spelling(name) in (f"y{number}", spelling(sensor.type))
        ]
        if not numbers:
            known = ", ".join(f"y{n} ({sensor.type})" for n, sensor in enumerate(sensors, 1))
            raise BadKeyError(
                key,
                f"no sensor has that name or type; the case has {known or 'none'}. Only what is "
                "measured can be held, so list it under [[sensors]].",
            )
        if len(numbers) > 1:
            raise BadKeyError(
                key, f"{len(numbers)} sensors have that type. Name one, such as y{numbers[0]}."
            )
        if numbers[0] in found:
            raise BadKeyError(key, f"y{numbers[0]} has a set-point already. Keep one.")
        found[numbers[0]] = value
    return sorted(found.items())
