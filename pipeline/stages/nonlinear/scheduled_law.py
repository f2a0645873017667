"""`control.schedule` as the law of one run, which follows the speed of its inflow."""

import numpy as np

from stillwake.control.reynolds_schedule import ReynoldsSchedule, interval
from stillwake.control.schedule import StateLaw, of_one_order
from stillwake.core.extension import own_share
from stillwake.core.interpolation import log_weights
from stillwake.core.runtime.parallel import Array
from stillwake.flow.devices.sensors import ForceSensor
from stillwake.flow.forces import base_readings
from stillwake.flow.linearization import Linearization
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.store.schedules import StoredSchedule

# Straight lines between so many stay within 1e-4 of a reading that goes with log Re, while the
# speed triples.
_TARES = 65


def scheduled_law(run: FlowRun, stored: StoredSchedule) -> ReynoldsSchedule:
    case, linear = run.case, run.product(LINEARIZE)
    inputs = np.array([actuator.unit_powers[0] for actuator in case.actuators], float)
    common = stored.reynolds, case.reynolds, inputs
    if not stored.controllers:
        rows = linear.system.velocity
        gains = []
        for index in range(len(stored.reynolds)):
            Kt = rows.scatter(None if stored.K is None else stored.K[index].T)
            gains.append(StateLaw(Kt, np.zeros(len(Kt))))
        return ReynoldsSchedule(*common, gains=gains, state_powers=state_powers(linear, inputs))
    # A force's coefficient keeps the case's own speed, so it grows as the force does.
    sensors = [2 if isinstance(each, ForceSensor) else each.unit_powers[0] for each in case.sensors]
    own = base_readings(linear.domain, linear.steady, run.instruments)
    return ReynoldsSchedule(
        *common,
        controllers=of_one_order(stored.controllers),
        sensor_powers=np.array(sensors, float),
        tares=_tares(stored, case.reynolds, own),
    )


def state_powers(linear: Linearization, input_powers: Array) -> Array:
    """This rank's states are velocities, and then the actions of actuators that lag."""
    lagging = input_powers[linear.instruments.lags > 0]
    own = own_share(linear.domain.comm, len(lagging))
    return np.append(np.ones(len(linear.fluid.B)), lagging[own])


def _tares(stored: StoredSchedule, reynolds: float, own: Array) -> Array:
    """Cubics through the nearest stored readings, shifted to the run's `own` at its `reynolds`."""
    assert stored.readings is not None
    nodes, readings = stored.readings[:, 0], stored.readings[:, 1:]
    grid = np.linspace(stored.reynolds[0], stored.reynolds[-1], _TARES)
    rows = []
    for number in grid:
        first = max(min(interval(nodes, number)[0] - 1, len(nodes) - 4), 0)
        near = slice(first, first + 4)
        rows.append(log_weights(nodes[near], number) @ readings[near])
    tares = np.array(rows)
    return tares + own - [np.interp(reynolds, grid, column) for column in tares.T]
