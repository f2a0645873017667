"""The small equation T Y + Y Tᵀ − Y b bᵀ Y + c cᵀ = 0, by structure-preserving doubling.

The iteration is that of Chu, Fan and Lin (2005). Here the quadratic term has the rank of the
inputs, so it is kept as a factor: an iteration then costs three products and no inverse.
"""

import numpy as np

from stillwake.core.parallel import Array

_MOST_DOUBLINGS = 60
_MOST_CORRECTIONS = 4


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
    Y = _double(T, b, c, shift, np.eye(c.shape[1]))
    if Y is None:
        return None
    goal = accuracy * np.linalg.norm(c.T @ c)
    R = small_residual(T, b, c, Y)
    for _ in range(_MOST_CORRECTIONS):
        if np.linalg.norm(R) <= goal:
            break
        # A Newton step: a Lyapunov equation for the closed loop, with R as its source.
        step = _double(T - (Y @ b) @ b.T, b[:, :0], np.eye(len(T)), shift, R)
        if step is None:
            break
        corrected = small_residual(T, b, c, Y + step)
        if np.linalg.norm(corrected) >= np.linalg.norm(R):
            break
        Y, R = Y + step, corrected
    return Y


def _double(T: Array, b: Array, c: Array, shift: float, weight: Array) -> Array | None:
    """Solves T Y + Y Tᵀ − Y b bᵀ Y + c weight cᵀ = 0. With no b, this is Smith's method."""
    with np.errstate(all="ignore"):
        try:
            E, g, Y = _cayley_start(T, b, c, shift, weight)
            for _ in range(_MOST_DOUBLINGS):
                p, q = _damping(g, Y)
                Ep = E.T @ p
                increment = E @ (Y - q @ q.T) @ E.T
                Y = Y + (increment + increment.T) / 2
                E = E @ E - (E @ q) @ Ep.T
                # The next increment is at most ‖E‖² ‖Y‖.
                size = np.linalg.norm(E)
                if size < 1e-7:
                    return Y
                if not size < 1e100:
                    break
                g = _compressed(np.hstack([g, Ep]))
        except np.linalg.LinAlgError:
            pass
    return None


def _cayley_start(
    T: Array, b: Array, c: Array, shift: float, weight: Array
) -> tuple[Array, Array, Array]:
    """E, g and Y of the discrete-time equation that has the same solution."""
    resolvent = np.linalg.inv(T - shift * np.eye(len(T)))
    forward, backward = resolvent @ c, resolvent.T @ b
    coupling = weight @ (forward.T @ b)
    root = np.linalg.cholesky(np.eye(b.shape[1]) + (b.T @ forward) @ coupling)
    g, damped = (np.linalg.solve(root, block.T).T for block in (backward, forward @ coupling))
    E = np.eye(len(T)) + 2 * shift * (resolvent - damped @ g.T)
    return E, np.sqrt(2 * shift) * g, 2 * shift * (forward @ weight @ forward.T - damped @ damped.T)


def _damping(g: Array, Y: Array) -> tuple[Array, Array]:
    """p and q with (I + g gᵀ Y)⁻¹ = I − p qᵀ."""
    Yg = Y @ g
    whitening = np.linalg.inv(np.linalg.cholesky(np.eye(g.shape[1]) + g.T @ Yg)).T
    return g @ whitening, Yg @ whitening


def _compressed(g: Array) -> Array:
    """A narrower factor of g gᵀ."""
    if g.shape[1] <= min(16, len(g)):
        return g
    squares, directions = np.linalg.eigh(g.T @ g)
    return g @ directions[:, squares > 1e-16 * squares[-1]]
