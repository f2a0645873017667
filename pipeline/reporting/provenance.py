"""The settings of a run and the versions behind its report, as rows of text."""

import json
import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

_PACKAGES = (
    "stillwake fenics-dolfinx dolfinx-solver-real petsc4py slepc4py mpi4py gmsh numpy scipy "
    "matplotlib pillow jinja2"
)
_DEVICE_LETTERS = {"actuators": "u", "sensors": "y", "objectives": "z"}


def key_text(key: str) -> str:
    return "Re" if key == "reynolds" else key


def value_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, list):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, dict):
        return ", ".join(f"{key} = {value_text(entry)}" for key, entry in value.items())
    return json.dumps(value) if isinstance(value, bool) else str(value)


def settings_text(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key_text(key)} = {value_text(value)}" for key, value in settings.items())


def settings(case: Mapping[str, Any]) -> list[tuple[str, list[tuple[str, str]]]]:
    """The tables of case.toml. Devices go by the names that they have in the pictures."""
    general: list[tuple[str, str]] = []
    tables = [("case", general)]
    for name, entry in case.items():
        if name in _DEVICE_LETTERS and isinstance(entry, list):
            letter = _DEVICE_LETTERS[name]
            entry = {f"{letter}{number}": device for number, device in enumerate(entry, 1)}
        if isinstance(entry, dict):
            tables.append((name, [(key, value_text(value)) for key, value in entry.items()]))
        else:
            general.append((name, value_text(entry)))
    return [(name, rows) for name, rows in tables if rows]


def versions() -> list[tuple[str, str]]:
    rows = [("python", platform.python_version())]
    for package in _PACKAGES.split():
        with suppress(PackageNotFoundError):
            rows.append((package, version(package)))
    return rows
