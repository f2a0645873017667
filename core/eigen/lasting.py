"""How fast the modes may be that outlast a given time."""

import numpy as np

from stillwake.core.eigen.basics import DENSE_SIZE
from stillwake.core.eigen.rates import fastest_rate
from stillwake.core.eigen.rational_search import Wanted, search
from stillwake.core.eigen.ritz import Band
from stillwake.core.eigen.spectrum import PAST_FASTEST, rightmost
from stillwake.core.runtime.progress import silent
from stillwake.core.system import System

# The ratio of rates that one space is to clear, its dimension, and the lasting modes it may list.
_BAND = 1e3
_DIMENSION = 200
_COUNT = 6
# After a band that could not be cleared, the next starts this much higher.
_RETREAT = 5.0


def fastest_lasting_rate(system: System, decay: float, least: float) -> float:
    """A rate from `least` up, above which every eigenvalue is shown to lie left of −`decay`."""
    system = system.balanced
    if system.velocity.size <= DENSE_SIZE:
        values = rightmost(system, system.order).eigenvalues
        return float(np.abs(values[values.real > -decay]).max(initial=least))
    top = PAST_FASTEST * fastest_rate(system)
    rate = low = least
    with system.solver() as solver:
        while low < top:
            high = min(_BAND * low, top)
            wanted = Wanted(Band(low, high, last=high == top), _COUNT, floor=-decay)
            found = search(system, solver, wanted, silent, _DIMENSION)
            if found is None or found.edge > -decay:
                rate = low = min(_RETREAT * low, top)
            else:
                rate = max([rate, *(abs(value) for value, _ in found.pairs)])
                low = high
    return rate
