"""The largest vᵀA v / vᵀM v of any field v, which no eigenvalue's real part exceeds."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from stillwake.core.arnoldi import Arnoldi
from stillwake.core.blocks import Numbering
from stillwake.core.eigen.rates import fastest_rate
from stillwake.core.eigen.spectrum import PAST_FASTEST
from stillwake.core.sparse import from_rows, transposed
from stillwake.core.system import System, random_load

# From a random start, so many steps of Lanczos's method miss the top of a positive spectrum by
# more than this share less than once in 10⁴, up to 10⁷ unknowns (Kuczyński and Woźniakowski, 1992).
_STEPS, _MISS = 30, 0.1


def energy_bound(system: System, slack: float) -> float:
    """It holds for any constraint, and is too large by a tenth or by the `slack` at most.

    A shift comes down on the spectrum of A's symmetric part from above, and never passes its top.
    """
    comm = system.comm
    A = (system.A + transposed(system.A)) * 0.5
    G = from_rows(comm, sp.csr_array((len(system.B), 0)), 0)
    mass = system.mass.for_matrices(system.M, G, A)
    free = replace(system, A=A, G=G, pressure=Numbering.even(comm, 0), mass=mass)
    with closing(mass), free.solver() as solver:
        shift = PAST_FASTEST * fastest_rate(free)
        start = mass.solve(random_load(free))
        while True:
            solver.factor(shift)
            H = Arnoldi(free, lambda _, load: solver.solve(load), start).grow(_STEPS)
            distance = comm.bcast(1 / float(np.linalg.eigvalsh(H)[-1]))
            shift -= (1 - _MISS) * distance
            if _MISS * distance <= max(_MISS * abs(shift), slack):
                return shift
