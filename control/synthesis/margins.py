"""How much error at the actuators a loop can bear."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from stillwake.control.controller import Controller, hold
from stillwake.control.plant import Plant
from stillwake.core.runtime.parallel import Array, ComplexArray, on_root
from stillwake.reduction.frequency import fine_grid, frequency_response, gains
from stillwake.reduction.statespace import StateSpace

# A peak lies within one spacing of `fine_grid`, and is placed to a thirtieth of that.
_GRID_RATIO, _RESOLUTION = 1.06, 2e-3
# A loop has a peak on either side of the shedding's frequency, and seldom more that matter.
_MOST_PEAKS = 3
# A mode with a larger damping ratio makes no narrow peak that a model could miss.
_LIGHT_DAMPING = 0.1
# Margins are printed with three digits; a model that is this close has found the peak.
_AGREEMENT = 1e-2


@dataclass(frozen=True)
class Margins:
    """The balanced disk margin α = 1 / ‖S − I/2‖∞ at the plant's inputs, found at `frequency`.

    The loop stays stable if all inputs err at once by factors within `gain`, or by up to `phase`
    degrees (Seiler, Packard and Gahinet, 2020). For one input α is exact. For several it is a
    lower bound: the norm also allows errors that couple the inputs, which independent ones do not.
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
    """Of a small model, given by its sensitivity."""
    return _peaks(loop, 1)[0]


def verified_margins(
    plant: Plant, controller: StateSpace, loop: StateSpace, eigenvalues: ComplexArray
) -> Margins:
    """The margins of the full plant, with its exact delay. Each frequency takes a complex LU.

    The model's sensitivity `loop` tells where to look: at its highest peaks, and at those lightly
    damped `eigenvalues` of the full loop that it lacks. Wherever the plant then differs from the
    model, its own peak is searched for.
    """
    system = plant.measured
    on_plant = partial(margins_at, plant, controller)

    def suspects() -> list[Margins]:
        sharp = eigenvalues[np.abs(eigenvalues.real) < _LIGHT_DAMPING * eigenvalues.imag]
        misses = np.abs(sharp[:, None] - loop.poles).min(axis=1)
        lacking = sharp.imag[misses > _LIGHT_DAMPING * np.abs(sharp.real), None]
        return _peaks(loop, _MOST_PEAKS) + [disk_margins(at, loop.response(at)) for at in lacking]

    found = []
    for expected in on_root(system.comm, suspects):
        found.append(on_plant(expected.frequency))
        if not math.isclose(found[-1].disk, expected.disk, rel_tol=_AGREEMENT):
            search = scipy.optimize.minimize_scalar(
                lambda omega: on_plant(omega).disk,
                bounds=(expected.frequency / _GRID_RATIO, expected.frequency * _GRID_RATIO),
                options={"xatol": _RESOLUTION * expected.frequency},
            )
            found.append(Margins(float(search.fun), float(search.x)))
    return min(found, key=lambda margins: margins.disk)


def margins_at(plant: Plant, controller: StateSpace, omega: float) -> Margins:
    """What the full plant's loop bears at one frequency."""
    system = plant.measured
    at = np.array([omega])
    gain = controller.response(at) @ frequency_response(system, at)
    gain *= np.exp(-1j * omega * plant.delay)
    S = np.linalg.inv(np.eye(system.inputs, dtype=complex) - gain)
    return system.comm.bcast(disk_margins(at, S))


def _peaks(loop: StateSpace, count: int) -> list[Margins]:
    """The highest local maxima of ‖S − I/2‖, as far as they reach half the height of the first."""
    grid = fine_grid(loop)
    sizes = gains(loop.response(grid) - loop.D / 2)
    beside = np.pad(sizes, 1)
    tops = np.flatnonzero((sizes > beside[:-2]) & (sizes >= beside[2:]) & (2 * sizes > sizes.max()))
    highest = grid[tops[np.argsort(-sizes[tops])[:count]]]
    finer = highest[:, None] * np.geomspace(1 / _GRID_RATIO, _GRID_RATIO, 61)
    return [disk_margins(near, loop.response(near)) for near in finer]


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
