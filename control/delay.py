"""A delay τ in the loop: its Padé approximants, and the gains that make up for it."""

import math

import numpy as np
import scipy.linalg

from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.interrupts import stop_if_asked
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply
from stillwake.core.system import System
from stillwake.reduction.statespace import StateSpace

# This order follows a phase lag of over 20 turns, which is past any loop that can be controlled.
HIGHEST_ORDER = 80
# The prediction's steps: at least so many, and so many to a radian, for a relative error of 1e-4.
_FEWEST_STEPS, _STEPS_PER_RADIAN = 50, 30


def pade(delay: float, order: int, channels: int) -> StateSpace:
    """The [n/n] Padé approximant P(s) of exp(−τ s) on each channel, with both Gramians I.

    P = (1 − T) / (1 + T), where T is the continued fraction 1/(1/x + 1/(3/x + 1/(5/x + …))) of
    tanh x at x = τ s / 2. That is a tridiagonal system in 1/s, which stays well conditioned at
    orders where the polynomials' coefficients do not.
    """
    k = np.arange(1, order)
    coupling = 1 / np.sqrt(4 * k**2 - 1)
    first = np.eye(order, 1)
    A = np.linalg.inv(np.diag(coupling, 1) - np.diag(coupling, -1) - first @ first.T) * 2 / delay
    B = math.sqrt(delay) * A @ first
    C = math.sqrt(delay) * first.T @ A
    D = np.array([[(-1.0) ** order]])
    return StateSpace(*(np.kron(matrix, np.eye(channels)) for matrix in (A, B, C, D)))


def pade_order(angle: float, error: float) -> int:
    """The lowest order n with |P − exp(−τ s)| ≤ `error` at |τ s| = `angle`.

    The difference is about n!² |τ s|²ⁿ⁺¹ / ((2n)! (2n + 1)!).
    """
    difference = angle
    for order in range(1, HIGHEST_ORDER + 1):
        difference *= angle**2 / (4 * (4 * order**2 - 1))
        if difference <= error:
            return order
    raise ComputationError(
        f"The delay spans {angle / (2 * math.pi):.0f} periods of the loop's motion, which is too "
        "many to examine. Check control.delay and its unit."
    )


def in_series(first: StateSpace, second: StateSpace) -> StateSpace:
    """The output of the first drives the second. The first's states come first."""
    A = scipy.linalg.block_diag(first.A, second.A)
    A[first.order :, : first.order] = second.B @ first.C
    B = np.vstack([first.B, second.B @ first.D])
    C = np.hstack([second.D @ first.C, second.C])
    return StateSpace(A, B, C, second.D @ first.D)


def predictor_gain(model: StateSpace, K: Array, delay: StateSpace) -> Array:
    """The LQR gain of `in_series(delay, model)`, from the gain K of the model alone.

    With an exact delay it is K times the state τ ahead (Kleinman, 1969). With the approximant's
    states ξ, that state is P(−A) x + T ξ, where A T + T A_Pᵀ + B B_Pᵀ = 0.
    """
    T = scipy.linalg.solve_sylvester(model.A, delay.A.T, -model.B @ delay.B.T)
    U = scipy.linalg.solve_sylvester(delay.A, model.A, -delay.B @ K)
    return np.hstack([K @ T, delay.D @ K + delay.C @ U])


def advanced_gain(system: System, K: Array, delay: float, rate: float) -> Array:
    """K exp(τ (A − B K)), which acts on the state that the closed loop will have τ later.

    Under u(t) = −K exp(τ (A − B K)) v(t − τ), each mode of the undelayed closed loop remains one.
    The delay adds further modes, so stability has to be checked. `rate` is the |λ| that matters.

    The rows of K follow the adjoint equation, by the L-stable SDIRK scheme of order 2.
    """
    steps = max(_FEWEST_STEPS, math.ceil(_STEPS_PER_RADIAN * rate * delay))
    root = math.sqrt(2)
    shift = steps / delay / (1 - 1 / root)
    Kt = K.T
    with system.dual.with_loop(K.T, system.B).solver() as solver:
        solver.factor(shift)
        for _ in range(steps):
            stop_if_asked(system.comm)
            once = shift * multiply(system.M, solver.solve(Kt))
            twice = shift * multiply(system.M, solver.solve(once))
            Kt = (1 + root) * twice - root * once
    return Kt.T
