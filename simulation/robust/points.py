"""The developed shedding at one Reynolds number on one mesh, from which trials start."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress
from stillwake.core.sparse import multiply
from stillwake.flow.linearization import Linearization
from stillwake.flow.stepper import BlowUpError, Simulation
from stillwake.simulation.experiment import STEPS_PER_LOOK
from stillwake.simulation.scheduling.averaging import AVERAGED_PERIODS, MeanFlow, average
from stillwake.simulation.stopping import DEVELOPED

# Of two periods each. A wake follows a change of Re by 5% within three, but near its onset.
_MOST_WINDOWS = 10


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The `flow` stands at phase 0, and only its twins are stepped. `mean` is its free mean."""

    flow: Simulation
    period: float
    mean: MeanFlow

    @property
    def rms(self) -> Array:
        """Of each sensor's reading, about that of the base flow."""
        return np.sqrt(self.mean.y_squared)

    def close(self) -> None:
        self.flow.close()


def operating_point(
    linear: Linearization, w: Array, dt: float, period: float, sheds: bool, progress: Progress
) -> OperatingPoint:
    """From the perturbation w of a similar flow. If that `sheds`, this one settles first."""
    w = _admissible(linear, w)
    try:
        return _settled(Simulation(linear, dt, w), period, sheds, progress)
    except BlowUpError:
        return _settled(Simulation(linear, dt / 2, w), period, sheds, progress)


def at_phases(flow: Simulation, phases: Sequence[float], period: float) -> list[Simulation]:
    """Runs a flow on from t = 0. Returns a twin for each phase, whose own time starts there."""
    twins = {}
    for index in np.argsort(phases).tolist():
        while flow.steps < round(phases[index] * period / flow.dt):
            flow.step()
        twins[index] = flow.twin()
        twins[index].start_from(flow.deviation)
    return [twins[index] for index in range(len(phases))]


def _settled(flow: Simulation, period: float, sheds: bool, progress: Progress) -> OperatingPoint:
    def advance() -> None:
        if flow.steps % STEPS_PER_LOOK == 0:
            progress(0.0, f"the shedding at Re {flow.linear.steady.reynolds:.4g}")
        flow.step()

    start = flow.deviation
    before = flow.energy
    try:
        for window in range(_MOST_WINDOWS if sheds else 1):
            mean = average(flow, round(AVERAGED_PERIODS * period / flow.dt), advance)
            if window and abs(mean.energy - before) < DEVELOPED * before:
                break
            before = mean.energy
    except BlowUpError:
        flow.close()
        raise
    flow.start_from(flow.deviation if sheds else start)
    return OperatingPoint(flow, period, mean)


def _admissible(linear: Linearization, w: Array) -> Array:
    """The nearest field that is divergence-free and vanishes on the walls."""
    domain = linear.domain
    load = domain.P.T @ multiply(domain.equations.M, w)
    return domain.P @ domain.mass.solve(load[:, None])[:, 0]
