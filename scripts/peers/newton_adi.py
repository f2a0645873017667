"""Low-rank Newton-Kleinman-ADI on the index-2 system (Bänsch, Benner, Saak and Weichelt).

It runs on Stillwake's own sparse solves. Each shift is factored once for all Newton steps, and the
feedback goes through Sherman-Morrison-Woodbury. The steps are inexact, with a line search.

Eight shifts from 200 Ritz values are about the fastest on the channel and the cylinder; 6 to 20
shifts and 60 to 200 values were tried. A forcing term of 0.5 loses the stability, and 0.01 only
adds steps. `seconds` includes the unstable modes, without which the method cannot start.
"""

import itertools
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.optimize import minimize_scalar

from peers.solution import PeerSolution, judged, require_serial
from stillwake.core.eigen.spectrum import rightmost
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System
from stillwake.reduction.extended_arnoldi import ExtendedArnoldi

_SHIFTS = 8
_RITZ_VALUES = 200
_FORCING = 0.1
_MOST_NEWTON_STEPS, _MOST_ADI_STEPS = 40, 1000


@dataclass(frozen=True, eq=False)
class _Iterate:
    """X = Z Zᵀ with Z in blocks. Its residual is F diag(weights) Fᵀ, in the norm of our own."""

    blocks: list[Array]
    XB: Array
    F: Array
    weights: Array

    @property
    def residual(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.F.T @ self.F * self.weights)).max())


def solve(system: System, tolerance: float, time_limit: float = math.inf) -> PeerSolution:
    """The first iterate whose residual passes, or the last within `time_limit` seconds."""
    require_serial(system)
    started = time.perf_counter()
    PCt = system.mass.solve(system.C.T)
    Z = _bernoulli_factor(system)
    start_seconds = time.perf_counter() - started
    now = _Iterate([Z], Z @ (Z.T @ system.B), PCt, np.ones(system.outputs))
    scale = now.residual
    goal = 0.99 * tolerance * scale
    adi_steps: list[int] = []
    with ExitStack() as stack:
        # `System.solver` would free the mass factors, and so cost this peer a factorisation.
        pencil = system.mass, system.dual.A, system.dual.loop, system.velocity
        solvers = [
            stack.enter_context(ShiftedSolver(*pencil, bool(s.imag))).factor(s)
            for s in _heuristic_shifts(system, now.XB)
        ]
        late = False
        while now.residual > goal and len(adi_steps) < _MOST_NEWTON_STEPS and not late:
            inner_goal = max(_FORCING * min(1.0, now.residual / scale) * now.residual, 0.1 * goal)
            for new in _adi(system, solvers, PCt, now.XB):
                late = time.perf_counter() - started > time_limit
                W = new.F[:, new.weights > 0]
                if late or new.residual <= goal or np.linalg.norm(W.T @ W, 2) <= inner_goal:
                    break
            adi_steps.append(len(new.blocks))
            now = new if new.residual < 0.5 * now.residual else _line_search(now, new)
        Z = np.hstack(now.blocks)
        seconds = time.perf_counter() - started
    detail = (
        f"{len(adi_steps)} Newton steps, {sum(adi_steps)} ADI steps, {len(solvers)} "
        f"factorisations, {start_seconds:.1f} s for the initial feedback"
    )
    return judged(system, Z, seconds, f"gave up after {detail}" if now.residual > goal else detail)


def _bernoulli_factor(system: System) -> Array:
    """Z of the solution for C = 0, whose feedback mirrors the unstable eigenvalues."""
    spectrum = rightmost(system.dual, count=1)
    modes = spectrum.modes[:, spectrum.unstable]
    if not modes.size:
        return np.zeros((len(modes), 1))
    V = scipy.linalg.orth(np.hstack([modes.real, modes.imag]), 1e-8)
    T = np.linalg.solve(V.T @ multiply(system.M, V), V.T @ system.dual.apply(V))
    b = V.T @ system.B
    inverse = scipy.linalg.solve_continuous_lyapunov(T.T, b @ b.T)
    return V @ np.linalg.inv(np.linalg.cholesky(inverse)).T


