"""The linear check of a feedback: the rightmost eigenvalues of its loop with the full plant."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from stillwake.control.controller import Controller
from stillwake.control.delay import advanced_gain, in_series, pade, pade_order
from stillwake.control.plant import Plant
from stillwake.control.riccati.lqr import Regulator
from stillwake.core.eigen.spectrum import Spectrum, leading_index, oscillates, rightmost
from stillwake.core.extension import own_share, with_states
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.system import System
from stillwake.reduction.statespace import StateSpace

# The delay's Padé approximant starts at an order that serves for half a turn of phase. It is
# raised until its error is below that of an eigenvalue, at twice the size of those that decide.
_FIRST_ORDER, _PADE_ERROR, _REACH = 7, 1e-8, 2.0


def check_controller(plant: Plant, controller: StateSpace, progress: Progress = silent) -> Spectrum:
    """Under u(t) = (controller y)(t − delay)."""
    return _loop_spectrum(plant.measured, controller, plant.delay, 6, progress)


def check_sampled(
    plant: Plant, controller: Controller, period: float, omega: float, progress: Progress = silent
) -> Spectrum:
    """The same for a controller that reads, and then holds its input, once a `period`.

    The discrete controller goes back to continuous time by z = (c + s) / (c − s), and the hold is
    a delay of half a period. Apart from the aliases, that is exact at the frequency ω.
    """
    C, D = controller.C, controller.D
    Phi, Gamma = controller.sampled(period)
    by_y, by_u = np.hsplit(Gamma, [D.shape[1]])
    Phi, Gamma = Phi + by_u @ C, by_y + by_u @ D
    half_angle = omega * period / 2
    c, hold_gain = omega / math.tan(half_angle), math.sin(half_angle) / half_angle
    one = np.eye(controller.order)
    inverse = np.linalg.inv(one + Phi)
    continuous = StateSpace(
        c * inverse @ (Phi - one),
        c * inverse @ Gamma,
        hold_gain * 2 * C @ inverse,
        hold_gain * (D - C @ inverse @ Gamma),
    )
    return check_controller(replace(plant, delay=plant.delay + period / 2), continuous, progress)


def check_gain(plant: Plant, K: Array, count: int = 6, progress: Progress = silent) -> Spectrum:
    """Under u(t) = −K v(t − delay). Each rank passes its columns of K."""
    system = plant.measured
    if not plant.delay:
        return rightmost(system.closed_loop(K), count, progress=progress)
    inputs = system.inputs
    demanding = replace(system, C=-K, D=np.zeros((inputs, inputs)))
    wire = StateSpace(
        np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((inputs, 0)), np.eye(inputs)
    )
    return _loop_spectrum(demanding, wire, plant.delay, count, progress)


def delayed_regulator(plant: Plant, regulator: Regulator, progress: Progress) -> Regulator:
    """The LQR of the undelayed plant with its gain advanced by the delay, and checked again."""
    poles = regulator.closed_loop.eigenvalues
    # The slowest mode stays in the loop, so a delay that the check cannot follow is refused now.
    pade_order(_REACH * plant.delay * abs(poles[0]), _PADE_ERROR)
    K = advanced_gain(plant.measured, regulator.riccati.K, plant.delay, np.abs(poles).max())
    closed_loop = check_gain(plant, K, progress=progress)
    if not closed_loop.stable:
        raise ComputationError(
            f"Behind the delay {plant.delay:g}, the gain leaves {closed_loop.eigenvalues[0]:.4g} "
            "unstable. Shorten control.delay, raise control.input_weight, or set control.feedback "
            '= "output", whose controller remembers the inputs that are on their way.'
        )
    return replace(regulator, riccati=replace(regulator.riccati, K=K), closed_loop=closed_loop)


def oscillating_decay(eigenvalues: Sequence[complex]) -> float | None:
    """The decay rate of the slowest mode that oscillates, among those listed rightmost first."""
    value = eigenvalues[leading_index(eigenvalues)]
    return -value.real if oscillates(value) else None


def kept_decay(loop: Sequence[complex], design: Sequence[complex]) -> tuple[float, float]:
    """The decay rates of a loop and of a stable design, in the mode where the loop keeps less.

    That is the slowest, or the slowest that oscillates: the slowest of all is often a real one
    which no feedback moves. A mode that is not listed decays faster than the last that is.
    """
    rates = [(-loop[0].real, -design[0].real)]
    if wanted := oscillating_decay(design):
        rates.append((oscillating_decay(loop) or -loop[-1].real, wanted))
    return min(rates, key=lambda pair: pair[0] / pair[1])


def _loop_spectrum(
    system: System, controller: StateSpace, delay: float, count: int, progress: Progress
) -> Spectrum:
    order = _FIRST_ORDER
    while True:
        delayed = in_series(controller, pade(delay, order, system.inputs)) if delay else controller
        joined = joined_system(system, delayed)
        spectrum = rightmost(joined, count, progress=progress)
        joined.mass.close()
        deciding = spectrum.eigenvalues[: max(spectrum.unstable.sum(), 1)]
        needed = pade_order(_REACH * delay * np.abs(deciding).max(), _PADE_ERROR)
        if needed <= order:
            return spectrum
        order = needed


def joined_system(system: System, controller: StateSpace) -> System:
    """The full plant in a loop with the controller, whose states go to the last rank."""
    own = own_share(system.comm, controller.order)
    # Side by side, the two map [u; y] to [y; u]; the loop feeds each to the other.
    B = scipy.linalg.block_diag(system.B, controller.B[own])
    C = scipy.linalg.block_diag(system.C, controller.C[:, own])
    D = scipy.linalg.block_diag(system.D, controller.D)
    swap = np.roll(np.eye(len(D)), system.inputs, axis=0)
    joined = replace(with_states(system, controller.A), B=B, C=C, D=D)
    return joined.with_loop(B, -np.linalg.solve(np.eye(len(D)) - swap @ D, swap @ C).T)
