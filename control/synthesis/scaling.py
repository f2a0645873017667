"""The units in which a small plant's cost and noises all have the weight 1."""

import math
from dataclasses import dataclass

from stillwake.control.controller import Controller
from stillwake.control.synthesis.fixed_order import SmallPlant
from stillwake.core.runtime.parallel import Array
from stillwake.reduction.statespace import StateSpace


@dataclass(frozen=True, eq=False)
class Scaling:
    """Time is counted in 1/`omega`. Inputs and objectives count times the roots of their weights,
    and readings over those of their noise.
    """

    omega: float
    inputs: Array
    readings: Array
    objectives: Array

    def plant(self, model: StateSpace, Bw: Array, Cz: Array) -> SmallPlant:
        root = math.sqrt(self.omega)
        return SmallPlant(
            model.A / self.omega,
            model.B / self.inputs / root,
            self.readings[:, None] * model.C / root,
            self.readings[:, None] * model.D / self.inputs,
            Bw / root,
            self.objectives[:, None] * Cz / root,
        )

    def scaled(self, controller: StateSpace) -> StateSpace:
        root = math.sqrt(self.omega)
        B = controller.B / self.readings / root
        C = self.inputs[:, None] * controller.C / root
        return StateSpace(controller.A / self.omega, B, C, controller.D)

    def unscaled(self, controller: StateSpace) -> Controller:
        root = math.sqrt(self.omega)
        B = controller.B * self.readings * root
        C = controller.C / self.inputs[:, None] * root
        return Controller(controller.A * self.omega, B, C, controller.D)
