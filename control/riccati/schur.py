"""The Riccati equation of a small system, as a dense one: AᵀX + X A − X B BᵀX + CᵀC = 0.

The stable invariant subspace of the balanced Hamiltonian matrix gives X (Laub, 1979). Newton's
method refines it, and its last correction estimates the error of the gain.
"""

import math
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from stillwake.control.riccati.convergence import (
    Check,
    MissedToleranceError,
    Solved,
    advice_at,
    missed,
)
from stillwake.core.dense_form import MOST_STATES, DenseForm, dense_form
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, on_root_only
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.system import System

_MOST_CORRECTIONS = 8
_EPS = float(np.finfo(float).eps)


class _Dense(NamedTuple):
    Z: Array
    residual: float
    gain_error: float

    @property
    def error(self) -> float:
        return max(self.residual, self.gain_error)


def solve_densely(
    system: System, tolerance: float, max_dimension: int, progress: Progress = silent
) -> Solved:
    """The residual is relative to the largest term of the balanced equation.

    The constant term alone would not do: in a chain of integrators, the rounding errors of the
    other terms exceed it.
    """
    if not fits_densely(system, max_dimension):
        raise InputError(
            f"The system has {system.velocity.size} unknowns, and a dense solve takes at most "
            f"{min(MOST_STATES, max_dimension)}. Use the method 'rational'."
        )
    progress(0.0, f"{system.order} states, densely")
    form = dense_form(system)
    found = on_root_only(system.comm, lambda: form and _solve(form, tolerance))
    if (figures := system.comm.bcast(found and found[1:])) is None:
        finding = "the dense solver found no stabilising solution."
        raise MissedToleranceError(missed(tolerance, finding), floor=math.inf)
    residual, gain_error = figures
    if not (floor := max(residual, gain_error**2)) <= tolerance:
        finding = (
            f"rounding errors hold the dense solver's residual at {residual:.1e}, and K may be "
            f"wrong by {gain_error:.1e}."
        )
        raise MissedToleranceError(missed(tolerance, finding), advice_at(floor), floor)
    Z = system.velocity.scatter(found and found.Z)
    return Solved(Z, residual, gain_error, (Check(system.order, residual),))


def fits_densely(system: System, max_dimension: int) -> bool:
    return system.velocity.size <= min(MOST_STATES, max_dimension)


def _solve(form: DenseForm, tolerance: float) -> _Dense | None:
    form, best = form.balanced_with_ports(), None
    # What LAPACK warns of shows in the residual and in the correction.
    with warnings.catch_warnings(action="ignore"), suppress(np.linalg.LinAlgError, ValueError):
        X = _from_stable_subspace(form)
        for _ in range(_MOST_CORRECTIONS):
            X, found = _corrected(form, X)
            stalled = best is not None and found.error > 0.5 * best.error
            if best is None or found.error < best.error:
                best = found
            if stalled and best.error <= tolerance:
                break
    return best


def _from_stable_subspace(form: DenseForm) -> Array:
    states = len(form.A)
    _, U, stable = scipy.linalg.schur(form.hamiltonian(), sort="lhp")
    if stable != states:
        raise np.linalg.LinAlgError("the Hamiltonian has eigenvalues on the imaginary axis")
    X = np.linalg.solve(U[:states, :states].T, U[states:, :states].T)
    return (X + X.T) / 2


def _corrected(form: DenseForm, X: Array) -> tuple[Array, _Dense]:
    """The next Newton iterate, and what that step shows of this one."""
    A, B, C = form.A, form.B, form.C
    L = _factor(X)
    X = L @ L.T
    XA, XB = X @ A, X @ B
    R = XA + XA.T - XB @ XB.T + C.T @ C
    residual = _ratio(R, max(np.abs(X) @ np.abs(A), XB @ XB.T, C.T @ C, key=np.linalg.norm))

    T, U = scipy.linalg.schur(A - B @ XB.T)
    decay = -np.diag(T).max()
    if not decay > 0:
        raise np.linalg.LinAlgError("the iterate does not stabilise")
    E, scale, _ = scipy.linalg.lapack.dtrsyl(T, T, -U.T @ R @ U, trana="T")
    E = U @ (E + E.T) @ U.T / (2 * scale)
    # The gain must be right in the balanced units, and in the norm of M⁻¹.
    scales = form.scales[:, None]
    errors = _ratio(E @ B, XB), _ratio(E @ B / scales, XB / scales)
    # No correction sees how rounding in the fast states of A has moved its slow modes.
    unseen = _EPS * form.size / np.abs(np.linalg.eigvals(T)).min()
    return X + E, _Dense(form.V @ (L / scales**2), residual, max(*errors, float(unseen)))


def _factor(X: Array) -> Array:
    """L with X = L Lᵀ. Each entry keeps its digits, however uneven the diagonal is."""
    lengths = np.sqrt(np.abs(np.diag(X)))
    lengths = np.maximum(lengths, _EPS * lengths.max() or 1.0)
    weights, vectors = np.linalg.eigh(X / lengths / lengths[:, None])
    return lengths[:, None] * vectors[:, weights > 0] * np.sqrt(weights[weights > 0])


def _ratio(part: Array, whole: Array) -> float:
    """Infinite if only the whole is zero."""
    return float(np.linalg.norm(part) / np.linalg.norm(whole)) if part.any() else 0.0
