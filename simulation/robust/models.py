"""The small plants on which one controller is tuned, in units that make them all of size 1."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np
import scipy
import scipy.linalg

from stillwake.control.controller import Controller
from stillwake.control.delay import pade, pade_order
from stillwake.control.synthesis.fixed_order import SmallPlant, h2_cost
from stillwake.control.synthesis.lqg import (
    BalancedDesign,
    DesignOptions,
    balanced_design,
    solve_lqr,
)
from stillwake.control.synthesis.scaling import Scaling
from stillwake.control.washout import behind_washout, washout
from stillwake.core.runtime.parallel import Array, ComplexArray, on_root
from stillwake.core.runtime.progress import Progress
from stillwake.flow.linearization import Linearization, linearize
from stillwake.reduction.statespace import StateSpace
from stillwake.simulation.plants import plant_of

# The washout's corner over the shedding's frequency. There it turns the phase by 6 degrees.
_WASHOUT = 0.1
# A model's states. The tuning's work goes with their cube, so between these numbers those are left
# out that change the cost of its LQG loop by less than this share.
_FEWEST_STATES, _MOST_STATES, _COST_ERROR = 20, 32, 5e-3
# Those of the one model that joins if the others misjudge the full linear loop.
_FINER_STATES = 64
# Of the Riccati equations, which only have to rank those states.
_TOLERANCE = 1e-5
# A Padé approximant is to follow the delay this well, up to twice the shedding's frequency.
_PADE_ERROR = 2e-2
# A growth rate is raised by at most this share of the frequency, twice that of a wake at Re 100.
_MOST_RAISED = 0.35
# The response is off by up to a half at full amplitude. A larger error comes from a stall that is
# no single oscillation, and gives a plant that no controller holds.
_MOST_MISJUDGED = 0.6


def whole_controller(core: StateSpace, scaling: Scaling) -> Controller:
    """The tuned `core` with its washout, in the flow's units."""
    return scaling.unscaled(behind_washout(core, _WASHOUT))


def balanced_about(
    linear: Linearization, w: Array, options: DesignOptions, progress: Progress
) -> tuple[BalancedDesign, int]:
    """The LQG design about the base flow plus w, and the order of the model to take from it."""
    options = replace(options, tolerance=_TOLERANCE, order=None)
    about = replace(linear.steady, velocity=linear.steady.velocity + w)
    with closing(linearize(linear.domain, linear.instruments, about)) as there:
        riccati = solve_lqr(there.regulated, options, progress)
        design = balanced_design(plant_of(there), riccati.K, riccati.Z, options, progress)
    return design, on_root(linear.domain.comm, lambda: _needed_order(design, options.scaling()))


def finer_model(
    linear: Linearization, options: DesignOptions, scaling: Scaling, progress: Progress
) -> SmallPlant:
    """About the base flow."""
    design, _ = balanced_about(linear, 0 * linear.steady.velocity, options, progress)
    return on_root(
        linear.domain.comm, lambda: design.small_plant(scaling, design.sound_order(_FINER_STATES))
    )


def _needed_order(design: BalancedDesign, scaling: Scaling) -> int:
    order = design.sound_order(_MOST_STATES)
    controller = scaling.scaled(design.truncated(order))

    def cost(states: int) -> float:
        return h2_cost(design.small_plant(scaling, states), controller)[0]

    whole = cost(order)
    while order > _FEWEST_STATES and abs(cost(order - 1) / whole - 1) < _COST_ERROR:
        order -= 1
    return order


def with_errors(plant: SmallPlant, gain: Array | float, delay: float) -> SmallPlant:
    """Behind a delay in scaled time, and a factor on each input."""
    factors = np.asarray(gain)
    weakened = replace(plant, B=plant.B * factors, D=plant.D * factors)
    if not delay:
        return weakened
    return weakened.behind(pade(delay, pade_order(2 * delay, _PADE_ERROR), plant.B.shape[1]))


def with_washout(plant: SmallPlant) -> SmallPlant:
    return plant.behind(washout(plant.B.shape[1], _WASHOUT))


def raised(plant: SmallPlant, growth: float) -> SmallPlant:
    """With so much more growth in the shedding's mode.

    The linearisation about a mean flow lacks the change of the Reynolds stresses with the
    amplitude, and so makes the shedding seem easier to damp than it is.
    """
    return replace(plant, A=plant.A + 2 * growth * _projector(plant).real)


def with_receptivity(plant: SmallPlant, factor: complex) -> SmallPlant:
    """The inputs drive the shedding's mode so many times as much, in size and phase."""
    return replace(plant, B=plant.B + 2 * ((factor - 1) * _projector(plant) @ plant.B).real)


def measured_receptivity(
    plant_with: Callable[[complex], SmallPlant], controller: StateSpace, frequency: float
) -> complex | None:
    """The factor at which the loop oscillates steadily at this frequency, as a stalled flow does.

    A mean flow's linearisation has the shedding's frequency and growth about right, but misjudges
    its response. None if no plausible factor explains the stall.
    """
    K = controller.response(frequency)[0]

    def mismatch(parts: Array) -> list[float]:
        plant = plant_with(complex(*parts))
        G = StateSpace(plant.A, plant.B, plant.C, plant.D).response(frequency)[0]
        determinant = np.linalg.det(np.eye(len(K)) - K @ G)
        return [determinant.real, determinant.imag]

    solution = scipy.optimize.root(mismatch, [1.0, 0.0])
    factor = complex(*solution.x)
    return factor if solution.success and abs(factor - 1) < _MOST_MISJUDGED else None


def shedding_growth(plant: SmallPlant) -> float:
    values = np.linalg.eigvals(plant.A)
    return float(values[_shedding_mode(values)].real)


def _shedding_mode(values: np.ndarray) -> int:
    """The least damped one near the frequency 1."""
    return int(np.argmin(np.abs(values.imag - 1) - values.real))


def _projector(plant: SmallPlant) -> ComplexArray:
    """On the shedding's mode."""
    values, left, right = scipy.linalg.eig(plant.A, left=True)
    mode = _shedding_mode(values)
    v = right[:, mode]
    w = left[:, mode].conj()
    return np.outer(v, w) / (w @ v)


def neutral_growth(plant: SmallPlant, controller: StateSpace) -> float:
    """By how much it must be `raised` for the loop to be neutral, as that of a stalled flow is."""

    def excess(growth: float) -> float:
        return raised(plant, growth).growth(controller)

    if excess(0.0) >= 0 or excess(_MOST_RAISED) <= 0:
        return 0.0
    return scipy.optimize.brentq(excess, 0.0, _MOST_RAISED, xtol=1e-5)


def describing_gain(saturated: Array) -> Array:
    """What saturation leaves of a sine's first harmonic, if it cuts this share of the time."""
    angle = np.pi * (1 - saturated)
    return (angle + np.sin(angle)) / np.pi
