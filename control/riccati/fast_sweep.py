"""The fast part of a stiff Riccati equation, by RADI (Benner, Bujanović, Kürschner, Saak 2018).

An output on a wall reads states at every rate up to the fastest, and each decade of rates may add
as much to the cost as the last. No one projection keeps digits over so many. RADI needs none: each
step adds columns to Z, and leaves a Riccati equation of the same form, whose outputs no longer read
the rates near its shift. So a sweep from the fastest rate down leaves only the slow ones.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply
from stillwake.core.system import System, state_norm

# Outputs that a low-pass filter shrinks by less than this are left to the projection.
_ROUGH = 100
# Between shifts. It balances factorisations against solves, where one costs as much as forty.
_RATIO = 30
# What a step at each of two neighbouring shifts leaves of the rates midway between them.
_LEFT_BY_A_STEP = ((math.sqrt(_RATIO) - 1) / (math.sqrt(_RATIO) + 1)) ** 2


class Remainder(NamedTuple):
    """The solution is Z Zᵀ, plus that of the equation of `system`."""

    system: System
    Z: Array


def swept(system: System, slow: float, fastest: float, tolerance: float) -> Remainder:
    """Takes out the rates from `fastest` down to `slow`, if the outputs read much of them."""
    comm, B, M = system.comm, system.B, system.M
    R = system.C.T
    Kt = np.zeros_like(B)
    columns = [B[:, :0]]
    with system.dual.solver() as solver:
        slow = solver.factor_near(slow, 0.1 * slow)
        low_passed = slow * state_norm(system, solver.solve(R))
        if state_norm(system, system.mass.solve(R)) <= _ROUGH * low_passed:
            return Remainder(system, columns[0])

        def solve(loads: Array) -> Array:
            """With the loop closed by the gain so far."""
            X, correction = np.hsplit(solver.solve(np.hstack([loads, Kt])), [loads.shape[1]])
            capacitance = np.eye(system.inputs) + inner(comm, B, correction)
            return X - correction @ np.linalg.solve(capacitance, inner(comm, B, X))

        solver.always_refine()
        count = math.ceil(math.log(fastest / slow, _RATIO))
        for place in slow * _RATIO ** np.arange(count, 0, -1.0):
            shift = solver.factor_near(float(place), 0.1 * place)
            U = solve(R)
            # What the outputs read near this rate: beside the slow states, and of the inputs.
            band = U - shift * solve(multiply(M, U))
            share = state_norm(system, band) * math.sqrt(shift * slow) / low_passed
            share = max(share, float(np.linalg.norm(inner(comm, B, band))), 1e-300)
            # The cost is quadratic in what is left.
            steps = math.log(0.1 * math.sqrt(tolerance) / share, _LEFT_BY_A_STEP)
            for step in range(math.ceil(steps)):
                U = solve(R) if step else U
                coupling = inner(comm, U, B)
                turn, values, _ = np.linalg.svd(coupling)
                damping = turn / np.hypot(1, np.pad(values, (0, len(turn) - len(values))))
                columns.append(math.sqrt(2 * shift) * U @ damping)
                change = math.sqrt(2 * shift) * multiply(M, columns[-1]) @ damping.T
                R = R - change
                Kt = Kt + change @ coupling
    return Remainder(replace(system.with_loop(B, Kt), C=R.T), np.hstack(columns))
