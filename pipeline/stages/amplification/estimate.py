"""What the spectrum stage says of a stable flow: a quick lower bound on its transient growth."""

import math
from typing import Any

import numpy as np

from stillwake.core.runtime.errors import ComputationError
from stillwake.flow.linearization import Linearization
from stillwake.reduction.amplification.growth import growth_bound
from stillwake.simulation.time_scales import crossing_time

# In units of the time in which the stream crosses the domain. Waves travel at about half its speed.
_TIMES = np.geomspace(1 / 16, 2, 11)
# Ten times in amplitude. A flow that amplifies less stays about as quiet as its surroundings.
_WORTH_SAYING = 100


def amplification_figures(linear: Linearization, speed: float) -> dict[str, Any]:
    """A block for the summary, unless the growth is small."""
    crossing = crossing_time(linear, speed)
    times = [float(f"{time:.2g}") for time in crossing * _TIMES]
    try:
        time, gain = growth_bound(linear.fluid, times)
    except ComputationError as error:
        return {"warnings": [f"How much this stable flow amplifies is not known. {error}"]}
    if gain < _WORTH_SAYING:
        return {}
    # Rounded down to two digits, which is all that the bound has.
    unit = 10.0 ** (math.floor(math.log10(gain)) - 1)
    return {"amplification": {"gain": math.floor(gain / unit) * unit, "t": time}}
