"""The base flow, by Newton's method with continuation in the Reynolds number."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stillwake.core.blocks import inner, norm
from stillwake.core.reprs import fields_repr
from stillwake.core.runtime.errors import ComputationError, InputError, SingularMatrixError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.sparse import multiply, own_rows
from stillwake.flow.domain import Domain
from stillwake.flow.heat.transport import least_diffusivity

# Of the residual, relative to that of the fluid at rest.
_TOLERANCE = 1e-11
# Of Newton's correction, relative to the velocity. Thin cells can swell the residual of the fluid
# at rest, or keep the base flow's above its tolerance by rounding, so this is what decides.
_LARGEST_CORRECTION = 1e-7
# A base flow on the way to another Reynolds number is only a first guess.
_CORRECTION_ON_THE_WAY = 1e-3
# Far more than any branch has needed that can be followed at all.
_MOST_ITERATIONS = 12
_MOST_ATTEMPTS = 80
# Newton's method converges from Stokes flow up to about here.
_FIRST_REYNOLDS = 40.0
# Of a force: what rounding leaves of one that the pressure balances.
_BALANCED = 1e-12
# So many solves cost about as much as a new factorisation.
_MOST_CHORDS = 30
# Longer strides can land on another branch of base flows.
_LONGEST_STRIDE = math.log(2.5)
_SHORTEST_STRIDE = math.log(1.002)


@dataclass(frozen=True, eq=False)
class SteadyState:
    """This rank's part of the fields. `residual` is relative to that of the fluid at rest."""

    reynolds: float
    viscosity: float
    velocity: Array
    pressure: Array
    residual: float

    __repr__ = fields_repr


def momentum_residual(domain: Domain, w: Array, p: Array, viscosity: float) -> Array:
    """F(w) + G p on all unknowns. On a wall, it is the force that the fluid exerts."""
    force = domain.equations.residual(w, viscosity) + multiply(domain.equations.G, p)
    return domain.mean_flow.balanced(force)


def solve_steady(
    domain: Domain,
    reynolds: float,
    viscosity: float,
    start: SteadyState | None = None,
    progress: Progress = silent,
    advice: Callable[[SteadyState], str] = lambda last: "",
) -> SteadyState:
    """Follows the branch that leaves Stokes flow, or the one that `start` lies on.

    If it fails, `advice` words the likely cause from the last state that was found.
    """
    stride = _LONGEST_STRIDE
    first = min(reynolds, _FIRST_REYNOLDS * least_diffusivity(domain.heat, 1.0))

    def creeping() -> SteadyState:
        # The speed that buoyancy causes depends on the viscosity, so it must be the first trial's.
        return _stokes(domain, viscosity * reynolds / first if domain.heat else viscosity)

    state = start or creeping()
    for _ in range(_MOST_ATTEMPTS):
        trial = first
        if state.reynolds:
            gap = math.log(reynolds / state.reynolds)
            last = abs(gap) <= stride
            trial = reynolds if last else state.reynolds * math.exp(math.copysign(stride, gap))
        progress(min(state.reynolds / reynolds, 1.0), f"Newton at Re {trial:.4g}")
        found = _newton(domain, state, trial, viscosity * reynolds / trial, trial == reynolds)
        if found is not None and trial == reynolds:
            return found
        if found is not None:
            state = found
            stride = min(1.3 * stride, _LONGEST_STRIDE)
        elif state.reynolds:
            stride = abs(math.log(trial / state.reynolds)) / 2
        else:
            first /= 4
            state = creeping() if domain.heat else state
        if stride < _SHORTEST_STRIDE:
            break
    reached = "no base flow"
    if state.reynolds:
        reached = f"base flows as far as Re {state.reynolds:.4g}, but none"
    raise ComputationError(f"Newton's method found {reached} at Re {reynolds:g}. {advice(state)}")


def _stokes(domain: Domain, viscosity: float) -> SteadyState:
    w = domain.boundary_values
    diffusion = domain.equations.jacobian(np.zeros_like(w), viscosity)
    force = multiply(diffusion, w) + domain.equations.residual(np.zeros_like(w), viscosity)
    diffusion.destroy()
    is_term_driven = bool(domain.terms) and not norm(domain.comm, w)
    try:
        step, p = _correction(domain, np.zeros_like(w), viscosity, *_defects(domain, w, force))
    except SingularMatrixError as error:
        if not is_term_driven or domain.walls:
            raise
        raise ComputationError(
            f"{error}\nNewton's method starts from rest, so a flow without a wall needs a drag "
            "that is linear in the velocity. If the terms have none, add a weak one."
        ) from None
    if is_term_driven:
        left = domain.P.T @ (force + multiply(domain.equations.G, p))
        if norm(domain.comm, left) < _BALANCED * norm(domain.comm, force):
            raise InputError(
                "Nothing drives the flow: the pressure balances the force of [[terms]], so the "
                "fluid rests. A uniform force needs periodic sides or outflows along it."
            )
    return SteadyState(0.0, math.inf, w + step, np.zeros(domain.R.shape[0]), math.inf)


