"""How much error at the actuators a loop can bear."""

import math
from dataclasses import dataclass

import numpy as np

from stillwake.control.controller import Controller, hold
from stillwake.core.runtime.parallel import Array, ComplexArray
from stillwake.reduction.frequency import fine_grid, gains
from stillwake.reduction.statespace import StateSpace


@dataclass(frozen=True)
class Margins:
    """The balanced disk margin α = 1 / ‖S − I/2‖∞ at the plant's inputs, found at `frequency`.

    The loop stays stable if all inputs err at once by factors within `gain`, or by up to `phase`
    degrees (Seiler, Packard and Gahinet, 2020).
    """

    disk: float
    frequency: float

    @property
    def gain(self) -> tuple[float, float]:
        lowest = max((2 - self.disk) / (2 + self.disk), 0.0)
        return lowest, 1 / lowest if lowest else math.inf

    @property
    def phase(self) -> float:
        return math.degrees(2 * math.atan(self.disk / 2))


def sensitivity(plant: StateSpace, controller: StateSpace) -> StateSpace:
    """From a disturbance of the input to the input that acts, for a controller with D = 0."""
    A = np.block(
        [
            [plant.A, plant.B @ controller.C],
            [controller.B @ plant.C, controller.A + controller.B @ plant.D @ controller.C],
        ]
    )
    C = np.hstack([np.zeros_like(plant.B.T), controller.C])
    return StateSpace(A, np.vstack([plant.B, controller.B @ plant.D]), C, np.eye(len(C)))


def disk_margins(frequencies: Array, S: ComplexArray) -> Margins:
    """From the sensitivity's response at some frequencies."""
    sizes = gains(S - np.eye(S.shape[1]) / 2)
    return Margins(float(1 / sizes.max()), float(frequencies[sizes.argmax()]))


def loop_margins(loop: StateSpace) -> Margins:
    grid = fine_grid(loop)
    coarse = disk_margins(grid, loop.response(grid))
    grid = coarse.frequency * np.geomspace(1 / 1.06, 1.06, 61)
    return disk_margins(grid, loop.response(grid))


def survives_sampling(plant: StateSpace, controller: Controller, period: float) -> bool:
    """Whether the loop is stable when a controller with D = 0 reads and acts once a period."""
    Phi, Gamma = hold(plant.A, plant.B, period)
    inner, driven = controller.sampled(period)
    by_y, by_u = np.hsplit(driven, [len(plant.C)])
    # The sensors are read before the input changes, so the last input is a state too.
    states, inputs = Gamma.shape
    step = np.block(
        [
            [Phi, Gamma @ controller.C, np.zeros((states, inputs))],
            [by_y @ plant.C, inner + by_u @ controller.C, by_y @ plant.D],
            [np.zeros((inputs, states)), controller.C, np.zeros((inputs, inputs))],
        ]
    )
    return bool(np.abs(np.linalg.eigvals(step)).max() < 1)
