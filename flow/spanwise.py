"""The spanwise modes of a planar base flow, and the spans that admit none that grow.

Slip ends at the distance L admit the wavenumbers β = nπ/L. An actuator that is uniform along the
span acts on n = 0 alone, so no feedback through it moves the eigenvalues of the others.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

import numpy as np

from stillwake.core.eigen.energy_bound import energy_bound
from stillwake.core.eigen.unstable_ranges import Extent
from stillwake.core.system import System
from stillwake.flow.domain import Domain
from stillwake.flow.heat.transport import least_diffusivity
from stillwake.flow.steady import SteadyState

type Range = tuple[float, float]

BEND = 5.0
"""A growth rate is taken to bend down no faster than −BEND νβ². One that rises as a − b/β until
viscosity cuts it off, as in centrifugal and thermal instabilities, has the factor 3 at its top."""
# Of π over the mesh's size. β = 0 is not the limit of the others, since it may hold a mean flow.
_LEAST = 0.01
_MOST_WINDOWS = 5


@contextmanager
def spanwise_system(base: Domain, steady: SteadyState, wavenumber: float) -> Iterator[System]:
    """Without inputs and outputs."""
    domain = base.at_wavenumber(wavenumber)
    about = domain.space.layout.widened(steady.velocity, len(domain.space.nodes.ids))
    A = domain.free_jacobian(about, steady.viscosity)
    B = np.zeros((len(domain.velocity.ids), 0))
    rows = domain.velocity, domain.pressure
    with closing(domain.mass):
        yield System(domain.M, A, domain.G, B, B.T, np.zeros((0, 0)), *rows, domain.mass)


def wavenumbers_to_examine(base: Domain, steady: SteadyState) -> Extent:
    """From nearly 0 to one above which no mode can grow.

    Diffusion along the span takes νβ² off the growth rate of any perturbation's energy, and nothing
    else in A depends on β.
    """
    scale = math.pi / float(np.ptp(base.outline.points, axis=0).max())
    least = _LEAST * scale
    diffusivity = least_diffusivity(base.heat, steady.viscosity)
    with spanwise_system(base, steady, least) as system:
        square = least**2 + energy_bound(system, diffusivity * scale**2) / diffusivity
    return Extent(least, scale, math.sqrt(max(square, scale**2)))


def spans_that_hold(unstable: Sequence[Range]) -> tuple[float, list[Range]]:
    """The span below which no nπ/L lies in these rising ranges, and the first longer ones that
    miss them too.
    """
    limit = reached = math.pi / unstable[-1][1]
    windows: list[Range] = []
    # For each range, the least n that has not yet passed through it.
    waves = [1] * len(unstable)
    while len(windows) < _MOST_WINDOWS:
        entries = [n * math.pi / high for n, (_, high) in zip(waves, unstable, strict=True)]
        index = int(np.argmin(entries))
        if entries[index] > reached:
            windows.append((reached, entries[index]))
        n, (low, high) = waves[index], unstable[index]
        if (n + 1) * low <= n * high:
            # From here on, the next wave enters this range before one leaves it.
            break
        reached = max(reached, n * math.pi / low)
        waves[index] += 1
    return limit, windows
