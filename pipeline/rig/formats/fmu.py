"""The C code as an FMI 2.0 co-simulation unit, with its source and a binary for this machine."""

import sys
import tempfile
import uuid
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from stillwake.core.files.storage import write_text
from stillwake.core.runtime.compiled_code import build_library
from stillwake.rig.formats.c_code import Code, c_files
from stillwake.rig.formats.devices import Description, device_title
from stillwake.rig.formats.rendering import rendered
from stillwake.store.exports import signed_archive

_BINARY = "darwin64/{}.dylib" if sys.platform == "darwin" else "linux64/{}.so"


class _Variable(NamedTuple):
    name: str
    causality: str
    start: float
    description: str
    variability: str = "continuous"


def fmu_files(code: Code) -> dict[str, bytes]:
    prefix, case = code.prefix, code.description
    sources = c_files(code)
    described = sources.pop(f"{prefix}.json")
    variables: list[_Variable] = []
    places = {}
    for name, group in _variables(code).items():
        places[name] = len(variables)
        variables += group
    content = code.content | {
        "guid": f"{{{uuid.uuid5(uuid.NAMESPACE_OID, code.identity)}}}",
        "version": version("stillwake"),
        "title": f"The feedback for {case['case']} at Re {case['reynolds']:g}",
        "variables": variables,
        "places": places,
    }
    sources[f"{prefix}_fmu.c"] = rendered("fmu/unit.c", content)
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory)
        for name, text in sources.items():
            write_text(folder / name, text)
        # Hidden, so that two units with one prefix do not take each other's functions.
        flags = ["-fvisibility=hidden"]
        binary = build_library(folder / f"{prefix}_fmu.c", flags, folder / "unit").read_bytes()
    members: dict[str, str | bytes] = {
        "modelDescription.xml": rendered("fmu/modelDescription.xml", content),
        f"documentation/{prefix}.json": described,
        **{f"sources/{name}": text for name, text in sources.items()},
        f"binaries/{_BINARY.format(prefix)}": binary,
    }
    return {f"{prefix}.fmu": signed_archive(members)}


def _variables(code: Code) -> dict[str, list[_Variable]]:
    """By group, in the order of their value references."""
    sensors, actuators = code.description["sensors"], code.description["actuators"]
    groups = {
        "y": [_Variable(y["name"], "input", y["base_reading"], _about(y)) for y in sensors],
        "u": [_Variable(u["name"], "output", 0.0, _about(u)) for u in actuators],
        "switch_on": [
            _Variable("switch_on", "parameter", 0.0, "The time of the first sample", "fixed")
        ],
    }
    if speeds := code.content["speeds"]:
        about = f"The present flow.speed, from {speeds[0]:g} to {speeds[1]:g}"
        groups["speed"] = [_Variable("speed", "input", code.description["speed"], about)]
    if not code.content["tares"]:
        tares = code.content["constants"]["TARE"].tolist()
        groups["tare"] = [
            _Variable(f"tare{number}", "parameter", tare, _about_tare(y), "tunable")
            for number, (y, tare) in enumerate(zip(sensors, tares, strict=True), 1)
        ]
    return groups


def _about_tare(sensor: Description) -> str:
    role = "The set-point of" if "set_point" in sensor else "It is subtracted from"
    return f"{role} {sensor['name']}"


def _about(device: Description) -> str:
    return f"{device_title(device)}, in the case's unit of {device['unit']}. {device['sign']}"
