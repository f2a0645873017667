"""The small equation T Y + Y Tᵀ − Y b bᵀ Y + c cᵀ = 0, by structure-preserving doubling.

The iteration is that of Chu, Fan and Lin (2005). Here the quadratic term has the rank of the
inputs, so it is kept as a factor: an iteration then costs three products and no inverse.
"""

from contextlib import suppress

import numpy as np

from stillwake.core.runtime.parallel import Array

_MOST_DOUBLINGS = 60
_MOST_CORRECTIONS = 4
# The next doubling would add at most ‖E‖² ‖Y‖.
_VANISHED = 1e-7


def small_residual(T: Array, b: Array, c: Array, Y: Array) -> Array:
    TY, Yb = T @ Y, Y @ b
    return TY + TY.T - Yb @ Yb.T + c @ c.T


def solve_small_riccati(
    T: Array, b: Array, c: Array, shift: float, accuracy: float
) -> Array | None:
    """The stabilising solution, or None where doubling finds none.

    `shift` is best near the geometric middle of T's eigenvalues. Rounding errors are corrected
    until the residual is below `accuracy` ‖c cᵀ‖, or falls no further.
    """
    goal = accuracy * np.linalg.norm(c.T @ c)
    Y = None
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        Y = _double(*_first_doublings(*_cayley(T, b, c, shift)))
        R = small_residual(T, b, c, Y)
        for _ in range(_MOST_CORRECTIONS):
            if np.linalg.norm(R) <= goal:
                break
            # A Newton step: a Lyapunov equation for the closed loop, with R as its source.
            E, g, h = _cayley(T - (Y @ b) @ b.T, b[:, :0], np.eye(len(T)), shift)
            corrected = Y + _double(E, g, h @ R @ h.T)
            smaller = small_residual(T, b, c, corrected)
            if np.linalg.norm(smaller) >= np.linalg.norm(R):
                break
            Y, R = corrected, smaller
    return Y


def _cayley(T: Array, b: Array, c: Array, shift: float) -> tuple[Array, Array, Array]:
    """E, g and h of Y = h hᵀ + E Y (I + g gᵀY)⁻¹Eᵀ, which has the same solution."""
    resolvent = np.linalg.inv(T - shift * np.eye(len(T)))
    h = resolvent @ c
    coupling = h.T @ b
    whitening = _inverse_root(coupling.T @ coupling)
    g = resolvent.T @ b @ whitening
    E = np.eye(len(T)) + 2 * shift * (resolvent - (h @ coupling @ whitening) @ g.T)
    return E, np.sqrt(2 * shift) * g, np.sqrt(2 * shift) * _damped(h, coupling)


def _first_doublings(E: Array, g: Array, h: Array) -> tuple[Array, Array, Array]:
    """E, g and Y after the doublings in which Y = h hᵀ has low rank: one product each."""
    while 0 < 2 * h.shape[1] < len(E) and np.linalg.norm(E) > _VANISHED:
        coupling = h.T @ g
        whitening = _inverse_root(coupling.T @ coupling)
        Ep, q = E.T @ (g @ whitening), h @ (coupling @ whitening)
        g, h = _compressed(np.hstack([g, Ep])), np.hstack([h, E @ _damped(h, coupling)])
        E = E @ (E - q @ Ep.T)
    return E, g, h @ h.T


def _double(E: Array, g: Array, Y: Array) -> Array:
    """The limit of Y. With no g, this is Smith's method for a Lyapunov equation."""
    for _ in range(_MOST_DOUBLINGS):
        size = np.linalg.norm(E)
        if not size < 1e100:
            break
        Yg = Y @ g
        whitening = _inverse_root(g.T @ Yg)
        Ep, q = E.T @ (g @ whitening), Yg @ whitening
        increment = E @ (Y - q @ q.T) @ E.T
        Y = Y + (increment + increment.T) / 2
        if size**2 <= _VANISHED:
            return Y
        g, E = _compressed(np.hstack([g, Ep])), E @ (E - q @ Ep.T)
    raise np.linalg.LinAlgError("doubling does not converge")


def _inverse_root(square: Array) -> Array:
    """W with W Wᵀ = (I + square)⁻¹."""
    return np.linalg.inv(np.linalg.cholesky(np.eye(len(square)) + square)).T


def _damped(h: Array, coupling: Array) -> Array:
    """h (I + coupling couplingᵀ)^(−1/2), at the cost of the coupling's few columns."""
    U, values, _ = np.linalg.svd(coupling, full_matrices=False)
    return h - (h @ U * (1 - 1 / np.hypot(1, values))) @ U.T


def _compressed(g: Array) -> Array:
    """A narrower factor of g gᵀ."""
    if g.shape[1] <= min(16, len(g)):
        return g
    squares, directions = np.linalg.eigh(g.T @ g)
    return g @ directions[:, squares > 1e-16 * squares[-1]]
