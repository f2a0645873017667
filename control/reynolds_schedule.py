"""Feedback for a range of Reynolds numbers: designs at a few, blended linearly between them.

At a fixed viscosity, an inflow a times as fast gives the flow of a times the Reynolds number, with
velocities and rates times a, and pressures and forces times a². The law follows that similarity.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from stillwake.control.controller import Controller
from stillwake.control.schedule import StateLaw
from stillwake.core.runtime.parallel import Array


def interval(nodes: Array, x: float) -> tuple[int, float]:
    """k and s of x = (1 − s) nodes[k] + s nodes[k + 1], for an x within the rising nodes."""
    k = int(np.searchsorted(nodes[1:-1], x, side="right"))
    return k, float((x - nodes[k]) / (nodes[k + 1] - nodes[k]))


def blend(lower: Controller, upper: Controller, s: float) -> Controller:
    """Two observers side by side, which are told the applied input, and whose demands are blended.

    That interpolates their coprime factors, so their states need no common basis. They have D = 0.
    """
    pair = lower, upper
    W = np.vstack([np.asarray(each.W) for each in pair])
    C = np.hstack([(1 - s) * lower.C, s * upper.C])
    observers = scipy.linalg.block_diag(*(each.A - np.asarray(each.W) @ each.C for each in pair))
    return Controller(observers + W @ C, np.vstack([lower.B, upper.B]), C, lower.D, W)


@dataclass(frozen=True, eq=False)
class ReynoldsSchedule:
    """The law of one run, as a function of the factor a on its inflow's speed.

    Attributes:
        reynolds: Those of the designs, rising. Each design is for the case's own speed.
        nominal: The run's Reynolds number, at a = 1.
        input_powers: The power of a that each input goes with.
        gains: One for each design, if the law reads the state.
        state_powers: The power of a for each of this rank's states, with gains.
        controllers: One for each design, if it reads the sensors. They have one order, and D = 0.
        sensor_powers: The power of a for each reading, with controllers.
        tares: The base flow's readings at the `tare_speeds`, over those powers of the speeds.
    """

    reynolds: Array
    nominal: float
    input_powers: Array
    gains: Sequence[StateLaw] = ()
    state_powers: Array | float = 1.0
    controllers: Sequence[Controller] = ()
    sensor_powers: Array | float = 1.0
    tares: Array | None = None

    @property
    def speeds(self) -> Array:
        """The factors a at which the flow has the designs' Reynolds numbers."""
        return self.reynolds / self.nominal

    @property
    def tare_speeds(self) -> Array:
        return np.linspace(self.speeds[0], self.speeds[-1], len(np.asarray(self.tares)))

    def clamped(self, a: float) -> float:
        """Past an end of its range, the law stays that of the end."""
        return float(min(max(a, self.speeds[0]), self.speeds[-1]))

    def interval(self, a: float) -> tuple[int, float]:
        return interval(self.speeds, a)

    def gain(self, a: float) -> StateLaw:
        k, s = self.interval(a)
        lower, upper = self.gains[k : k + 2]
        Kt = ((1 - s) * lower.Kt + s * upper.Kt) * a**self.input_powers
        return StateLaw((Kt.T / a**self.state_powers).T, (1 - s) * lower.mean + s * upper.mean)

    def tare(self, a: float) -> Array:
        """What the sensors read of the base flow."""
        assert self.tares is not None
        k, s = interval(self.tare_speeds, a)
        return a**self.sensor_powers * ((1 - s) * self.tares[k] + s * self.tares[k + 1])

    def sampled(self, period: float) -> tuple[Array, Array]:
        """Φ and Γ behind a zero-order hold, by interval, its end, and its two controllers.

        Their rates go with the speed at that end. A blend of the two ends spares a real-time step
        the exponential, and is stable if they are, since they have the same eigenvectors.
        """
        pairs = [(k, k + 1) for k in range(len(self.reynolds) - 1)]
        held = [
            self.controllers[member].sampled(period * self.speeds[end])
            for pair in pairs
            for end in pair
            for member in pair
        ]
        Phi, Gamma = (np.array(matrices) for matrices in zip(*held, strict=True))
        return Phi.reshape(-1, 2, 2, *Phi.shape[1:]), Gamma.reshape(-1, 2, 2, *Gamma.shape[1:])
