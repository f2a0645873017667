"""What serves the folders that earlier releases wrote."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stillwake.case.changes import plain
from stillwake.core.settings import Added, Kind, Settings
from stillwake.store.fingerprints import hashed_type
from stillwake.store.folder import ROBUSTNESS, Record, RunFolder

# The `Added` keys that 162e6da had, by the class that declares them.
_ADDED_IN_SECOND_RELEASE = {
    "Case": {"objectives", "placement", "solver"},
    "FlowSettings": {"viscosity", "force_area"},
    "MeshSettings": {"scale"},
    "ControlSettings": {"weights", "capture", "gain_file"},
    "SimulationSettings": {"snapshots"},
    "Inflow": {"direction"},
    "MovingWall": {"axis"},
    "Actuator": {"lag"},
    "Rotation": {"axis"},
    "Opening": {"span"},
    "WallShear": {"direction"},
}


def spelled_out(value: Any) -> Any:
    """Settings as they enter the fingerprint of the place stage.

    162e6da hashed the whole case there, with its defaults. So only a key that came later is left
    out while it has its default.
    """
    if isinstance(value, Mapping):
        return {key: spelled_out(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [spelled_out(item) for item in value]
    if isinstance(value, Path) and re.fullmatch(r"dolfinx-[0-9a-f]{12}\.msh", value.name):
        return value.name  # as in the script that gave the mesh, which knew no path
    tree = plain(value)
    if isinstance(value, Kind):
        tree["type"] = hashed_type(value)
    if isinstance(value, Settings):
        families = (base.__name__ for base in type(value).__mro__)
        released = {key for name in families for key in _ADDED_IN_SECOND_RELEASE.get(name, ())}
        for key, item in value:
            declared = type(value).model_fields[key]
            tree[key] = spelled_out(item)
            if Added in declared.metadata and item == declared.default and key not in released:
                del tree[key]
    return tree


def may_come_to_rest(folder: RunFolder, dimension: int) -> bool:
    """Whether a steady bifurcation may be taken for one. The releases did so in 3D alone, and
    their checkpoints in 2D have the time step of a shedding wake.
    """
    checkpoints = folder.blocks("checkpoint")
    return dimension == 3 or all(block.get("steady_bifurcation") for block in checkpoints)


def blames_flow_for_failure(capture: Mapping[str, Any]) -> bool:
    """162e6da stored a diagnosis of the devices where not one gain could be computed."""
    return not capture["laws"]


def single_margin(folder: RunFolder, system_key: str, gain_key: str) -> dict[str, float]:
    """The releases kept the margin of one design's gain, in a record under both keys."""
    record = folder.load(ROBUSTNESS, system_key + gain_key)
    return {gain_key: record.figures["robust"]["margin"]} if record else {}


def seconds_spent(checkpoint: Record) -> float:
    """They are in its first block of figures. A curve of 0.2.0 has none, and an array instead."""
    blocks = list(checkpoint.figures.values()) or [checkpoint.arrays]
    return float(blocks[0].get("seconds", 0.0))


def finished_trial(folder: Path, name: str) -> dict[str, Any] | None:
    """The row of verification.csv that 0.2.0 kept for a trial, if it did."""
    try:
        return json.loads((folder / f"{name}.json").read_bytes())
    except (OSError, ValueError):
        return None
