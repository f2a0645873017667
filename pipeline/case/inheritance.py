"""A case on a built-in geometry takes from that case whatever it does not say itself."""

import tomllib
from importlib import resources
from typing import Any

from stillwake.case.changes import key_in, lookup
from stillwake.case.settings import BUILT_IN
from stillwake.core.runtime.errors import InputError
from stillwake.core.settings import spelling, suggestion


def built_in_text(name: str) -> str:
    if spelling(name) not in BUILT_IN:
        raise InputError(f"No case '{name}' is built in. {suggestion(name, BUILT_IN)}")
    file = resources.files("stillwake.case") / "built_in" / f"{spelling(name)}.toml"
    return file.read_text(encoding="utf-8")


def on_built_in(tree: dict[str, Any], final: dict[str, Any]) -> dict[str, Any]:
    """`final` is the tree after the changes that will follow, which may pick another geometry."""
    named = [spelling(lookup(version, ["mesh", "geometry"])) for version in (final, tree)]
    if (geometry := next((name for name in named if name in BUILT_IN), None)) is None:
        return tree
    defaults = tomllib.loads(built_in_text(geometry))
    if _is_given(tree, "flow", "viscosity") or _is_given(tree, "temperature", "rayleigh"):
        defaults.pop("reynolds", None)
    if (scale := _number(final, "mesh", "scale")) != 1:
        _rescale(defaults, scale, _number(final, "flow", "speed"))
    merged = dict(tree)
    for name, default in defaults.items():
        key = key_in(tree, name) or name
        own = merged.setdefault(key, default)
        if isinstance(own, dict) and isinstance(default, dict):
            if name == "boundaries" and not all(key_in(default, part) for part in own):
                continue
            merged[key] = {k: v for k, v in default.items() if key_in(own, k) is None} | own
    return merged


def _is_given(tree: dict[str, Any], *place: str) -> bool:
    return spelling(lookup(tree, place)) not in (None, "auto", "none")


def _number(tree: dict[str, Any], *place: str) -> float:
    """1 for a value that is missing, or that validation will refuse."""
    try:
        value = float(lookup(tree, place))
    except (TypeError, ValueError):
        return 1.0
    return value if 0 < value < float("inf") else 1.0


def _rescale(defaults: dict[str, Any], length: float, speed: float) -> None:
    """Put the built-in case's own lengths, speeds and times into the units of a scaled mesh."""
    factors = {
        "length": length,
        "force_length": length,
        "force_area": length**2,
        "radius": length,
        "speed": speed,
        # The one case with a temperature has heaters, whose inputs have no unit.
        "limit": 1.0 if "temperature" in defaults else speed,
        "ramp": length / speed,
        "sample_time": length / speed,
        # The one case that has these two drives a body force, and reads a wall's shear.
        "intensity": speed**3 / length,
        "noise": speed**2,
    }
    tables = ("actuators", "sensors", "disturbances")
    devices = [device for table in tables for device in defaults.get(table, ())]
    for table in (
        defaults["flow"],
        defaults.get("control", {}),
        *defaults["boundaries"].values(),
        *devices,
    ):
        for key in table.keys() & factors.keys():
            if not isinstance(table[key], str):
                table[key] *= factors[key]
    for device in devices:
        if "at" in device:
            device["at"] = [length * x for x in device["at"]]
