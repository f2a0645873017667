"""The rightmost eigenvalues from one rational Krylov space, which also shows that none is missed.

The space starts from a random block V₀. If w is a unit left eigenvector for λ, the Arnoldi relation
gives |wᴴV₀| ≤ ρ(λ), where ρ is the residual of solving (λM − A) X = M V₀ in the space. Apart from
poles at the Ritz values, ρ is the norm of an analytic function. So once all unstable Ritz values
have converged, and ρ is small on the imaginary axis, it is small in the right half-plane. An
eigenvalue can then hide there only if the random block all but misses its w.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from stillwake.core.blocks import norm
from stillwake.core.eigen.basics import LARGEST_RESIDUAL, ON_AXIS, SAME, Pairs, copies, is_upper
from stillwake.core.eigen.eigenspaces import completed
from stillwake.core.eigen.rational_space import RationalSpace
from stillwake.core.runtime.parallel import Array, ComplexArray, on_root
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System

# A block of two has a share of w below this, beside its usual one, about once in a million.
_UNLUCKY = 1e-3
_TOLERANCE = 1e-10
_WIDTH = 2
# The space ends at the first of these, or at the second if most of the work is done by then.
_LARGEST_DIMENSION, _DIMENSION_IF_NEAR, _NEAR = 840, 1400, 0.6
# Stable eigenvalues that have not converged are given up at these: in the search, and beside them.
_DIMENSION_FOR_STABLE, _DIMENSION_BESIDE = 600, 140
# A pole that would move by less than this factor is not worth a factorisation.
_SAME_POLE = 3.0


class _Ritz:
    """The space as an Arnoldi relation of S = (pole M − A)⁻¹M: S U = U T + W E, [U W] = V Q.

    `values` are those in the upper half-plane, rightmost first.
    """

    def __init__(self, space: RationalSpace, pole: float, lowest: float, fastest: float) -> None:
        m, self._pole, self._fastest = space.dimension, pole, fastest
        Q, R = np.linalg.qr(pole * space.K - space.H, mode="complete")
        T, E = np.vsplit(Q.T @ scipy.linalg.solve_triangular(R[:m], space.K.T, trans="T").T, [m])
        self._theta, self._Y = np.linalg.eig(T)
        self._Q, self._EY, self._start = Q[:, :m], E @ self._Y, Q[: space.width].T
        with np.errstate(all="ignore"):
            values = pole - 1 / self._theta.astype(complex)
            # A far pole sees little of an eigenvector's error.
            dimming = np.maximum(pole / np.maximum(np.abs(values), lowest), 1)
            misses = np.linalg.norm(self._EY, axis=0) / np.abs(self._theta) * dimming
        # Rounding leaves the constraint, whose eigenvalue is infinite.
        upper = np.flatnonzero((np.abs(values) < 100 * fastest) & is_upper(values))
        self._order = upper[np.argsort(-values[upper].real)]
        self.values, self.converged = values[self._order], misses[self._order] <= _TOLERANCE
        self.dimension = m

    def vectors(self, chosen: np.ndarray) -> ComplexArray:
        """In terms of V."""
        return self._Q @ self._Y[:, self._order[chosen]]

    def residuals(self) -> tuple[Array, Array]:
        """Frequencies at which ρ can peak, and ρ there. Rounding here can only raise it."""
        open_, fastest = self.values[~self.converged], self._fastest
        low = max(0.1 * np.abs(open_).min(initial=fastest), 1e-13 * fastest)
        grid = np.geomspace(low, 10 * fastest, round(30 * math.log10(10 * fastest / low)) + 2)
        omega = np.union1d(grid, open_.imag[np.abs(open_.real) < 0.2 * open_.imag])
        start, rest = np.vsplit(self._start, [len(self._Y)])
        residues = self._EY[:, None, :] * np.linalg.solve(self._Y, start).T
        resolvent = 1 / (1 / (self._pole - 1j * omega) - self._theta[:, None])
        return omega, np.linalg.norm(residues @ resolvent + rest[..., None], axis=(0, 1))


class _Look(NamedTuple):
    """The wanted Ritz pairs, and the rate at which something is still missing, if anything is."""

    values: ComplexArray
    vectors: ComplexArray
    pending: float | None
    done: float = 0.0


type _Judge = Callable[[_Ritz, bool], _Look]
"""Takes the Ritz values, and whether there is still room for what is not essential."""


def search(
    system: System, solver: ShiftedSolver, count: int, fastest: float, progress: Progress
) -> Pairs | None:
    """Every unstable pair, and stable ones up to `count`; None if the space would grow too large.

    A block of b vectors finds up to b copies of an eigenvalue, so if it finds b, more are sought.
    """
    goal = _UNLUCKY / math.sqrt(system.velocity.size)
    # The rightmost stable Ritz value near the real axis that has not converged.
    seen: list[float] = []

    def judge(ritz: _Ritz, patient: bool) -> _Look:
        values = ritz.values
        growing = values.real >= -ON_AXIS * np.abs(values).clip(np.abs(values[:count]).max())
        seen[:] = values[(np.abs(values.imag) < -0.1 * values.real) & ~ritz.converged].real[:1]
        candidates = np.flatnonzero(ritz.converged | growing | patient)
        wanted = candidates[: max(count, growing.sum())]
        wanted = candidates[copies(values[candidates], values[wanted]).any(axis=1)]
        omega, rho = ritz.residuals()
        rates, weights = np.abs(values[wanted[~ritz.converged[wanted]]]), None
        if not rho.max() <= goal:
            excess = np.log(np.nan_to_num(rho, nan=1.0).clip(goal) / goal)
            rates, weights = omega, excess**2 * np.gradient(np.log(omega))
        pending = None
        if len(rates):
            logarithms = np.log(rates.clip(1e-8 * fastest))
            pending = math.exp(np.average(logarithms, weights=weights))
        done = float(np.clip(np.log(rho.max() + 1e-300) / math.log(goal), 0, 1))
        return _Look(values[wanted], ritz.vectors(wanted), pending, done)

    pairs = _converged(system, solver, _WIDTH, fastest / 30, fastest, judge, progress)
    if pairs is None:
        return None
    # The judge ran on rank 0.
    if (place := system.comm.bcast(seen)) and all(value.real < place[0] for value, _ in pairs):
        known = np.array([value for value, _ in pairs], complex)
        more = _beside(system, solver, 0.9 * place[0], count, fastest)
        pairs += [pair for pair in more if not copies(known, np.array(pair[:1])).any()]
    return completed(system, solver, pairs, _WIDTH) if pairs else None


def _beside(
    system: System, solver: ShiftedSolver, pole: float, count: int, fastest: float
) -> Pairs:
    """Stable pairs near a negative pole. Poles on the right hardly part those that crowd there."""

    def judge(ritz: _Ritz, _: bool) -> _Look:
        wanted = np.flatnonzero(ritz.converged)
        enough = len(wanted) > count or ritz.dimension >= _DIMENSION_BESIDE
        return _Look(ritz.values[wanted], ritz.vectors(wanted), None if enough else pole)

    return _converged(system, solver, _WIDTH, pole, fastest, judge, silent) or []


def find_again(system: System, solver: ShiftedSolver, known: ComplexArray) -> Pairs | None:
    """The pairs of eigenvalues that are known, with their multiplicities; None if that fails."""
    needed, rates = copies(known, known).sum(axis=0), np.abs(known)
    if not rates.min() > ON_AXIS * rates.max() or not (np.abs(known.real) > SAME * rates).all():
        return None

    def judge(ritz: _Ritz, _: bool) -> _Look:
        matches = copies(ritz.values, known) & ritz.converged[:, None]
        wanted, lacking = matches.any(axis=1), matches.sum(axis=0) < needed
        pending = 1.1 * math.exp(np.log(rates[lacking]).mean()) if lacking.any() else None
        return _Look(ritz.values[wanted], ritz.vectors(wanted), pending)

    pole = 1.1 * math.exp(np.log(rates).mean())
    return _converged(system, solver, int(needed.max()), pole, rates.max(), judge, silent)


def _converged(
    system: System,
    solver: ShiftedSolver,
    width: int,
    pole: float,
    fastest: float,
    judge: _Judge,
    progress: Progress,
) -> Pairs | None:
    """Grows a space from this pole on, until the judge misses nothing."""
    most = min(_LARGEST_DIMENSION, system.order - 2 * width)
    if most < 10 * width:
        return None
    space = RationalSpace(system, solver, width)
    pole = lowest = solver.factor_near(pole, 0.1 * pole)

    def look() -> _Look | None:
        patient = space.dimension < min(_DIMENSION_FOR_STABLE, most - width)
        try:
            ritz = _Ritz(space, pole, lowest, fastest)
            return judge(ritz, patient) if len(ritz.values) else None
        except np.linalg.LinAlgError:
            return None

    while room := (most - space.dimension) // width:
        space.grow(min(max(10, space.dimension // (7 * width)), room))
        if (found := on_root(system.comm, look)) is None:
            break
        progress(found.done, f"dimension {space.dimension}")
        if found.done > _NEAR:
            most = min(_DIMENSION_IF_NEAR, system.order - 2 * width)
        if found.pending is None:
            return _verified(system, solver, found.values, space.fields(found.vectors))
        if not 1 / _SAME_POLE < found.pending / pole < _SAME_POLE:
            # The odd factor keeps the pole off an unstable real eigenvalue.
            pole = solver.factor_near(1.07 * found.pending, 0.1 * found.pending)
            lowest = min(lowest, pole)
    return None


def _verified(
    system: System, solver: ShiftedSolver, values: ComplexArray, modes: ComplexArray
) -> Pairs | None:
    """The pairs after a step of inverse iteration, if that shows their true residuals small."""
    pairs: Pairs = []
    rates = np.abs(values).clip(1e-3 * np.abs(values).max(initial=0.0) or abs(solver.shift or 1))
    for index in np.argsort(np.abs(np.log(rates / abs(solver.shift or 1)))):
        value, mode, rate = complex(values[index]), modes[:, index], rates[index]
        if not 1 / 30 < abs(solver.shift or 0) / rate < 30:
            solver.factor_near(3 * rate, 0.3 * rate)
        parts = multiply(system.M, np.column_stack([mode.real, mode.imag]))
        image = ((solver.shift or 0) - value) * (solver.solve(parts) @ np.array([1, 1j]))
        if not norm(system.comm, image - mode) <= LARGEST_RESIDUAL * norm(system.comm, mode):
            return None
        pairs.append((value, image))
    return pairs
