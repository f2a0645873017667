"""Which records of a stiff system are wrong if an earlier release wrote them."""

import numpy as np

from stillwake.case.meshed_flow import MeshedFlow
from stillwake.core.eigen.rates import row_rates
from stillwake.core.runtime.parallel import on_root
from stillwake.core.system import System
from stillwake.store.corrections import Correction

# Those releases searched for no rate below 1e-8 of the fastest.
_BLIND = 1e7
# The fastest rate of P2 elements, in units of the viscosity over the thinnest cell's square.
_P2_RATE = 30
_CAUSE = "could not see the slow modes of a stiff system"


def outdated_if_stiff(system: System, dirichlet: int) -> list[Correction]:
    if dirichlet:
        return [Correction(("gain", "reduce"), "took Dirichlet unknowns for states", since=1)]
    slowest, fastest = row_rates(system)
    return [Correction(("gain", "reduce"), _CAUSE, since=1)] if fastest > _BLIND * slowest else []


def outdated_on_thin_cells(flow: MeshedFlow, reynolds: float) -> list[Correction]:
    def fastest_rate() -> float:
        assert flow.mesh is not None
        corners = flow.mesh.points[flow.mesh.corners]
        inverse_heights = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        return _P2_RATE * float(np.abs(inverse_heights).max()) ** 2 / reynolds

    if on_root(flow.domain.comm, fastest_rate) <= _BLIND:
        return []
    return [Correction(("spectrum", "gain", "reduce"), _CAUSE, since=1)]
