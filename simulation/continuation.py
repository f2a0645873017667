"""Natural continuation of a limit cycle: a start near it, from the cycles of neighbouring flows."""

import math
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Array
from stillwake.flow.stepper import Simulation
from stillwake.simulation.experiment import Recorder

MOST_CYCLES = 3
"""Of so many neighbours, a start is extrapolated."""
# By how much the extrapolation may magnify the errors of its cycles. Even steps give 7.
_MOST_MAGNIFIED = 8


class Cycle(NamedTuple):
    """The limit cycle at a `place`, the value of a swept key.

    `growth` and `period` are those of the base flow's leading mode.
    """

    name: str
    place: float
    growth: float
    period: float
    section: Array
    """The whole perturbation at one phase, and its change in a time step. Only rank 0 has it."""


class Continuation(NamedTuple):
    """A flow's place, and the cycles before it: the nearest first, all at the same phase."""

    place: float
    cycles: list[Cycle]

    def start(self, growth: float) -> Array:
        """On rank 0: the expected perturbation, and the nearest cycle's change in a time step.

        By Landau's equation a cycle's amplitude goes with the root of the growth rate. What is
        left varies smoothly, and is extrapolated. Below the onset, the nearest cycle is the start.
        """
        w, change = self.cycles[0].section.T
        cycles = list(takewhile(lambda cycle: min(growth, cycle.growth) > 0, self.cycles))
        while cycles:
            powers = np.vander([cycle.place - self.place for cycle in cycles], increasing=True)
            weights = np.linalg.solve(powers.T, np.eye(len(cycles))[0])
            if np.abs(weights).sum() <= _MOST_MAGNIFIED:
                scaled = [math.sqrt(growth / each.growth) * each.section[:, 0] for each in cycles]
                w = weights @ np.array(scaled)
                break
            cycles.pop()
        return np.column_stack([w, change])


class Section(Recorder):
    """Keeps the flow's last passage through the plane that is normal to a field, in its direction.

    With a neighbour's rate of change as the `normal`, that is the neighbour's phase.
    """

    def __init__(self, flow: Simulation, normal: Array) -> None:
        self._flow = flow
        self._normal = normal
        self._unknowns = flow.linear.domain.space.unknowns
        self._last = self._level()
        self._passage = np.zeros((len(normal), 2))

    def __call__(self, flow: Simulation) -> None:
        before, below = self._last
        now, above = self._last = self._level()
        if below < 0 <= above:
            change = now - before
            self._passage = np.column_stack([now - above / (above - below) * change, change])

    def record(self) -> Record:
        return Record(arrays={"section": self._unknowns.gather(self._passage)})

    def resume(self, checkpoint: Record) -> None:
        self._last = self._level()
        self._passage = self._unknowns.scatter(checkpoint.arrays.get("section"))

    def _level(self) -> tuple[Array, float]:
        flow = self._flow
        return flow.deviation, float(inner(flow.comm, self._normal, flow.momentum))
