"""Releases up to 0.2 let a wall actuator's lifting into the cost of outputs at a wall."""

import numpy as np

from stillwake.case.settings import Case
from stillwake.core.runtime.parallel import total
from stillwake.flow.devices.instruments import Instruments
from stillwake.flow.domain import Domain
from stillwake.store.corrections import Correction

_CAUSE = "weighed a reading at a wall without its part that follows a wall actuator at once"


def lag_corrections(case: Case, domain: Domain, instruments: Instruments) -> list[str]:
    """A word for the fingerprint of the linear system, if it has a lag that it lacked then."""
    added = instruments.lags != [actuator.time_constant for actuator in case.actuators]
    if not added.any():
        return []
    had_one = _blows(domain, instruments) & instruments.reads_rates
    return ["wall lags"] if (added & ~had_one).any() else []


def cost_corrections(instruments: Instruments) -> list[str]:
    """A word for the fingerprint of a designed gain."""
    return ["true readings"] if instruments.cost_feels_lifting else []


def outdated_by_lifting(case: Case, domain: Domain, instruments: Instruments) -> list[Correction]:
    records = ["linearize"] if lag_corrections(case, domain, instruments) else []
    if instruments.cost_feels_lifting and not case.control.gain_file:
        records.append("gain")
    return [Correction(records, _CAUSE, since=2)]


def _blows(domain: Domain, instruments: Instruments) -> np.ndarray:
    """Which actuators move fluid through the wall. Those got a lag beside a pressure or a force."""
    weights = domain.space.by_node(domain.flux_weights)
    values = domain.space.by_node(instruments.wall)
    normal = np.abs(np.einsum("nx,nxk->nk", weights, values)).sum(axis=0)
    whole = np.linalg.norm(weights, axis=1) @ np.linalg.norm(values, axis=1)
    normal, whole = total(domain.comm, [normal, whole])
    return normal > 1e-3 * whole
