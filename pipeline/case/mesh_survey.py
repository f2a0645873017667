"""What a run keeps and says of how well its mesh resolves the flow."""

from typing import Any

import numpy as np

from stillwake.case.settings import Case
from stillwake.core.runtime.parallel import Array
from stillwake.flow.remarks import written
from stillwake.flow.resolution import Resolution, place_to_refine
from stillwake.flow.space import TaylorHood

COARSE = 0.02
"""The estimated relative error above which a mesh counts as too coarse."""
_SUBJECTS = {
    "base_flow": "the base flow: errors of about {} in it and its forces are likely",
    "wake": "the wake's modes: errors of about {} in their eigenvalues are likely, and an unstable "
    "mode may be missing",
    "resolvent": "the harmonic gain: an error of about {} in it is likely, or a few times that",
    "growth": "the transient growth: an error of about {} in it is likely, or a few times that",
}


def resolution_figures(
    case: Case, space: TaylorHood, part: str, resolution: Resolution
) -> dict[str, Any]:
    """Blocks for a stage's record. `part` is the key of the error in the summary."""
    if resolution.error <= COARSE:
        return {"resolution": {part: resolution.error}}
    box = place_to_refine(space, resolution)
    # Two digits of the box's size, wherever it lies.
    digits = 1 - int(np.floor(np.log10(np.ptp(box, axis=0).max())))
    low, high = map(written, box.round(digits))
    mesh = case.mesh
    finer = f"Refine the mesh there, or everywhere with --set mesh.refine={mesh.refine + 1}."
    if mesh.level is not None:
        finer = f"Try --level {mesh.level + 1}."
    subject = _SUBJECTS[part].format(f"{resolution.error:.0%}")
    warning = (
        f"The mesh is too coarse for {subject}. The worst cells lie between {low} and {high}. "
        f"{finer}"
    )
    return {"resolution": {part: resolution.error, "too_coarse": True}, "warnings": [warning]}


def nodal_shares(space: TaylorHood, resolution: Resolution) -> Array:
    """The mean share of the cells around each node, whole on rank 0."""
    by_cell = np.broadcast_to(resolution.shares, space.cell_points.shape[::-1])
    return space.nodes.gather(space.by_node(space.averaged(by_cell))[:, 0])
