"""What a changing inflow adds to a time step.

The flow is U(a) + w, where U(a) = Σ cⱼ Uⱼ is the base flow of the moment. A step is linearised
about one of the true base flows Uⱼ, its *anchor*, which changes with the speed. With dⱼ and d for
their differences from that, and since each Uⱼ is steady,

    M w' = A w − [N(d + w) − Σ cⱼ N(dⱼ)] − M d' + G p,  Gᵀw = 0.

So d lifts the inflow, and w vanishes there. This holds for any weights that meet the boundary
conditions: their error moves the base flow from which w is measured, and not the flow.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, silent
from stillwake.flow.forces import base_readings
from stillwake.flow.inflow.base_flows import BaseFlows
from stillwake.flow.inflow.table import SpeedTable
from stillwake.flow.linearization import Linearization, linearize
from stillwake.flow.stepping import bdf2
from stillwake.flow.stepping.operators import Operators
from stillwake.flow.stepping.outputs import Level

# Of the fastest inflow. Closer anchors would cost more in factorisations than they save in steps.
_ANCHOR_GAP = 0.15


class ChangingInflow:
    """A `table` with its `base_flows`. Any number of flows about `linear` may follow it.

    `anchors` has the factors of those base flows about which steps are linearised.
    """

    def __init__(
        self, linear: Linearization, table: SpeedTable, progress: Progress = silent
    ) -> None:
        self._linear = linear
        self.table = table
        ends = table.final, table.fastest, table.slowest
        self.base_flows = BaseFlows(linear.domain, linear.steady, ends, progress)
        self.anchors = [1.0]
        for factor in self.base_flows.factors[1:]:
            gap = abs(factor - self.anchor(factor))
            if factor == table.final or gap > _ANCHOR_GAP * table.fastest:
                self.anchors.append(factor)
        self._operators: dict[float, Operators] = {}

    def anchor(self, factor: float) -> float:
        return min(self.anchors, key=lambda anchor: abs(anchor - factor))

    def operators(self, factor: float) -> Operators:
        """For a step at this speed. All ranks make the call."""
        if (anchor := self.anchor(factor)) not in self._operators:
            flows, linear = self.base_flows, self._linear
            if node := flows.factors.index(anchor):
                linear = linearize(linear.domain, linear.instruments, flows.states[node])
            self._operators[anchor] = _Anchored(linear, flows, node)
        return self._operators[anchor]


class _Anchored(Operators):
    """About one node of the base flows. At its own speed, a step is that of a constant inflow."""

    def __init__(self, linear: Linearization, flows: BaseFlows, node: int) -> None:
        super().__init__(linear)
        domain, sensors = linear.domain, linear.instruments
        self._flows = flows
        offsets = flows.velocities.T - linear.steady.velocity
        self._remainders = np.column_stack([self._explicit(d)[0] for d in offsets])
        self._forces, self._readings = (
            np.column_stack([base_readings(domain, state, each) for state in flows.states])
            for each in (sensors.drag_and_lift, sensors)
        )
        # A step asks for the same three factors several times.
        self._shares = lru_cache(maxsize=8)(lambda a: flows.weights(a) - np.eye(len(offsets))[node])

    def level(self, w: Array, factor: float) -> Level:
        if not (shares := self._shares(factor)).any():
            return super().level(w, factor)
        N, momentum = self._explicit(w + self._flows.velocities @ shares)
        return Level(w, N - self._remainders @ shares, momentum - self._flows.momenta @ shares)

    def inertia(self, factors: Sequence[float], dt: float) -> Array | None:
        if len(set(factors)) == 1:
            return None
        before, now, ahead = map(self._shares, factors)
        return self._flows.momenta @ (bdf2.shift(dt) * ahead - bdf2.history(now, before, dt))

    def base_readings(self, factor: float) -> tuple[Array, Array]:
        forces, y = super().base_readings(factor)
        shares = self._shares(factor)
        return forces + self._forces @ shares, y + self._readings @ shares

    def offset(self, factor: float) -> Array | float:
        shares = self._shares(factor)
        return self._flows.velocities @ shares if shares.any() else 0.0
