"""What a picture of a flow is coloured by: its vorticity, and any temperature."""

from typing import NamedTuple

import numpy as np

from stillwake.reporting.sources import Sources

# A field this much weaker than the other, each in the case's units, is round-off.
_NEGLIGIBLE = 1e-5


class Quantity(NamedTuple):
    """`values` are at the nodes of the mesh that flat pictures are drawn on."""

    name: str
    values: np.ndarray


def vorticity_unit(sources: Sources) -> float:
    return (sources.setting("flow", "speed") or 1.0) / (sources.setting("flow", "length") or 1.0)


def quantities(sources: Sources, stage: str, prefix: str = "") -> list[Quantity]:
    """Of a stored field: the temperature first. One that is only round-off is left out."""
    vorticity = Quantity("vorticity", sources.field(stage, f"{prefix}vorticity"))
    if not sources.has_temperature:
        return [vorticity]
    temperature = Quantity("temperature", sources.field(stage, f"{prefix}temperature"))
    motion = np.abs(sources.array(stage, f"{prefix}vorticity")).max() / vorticity_unit(sources)
    contrast = np.ptp(sources.array(stage, f"{prefix}temperature"))
    sizes = ((temperature, contrast), (vorticity, motion))
    return [each for each, size in sizes if size >= _NEGLIGIBLE * max(contrast, motion)]


def moves(sources: Sources, stage: str, prefix: str) -> bool:
    return any(each.name == "vorticity" for each in quantities(sources, stage, prefix))


def is_at_rest(sources: Sources) -> bool:
    """Whether the base flow only conducts heat."""
    return sources.has_temperature and not moves(sources, "steady", "velocity_")
