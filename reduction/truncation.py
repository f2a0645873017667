"""Balanced truncation of a small model, which keeps its unstable part whole."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from stillwake.core.arnoldi import split_modes
from stillwake.core.runtime.parallel import Array
from stillwake.reduction.marginal import NO_GAPS, Gaps
from stillwake.reduction.statespace import StateSpace


def balancing(cross: Array) -> tuple[Array, Array, Array]:
    """From the product LᵀR of two Gramians' factors: σ, U, V with L U and R V balancing.

    Values lost in rounding are left out.
    """
    U, values, Vt = np.linalg.svd(cross, full_matrices=False)
    kept = values > 1e-14 * values.max(initial=0.0)
    roots = np.sqrt(values[kept])
    return values[kept], U[:, kept] / roots, Vt[kept].T / roots


def leading_states(model: StateSpace, order: int) -> StateSpace:
    return StateSpace(model.A[:order, :order], model.B[:order], model.C[:, :order], model.D)


class Transformed(NamedTuple):
    """A `model` whose states z stand for another's x = `right` z, with z = `left`ᵀx."""

    model: StateSpace
    right: Array
    left: Array

    @classmethod
    def unchanged(cls, model: StateSpace) -> "Transformed":
        identity = np.eye(model.order)
        return cls(model, identity, identity)

    def leading(self, order: int) -> "Transformed":
        model = leading_states(self.model, order)
        return Transformed(model, self.right[:, :order], self.left[:, :order])


def balance(model: StateSpace, gaps: Gaps = NO_GAPS) -> tuple[Transformed, Array]:
    """The model with its states ordered by Hankel singular value, and those values.

    Unstable states and those in the `gaps` come first, with the value ∞. Truncation then keeps
    the `leading` ones.
    """
    # Rounding may have put a pole this far to the left of the axis.
    edge = -1e-14 * float(np.linalg.norm(model.A, 1))
    T, A, right, left = split_modes(model.A, lambda pole: pole.real >= edge or gaps.hold(pole))
    count = len(T)
    # A pole that only rounding keeps off the axis goes onto it: an integrator stays one.
    on_axis = np.flatnonzero(np.abs(np.diag(T)) <= gaps.rounding)
    T[on_axis, on_axis] = 0.0
    unstable, stable = slice(count), slice(count, None)
    B, C = left @ model.B, model.C @ right
    if count == model.order:
        split = Transformed(StateSpace(T, B, C, model.D), right, left.T)
        return split if on_axis.size else Transformed.unchanged(model), np.full(count, np.inf)
    R, L = _gramian_factor(A, B[stable]), _gramian_factor(A.T, C[:, stable].T)
    values, to_left, to_right = balancing(L.T @ R)
    L, R = L @ to_left, R @ to_right
    balanced = StateSpace(
        scipy.linalg.block_diag(T, L.T @ A @ R),
        np.vstack([B[unstable], L.T @ B[stable]]),
        np.hstack([C[:, unstable], C[:, stable] @ R]),
        model.D,
    )
    right = np.hstack([right[:, unstable], right[:, stable] @ R])
    left = np.hstack([left[unstable].T, left[stable].T @ L])
    return Transformed(balanced, right, left), np.append(np.full(count, np.inf), values)


def _gramian_factor(A: Array, B: Array) -> Array:
    """Z with A Z Zᵀ + Z ZᵀAᵀ + B Bᵀ = 0, by Smith's doubling on the factor.

    Factoring a computed Gramian would lose the Hankel values below 1e-8 of the largest.
    """
    shift = np.exp(np.linalg.slogdet(A)[1] / len(A))
    resolvent = np.linalg.inv(A - shift * np.eye(len(A)))
    E, Z = np.eye(len(A)) + 2 * shift * resolvent, np.sqrt(2 * shift) * resolvent @ B
    for _ in range(60):
        if np.linalg.norm(E) < 1e-15:
            break
        Z, E = np.hstack([Z, E @ Z]), E @ E
        if Z.shape[1] > len(A):
            Z = np.linalg.qr(Z.T, mode="r").T
    return Z
