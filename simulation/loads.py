"""The load on the bodies: the size of their force across the stream, with its mean.

That is |lift|, and in 3D the length of the vector of lift and side force, as a coefficient.
"""

import math
from collections.abc import Sequence

FREE_PERIODS = 2
"""The free flow's peak is that of so many periods before the switch-on."""
# Of the drag. A smaller load is the mesh's asymmetry, and no measure for another.
_NEGLIGIBLE = 1e-3

type Forces = Sequence[float]
"""The drag, the lift, and in 3D the side force. They are NaN if no boundary asks for forces."""


def peak_load(forces: Sequence[Forces]) -> float | None:
    """None without forces."""
    peak = max((math.hypot(*each[1:]) for each in forces), default=math.nan)
    return None if math.isnan(peak) else peak


def free_peak_load(forces: Sequence[Forces]) -> float | None:
    """None also if the free flow has no load to speak of."""
    peak = peak_load(forces)
    return peak if peak and peak > _NEGLIGIBLE * abs(forces[-1][0]) else None