def _defects(domain: Domain, w: Array, force: Array) -> tuple[Array, Array]:
    return domain.P.T @ force, multiply(domain.divergence, w)


def _correction(
    domain: Domain, about: Array, viscosity: float, momentum: Array, divergence: Array
) -> tuple[Array, Array]:
    A = domain.free_jacobian(about, viscosity)
    rows = own_rows(A)
    A.destroy()
    # With the terms of sM − A, this analysis serves the later solvers too.
    domain.newton_solver.factor([(0.0, own_rows(domain.M)), (-1.0, rows)])
    return _solved(domain, momentum, divergence)


def _solved(domain: Domain, momentum: Array, divergence: Array) -> tuple[Array, Array]:
    """With the factors of the last correction."""
    v, q = domain.newton_solver.solve_with_pressure(momentum[:, None], -divergence[:, None])
    return domain.P @ v[:, 0], domain.R @ q[:, 0]


def _newton(
    domain: Domain, start: SteadyState, reynolds: float, viscosity: float, final: bool
) -> SteadyState | None:
    """The state at this Reynolds number, or None as soon as the steps stop shrinking."""

    def defects(w: Array, p: Array) -> tuple[Array, Array]:
        return _defects(domain, w, momentum_residual(domain, w, p, viscosity))

    def missed(momentum: Array, divergence: Array) -> float:
        return norm(domain.comm, np.concatenate([momentum, divergence])) / at_rest

    def is_converged(residual: float, correction: float, tolerance: float) -> bool:
        if not final:
            return correction < _CORRECTION_ON_THE_WAY
        return residual <= tolerance and correction <= _LARGEST_CORRECTION

    w, p = start.velocity, start.pressure
    at_rest = norm(domain.comm, np.concatenate(defects(domain.boundary_values, 0 * p)))
    change = error = math.inf
    for _ in range(_MOST_ITERATIONS):
        residual = missed(*(misses := defects(w, p)))
        if is_converged(residual, error, _TOLERANCE) or change <= _LARGEST_CORRECTION:
            return SteadyState(reynolds, viscosity, w, p, residual)
        try:
            dw, dp = _correction(domain, w, viscosity, *misses)
        except SingularMatrixError:
            return None
        previous = change
        change = norm(domain.comm, dw) / norm(domain.comm, w)
        if not change < min(previous, 1.0):
            return None
        chords = _Chords(domain, np.append(w, p), np.append(dw, dp))
        w, p = w + dw, p + dp
        error = change
        idle = 0
        # A factorisation costs as much as tens of solves, so it serves for as long as it helps.
        for _ in range(_MOST_CHORDS):
            trial = np.split(chords.next(), [len(w)])
            dw, dp = _solved(domain, *(misses := defects(*trial)))
            size = norm(domain.comm, dw) / norm(domain.comm, w)
            idle += 1
            if size < 0.9 * error:
                w, p = trial
                error = size
                idle = 0
            # Solves are cheap, so they aim well below the tolerance.
            done = is_converged(missed(*misses), error, 1e-3 * _TOLERANCE)
            if done or idle > 2 or not size < change:
                break
            chords.add(np.concatenate(trial), np.append(dw, dp))
    return None


class _Chords:
    """Anderson's mixing of states and their corrections, which all come from one Jacobian."""

    def __init__(self, domain: Domain, state: Array, correction: Array) -> None:
        self._comm, self._velocities = domain.comm, domain.space.size
        self._last, self._count = (state + correction, correction), 0
        # The changes of the corrected state, and of the velocity's correction.
        self._moves = np.empty((_MOST_CHORDS, len(state)))
        self._changes = np.empty((_MOST_CHORDS, self._velocities))

    def add(self, state: Array, correction: Array) -> None:
        change = (correction - self._last[1])[: self._velocities]
        length = norm(self._comm, change) or 1.0
        self._moves[self._count] = (state + correction - self._last[0]) / length
        self._changes[self._count] = change / length
        self._last, self._count = (state + correction, correction), self._count + 1

    def next(self) -> Array:
        changes, correction = self._changes[: self._count].T, self._last[1][: self._velocities]
        gram, overlaps = (inner(self._comm, changes, X) for X in (changes, correction))
        shares = self._comm.bcast(np.linalg.lstsq(gram, overlaps, 1e-13)[0])
        return self._last[0] - shares @ self._moves[: self._count]
