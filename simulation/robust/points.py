"""The developed shedding at one Reynolds number on one mesh, from which trials start."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, part_of
from stillwake.core.sparse import multiply
from stillwake.flow.linearization import Linearization
from stillwake.flow.stepper import BlowUpError, Simulation
from stillwake.simulation.averaging import MeanFlow, mean_flows
from stillwake.simulation.driver import Observer, advance, steps_to_try
from stillwake.simulation.loads import FREE_PERIODS, Forces, free_peak_load
from stillwake.simulation.stopping import DEVELOPED

# Of two periods each. A wake follows a change of Re by 5% within three, but near its onset.
_MOST_WINDOWS = 10


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The `flow` stands at phase 0, and only its twins are stepped. `mean` is its free mean.

    It has a `peak_load` if it sheds, and that loads a body.
    """

    flow: Simulation
    period: float
    mean: MeanFlow
    peak_load: float | None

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
    progress = part_of(progress, 0.0, f"the shedding at Re {linear.steady.reynolds:.4g}")
    for step in steps_to_try(dt):
        flow = Simulation(linear, step, w)
        try:
            mean, load = _settled(flow, period, _MOST_WINDOWS if sheds else 1, progress)
        except BlowUpError as error:
            flow.close()
            blow_up = error
        else:
            flow.start_from(flow.deviation if sheds else w)
            return OperatingPoint(flow, period, mean, load if sheds else None)
    raise blow_up


def at_phases(flow: Simulation, phases: Sequence[float], period: float) -> list[Simulation]:
    """Runs a flow on from t = 0. Returns a twin for each phase, whose own time starts there."""
    twins = {}
    for index in np.argsort(phases).tolist():
        advance(flow, round(phases[index] * period / flow.dt) - flow.steps)
        twins[index] = flow.twin()
        twins[index].start_from(flow.deviation)
    return [twins[index] for index in range(len(phases))]


def _settled(
    flow: Simulation, period: float, most: int, progress: Progress
) -> tuple[MeanFlow, float | None]:
    """Runs the flow on until two windows in a row have the same energy, or for `most` windows.

    Returns its last mean and peak load.
    """
    means: list[MeanFlow] = []
    forces: deque[Forces] = deque(maxlen=round(FREE_PERIODS * period / flow.dt))

    def has_settled(mean: MeanFlow) -> str | None:
        means.append(mean)
        alike = len(means) > 1 and abs(mean.energy / means[-2].energy - 1) < DEVELOPED
        return "settled" if alike or len(means) == most else None

    observers: list[Observer] = [
        lambda flow: forces.append(flow.forces),
        mean_flows(flow, period, has_settled),
    ]
    advance(flow, observers=observers, progress=progress)
    return means[-1], free_peak_load(forces)


def _admissible(linear: Linearization, w: Array) -> Array:
    """The nearest field that is divergence-free and vanishes on the walls."""
    domain = linear.domain
    load = domain.P.T @ multiply(domain.equations.M, w)
    return domain.P @ domain.mass.solve(load[:, None])[:, 0]