def _heuristic_shifts(system: System, XB: Array) -> list[complex]:
    """Penzl's greedy choice among mirrored Ritz values of the first closed loop."""
    with closing(ExtendedArnoldi(system.with_loop(system.B, multiply(system.M, XB)))) as space:
        space.grow(_RITZ_VALUES)
        ritz = np.linalg.eigvals(space.basis.projected_matrix())
    ritz = np.abs(ritz.real) + 1j * np.abs(ritz.imag)
    # A complex shift costs several real ones. The factor keeps a shift off an unstable eigenvalue
    # of the open loop, which the first feedback mirrors and Woodbury's formula cannot cross.
    candidates = np.where(ritz.imag < ritz.real, np.abs(ritz), ritz + 0.2 * ritz.real)
    s, value = candidates[:, None], ritz[None, :]
    damping = np.abs((value - s) / (value + s.conj()))
    damping *= np.where(s.imag, np.abs((value - s.conj()) / (value + s)), 1.0)
    chosen = [int(damping.max(axis=1).argmin())]
    while len(chosen) < _SHIFTS:
        chosen.append(int(damping[chosen].prod(axis=0).argmax()))
    return [s if s.imag else s.real for s in candidates[list(dict.fromkeys(chosen))].tolist()]


def _adi(system: System, solvers: list[ShiftedSolver], PCt: Array, XB: Array) -> Iterator[_Iterate]:
    """The iterates for one Newton step's Lyapunov equation, whose residual is W Wᵀ."""
    B, Kt, W = system.B, multiply(system.M, XB), np.hstack([PCt, XB])
    weights = np.repeat([1.0, -1.0], [W.shape[1], system.inputs])
    corrections: dict[ShiftedSolver, np.ndarray] = {}
    blocks: list[Array] = []
    change, largest = -XB, 1e8 * np.linalg.norm(W)
    for solver in itertools.islice(itertools.cycle(solvers), _MOST_ADI_STEPS):
        if solver not in corrections:
            solved = solver.solve(Kt)
            corrections[solver] = solved @ np.linalg.inv(np.eye(system.inputs) + B.T @ solved)
        V = solver.solve(multiply(system.M, W))
        V -= corrections[solver] @ (B.T @ V)
        s = complex(solver.shift or 0.0)
        if s.imag:
            # A conjugate pair is two steps for one solve, and leaves real blocks.
            ratio, size = s.real / s.imag, 2 * math.sqrt(s.real)
            added = [size * (V.real + ratio * V.imag), size * math.hypot(ratio, 1) * V.imag]
        else:
            size = math.sqrt(2 * s.real)
            added = [size * V]
        W = W - size * added[0]
        change = change + sum(block @ (block.T @ B) for block in added)
        blocks = blocks + added
        if np.linalg.norm(W) > largest:
            raise ComputationError("ADI diverges: an inexact Newton step lost the stability.")
        yield _Iterate(blocks, XB + change, np.hstack([W, change]), weights)


def _line_search(old: _Iterate, new: _Iterate) -> _Iterate:
    """The point between two iterates with the least residual in the Frobenius norm."""
    F = np.hstack([old.F, new.F])
    squares = (F.T @ F) ** 2

    def weights(t: float) -> Array:
        return np.append((1 - t) * old.weights, np.where(new.weights > 0, t, -(t**2)))

    found = minimize_scalar(
        lambda x: weights(math.exp(x)) @ squares @ weights(math.exp(x)), bounds=(-20, 0)
    )
    t = math.exp(found.x)
    blocks = [math.sqrt(1 - t) * Z for Z in old.blocks] + [math.sqrt(t) * Z for Z in new.blocks]
    return _Iterate(blocks, (1 - t) * old.XB + t * new.XB, F, weights(t))
