"""Reduced systems on a Krylov basis: the paper's two, and that of a stiff system."""

from typing import Literal, NamedTuple

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply
from stillwake.reduction.bases import Bases
from stillwake.reduction.basis import Basis
from stillwake.reduction.extended_arnoldi import ExtendedArnoldi
from stillwake.reduction.inverted import InvertedArnoldi
from stillwake.reduction.krylov import BlockArnoldi
from stillwake.reduction.statespace import StateSpace, at_points
from stillwake.reduction.truncation import Transformed, leading_states

type Form = Literal["galerkin", "arnoldi"]

# States in very different units leave the basis nearly dependent in the plain inner product.
_ONE_UNIT = 1e-10
# B may be huge in fast states. It counts for at most this many times what it drives slowly.
_ROUGHEST = 100


class GalerkinProjection:
    """The models that a growing Krylov `space` gives."""

    def __init__(
        self, space: BlockArnoldi | ExtendedArnoldi, own_rate: float | None = None
    ) -> None:
        self.space = space
        self._own_rate = own_rate

    def model(self, order: int | None = None) -> StateSpace:
        basis = self.space.basis
        return leading_states(galerkin_model(basis), order or basis.dimension)

    def matrices(self, order: int, form: Form) -> dict[str, Array]:
        return paper_matrices(self.space.basis, order, form)

    def bases(self, order: int, form: Form, kept: Transformed) -> Bases:
        """Of what is `kept` of the model on the first `order` columns."""
        basis = self.space.basis
        system = basis.system
        if form == "arnoldi" and (plain := _plain_basis(basis, order)):
            # Its states are Vᵀv, without M.
            V, MW = (basis.combine(plain.change @ X) for X in (kept.right, kept.left))
            return Bases(V, MW, system.velocity)
        V = basis.combine(kept.right)
        W = V if np.array_equal(kept.left, kept.right) else basis.combine(kept.left)
        return Bases(V, multiply(system.M, W), system.velocity)

    def estimated_residuals(self, model: StateSpace, frequencies: Array) -> Array:
        """Of the whole space's `model`, from the Arnoldi relation."""
        S = self.space.basis.leftover(self.space.width)[1]
        misses = np.linalg.norm(model.observed(S.T, frequencies), axis=(1, 2))
        size = np.linalg.norm(model.B)
        if self._own_rate:
            driven = at_points(model, np.eye(model.order), np.array([(1 + 1j) * self._own_rate]))
            size = min(size, _ROUGHEST * self._own_rate * np.linalg.norm(driven))
        return misses / size

    def residuals(self, model: StateSpace, frequencies: Array) -> Array:
        return true_residuals(self.space.basis, model, frequencies)


class StiffProjection(GalerkinProjection):
    """The same, without a product by A."""

    space: InvertedArnoldi

    def model(self, order: int | None = None) -> StateSpace:
        return self.space.model(order)

    def matrices(self, order: int, form: Form) -> dict[str, Array]:
        return as_paper_matrices(self.model(order), form)

    def bases(self, order: int, form: Form, kept: Transformed) -> Bases:
        """V lies in S times the Krylov space, from which the model reads its outputs too."""
        space, system = self.space, self.space.system
        slow = space.slow_part(order)
        V = space.images.combine(slow.Q @ np.linalg.solve(slow.H, kept.right))
        W = space.basis.combine(slow.left @ kept.left)
        return Bases(V, multiply(system.M, W), system.velocity)

    def estimated_residuals(self, model: StateSpace, frequencies: Array) -> Array:
        return self.space.residuals(frequencies)

    residuals = estimated_residuals


def galerkin_model(basis: Basis) -> StateSpace:
    """The system (M_m, A_m, B_m, C_m), in the coordinates in which M_m is the identity."""
    system = basis.system
    B, Ct = basis.coordinates(system.B), basis.coordinates(system.C.T)
    return StateSpace(basis.projected_matrix(), B, Ct.T, system.D)


class _PlainBasis(NamedTuple):
    """VᵀV, and the `change` that makes V orthonormal without M."""

    gram: Array
    change: Array


def _plain_basis(basis: Basis, order: int) -> _PlainBasis | None:
    panels = basis.panels(stop=order, width=64)
    gram = np.hstack([basis.coordinates(columns)[:order] for _, columns in panels])
    squares = np.linalg.eigvalsh(gram)
    if not squares[0] > _ONE_UNIT * squares[-1]:
        return None
    return _PlainBasis(gram, np.linalg.inv(np.linalg.cholesky(gram)).T)


def paper_matrices(basis: Basis, order: int, form: Form) -> dict[str, Array]:
    """The paper's matrices, on the first `order` columns made orthonormal without M.

    `arnoldi` gives T_m = VᵀM⁻¹ΠAV, B_m and C_m; `galerkin` gives M_m, A_m, B_m and C_m.
    """
    system, model = basis.system, galerkin_model(basis)
    if not (plain := _plain_basis(basis, order)):
        return as_paper_matrices(leading_states(model, order), form)
    gram, change = plain
    C = model.C[:, :order] @ change
    if form == "galerkin":
        A, B = change.T @ model.A[:order, :order] @ change, change.T @ model.B[:order]
        return {"M_m": change.T @ change, "A_m": A, "B_m": B, "C_m": C}
    panels = (columns for _, columns in basis.panels(stop=order, width=64))
    images = (system.mass.solve(system.apply(columns)) for columns in panels)
    T = change.T @ np.hstack([basis.coordinates(X)[:order] for X in images]) @ change
    return {"T_m": T, "B_m": change.T @ gram @ model.B[:order], "C_m": C}


def as_paper_matrices(model: StateSpace, form: Form) -> dict[str, Array]:
    """Both forms are one on a basis that is orthonormal in M."""
    if form == "arnoldi":
        return {"T_m": model.A, "B_m": model.B, "C_m": model.C}
    return {"M_m": np.eye(model.order), "A_m": model.A, "B_m": model.B, "C_m": model.C}


def true_residuals(basis: Basis, model: StateSpace, frequencies: Array) -> Array:
    """How far the states of the basis's `galerkin_model` are from solving (iωM − A) X = B.

    Each is relative to B, in the norm of M⁻¹Π, from the full matrices.
    """
    system = basis.system

    def size(R: Array) -> float:
        X = system.mass.solve(R)
        return float(np.sqrt(np.trace(inner(system.comm, X, multiply(system.M, X)))))

    sizes, zero = [], np.zeros_like(system.B)
    for omega, x in zip(frequencies, model.observed(np.eye(model.order), frequencies), strict=True):
        X = basis.combine(np.hstack([x.real, x.imag, omega * x.imag, -omega * x.real]))
        state, rate = np.hsplit(X, 2)
        sizes.append(
            size(np.hstack([system.B, zero]) + system.apply(state) + multiply(system.M, rate))
        )
    return np.array(sizes) / size(system.B)
