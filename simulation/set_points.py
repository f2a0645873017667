"""How far a flow is from rest at its set-points, where it no longer is the base flow."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stillwake.control.controller import held_sensors, sensor_names
from stillwake.control.loop import Law
from stillwake.control.schedule import Schedule
from stillwake.core.runtime.parallel import Array
from stillwake.flow.stepper import Simulation
from stillwake.simulation.history import History


def energy_of_motion(flow: Simulation, period: float) -> float:
    """½‖w'‖²/ω². For an oscillation of this period, its mean is the energy about the mean flow."""
    return flow.energy * (flow.rate * period / (2 * math.pi)) ** 2


@dataclass(frozen=True, eq=False)
class SetPoints:
    """The `rows` are a `Controller`'s, and Q is its `OutputLaw`'s."""

    rows: Array
    Q: Array

    @classmethod
    def of(cls, law: Law | None) -> Self | None:
        if not isinstance(law, Schedule) or not law.controllers:
            return None
        last = law.controllers[-1]
        if last.controller.set_points is None or last.Q is None:
            return None
        return cls(last.controller.set_points, last.Q)

    def energy(self, flow: Simulation, period: float, errors: Array | float = 0.0) -> float:
        """An estimate of that about the state of rest, which is not known beforehand.

        It is that of the motion, plus that of the steady change which the offsets still call for.
        The sensors read with these `errors`.
        """
        offsets = (flow.steady_y + flow.y + errors)[held_sensors(self.rows)] - self.rows[:, 1]
        return energy_of_motion(flow, period) + float(offsets @ self.Q @ offsets) / 2

    def figures(self, last: History, base: Array, limit: float) -> dict[str, Any]:
        """From the means over the `last` steps. `base` is the base flow's reading."""
        names, inputs = sensor_names(self.rows), last.u.mean(axis=0)
        reached = (base + last.y.mean(axis=0))[held_sensors(self.rows)]
        return {
            "wanted": dict(zip(names, self.rows[:, 1].tolist(), strict=True)),
            "reached": dict(zip(names, reached.tolist(), strict=True)),
            "inputs": inputs.tolist(),
            "saturated": [f"u{n + 1}" for n in np.flatnonzero(np.abs(inputs) >= 0.999 * limit)],
        }
