"""A small system as dense matrices, without its constraint, in units that suit its dynamics.

The states of a companion form may differ by thirty decades, and every dense method makes errors
relative to the largest entry. Balancing scales the states by powers of two, which is exact.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from stillwake.core.runtime.parallel import Array, on_root_only
from stillwake.core.sparse import multiply
from stillwake.core.system import System, mass_roots

FEW_STATES = 100
"""Up to so many, a Krylov space would soon be the whole space, and dense methods come first."""
MOST_STATES = 1000
"""Up to so many, they step in where a Krylov space has failed. They then take ten seconds or so."""
_MOST_STEPS = 100


class DenseForm(NamedTuple):
    """x' = A x + B u and y = C x + D u, with v = V x and VᵀM V = diag(`scales`)².

    The rows of V are in the order of files.
    """

    A: Array
    B: Array
    C: Array
    V: Array
    scales: Array

    @property
    def size(self) -> float:
        """The norm of A, to which the rounding errors of dense methods are relative."""
        return float(np.linalg.norm(self.A, 1))

    def scaled(self, by: Array) -> "DenseForm":
        """With each state in a unit that is larger by its factor."""
        A, B = self.A * by / by[:, None], self.B / by[:, None]
        return DenseForm(A, B, self.C * by, self.V * by, self.scales * by)

    def hamiltonian(self) -> Array:
        """That of the Riccati equation with unit weights."""
        return np.block([[self.A, -self.B @ self.B.T], [-self.C.T @ self.C, -self.A.T]])

    def balanced_with_ports(self) -> "DenseForm":
        """So that the rows and columns of the `hamiltonian` have like sizes (Benner, 2001)."""
        states, costates = np.split(np.log2(_balancing(self.hamiltonian())), 2)
        return self.scaled(2.0 ** np.round((states - costates) / 2))

    def balanced(self) -> "DenseForm":
        """So that those of A have. The ports decide what A leaves open."""
        form = self.balanced_with_ports()
        return form.scaled(_balancing(form.A))


def dense_form(system: System) -> DenseForm | None:
    """On rank 0, and None elsewhere. It includes the system's loop, and is not yet balanced."""
    rows, pressures = system.velocity, system.pressure
    identity = np.eye(rows.size)[rows.ids]
    G = multiply(system.G, np.eye(pressures.size)[pressures.ids])
    blocks = multiply(system.M, identity), system.apply(identity), G, system.B, system.C.T
    M, A, G, B, Ct, roots = (rows.gather(block) for block in (*blocks, mass_roots(system)))

    def on_null_space() -> DenseForm:
        N = _null_space(G / roots) / roots
        factor = scipy.linalg.cholesky(N.T @ M @ N, lower=True)
        V = scipy.linalg.solve_triangular(factor, N.T, lower=True).T
        return DenseForm(V.T @ A @ V, V.T @ B, Ct.T @ V, V, np.ones(len(factor)))

    return on_root_only(system.comm, on_null_space)


def _null_space(G: Array) -> Array:
    """Of Gᵀ. States that no constraint touches stay unmixed, so that balancing can reach them."""
    # A column with one entry holds that unknown at zero, and it stays so exactly.
    holds = np.count_nonzero(G, axis=0) == 1
    held = G[:, holds].any(axis=1)
    G = np.where(held[:, None], 0.0, G)[:, ~holds]
    touched = G.any(axis=1)
    free = np.eye(len(G))[:, ~touched & ~held]
    if not touched.any():
        return free
    Q = scipy.linalg.qr(G[touched])[0][:, G.shape[1] :]
    return np.hstack([free, np.eye(len(G))[:, touched] @ Q])


def _balancing(matrix: Array) -> Array:
    """Powers of two d for which the entries a_ij d_j / d_i have about the least sum of squares.

    LAPACK only brings neighbours within a factor of two, which adds up along a chain of states.
    Newton's method on log d goes on from there, within each set of mutually coupled states.
    """
    # SciPy's `matrix_balance` casts the factors to integers, which they overflow.
    balanced, _, _, first, _ = scipy.linalg.lapack.dgebal(matrix, scale=1, permute=0)
    _, group = connected_components(balanced != 0, connection="strong")
    coupled = (group == group[:, None]) & ~np.eye(len(group), dtype=bool)
    squares = np.where(coupled, balanced / (np.abs(balanced).max() or 1.0), 0.0) ** 2
    logs = np.zeros(len(matrix))
    for _ in range(_MOST_STEPS):
        links = squares + squares.T
        degrees = links.sum(axis=1)
        # The small excess on the diagonal holds each set of states in its place.
        laplacian = np.diag((1 + 1e-10) * degrees + (degrees == 0)) - links
        factors = scipy.linalg.cho_factor(laplacian)
        step = scipy.linalg.cho_solve(factors, squares.sum(axis=1) - squares.sum(axis=0))
        changes = np.where(squares > 0, step - step[:, None], 0.0)
        if np.abs(changes).max() < 0.1:
            break
        while np.sum(squares * np.expm1(np.minimum(changes, 200))) > 1e-14 * squares.sum():
            step, changes = step / 2, changes / 2
        logs += step / 2
        squares *= np.exp(changes)
    return first * 2.0 ** np.round(logs / np.log(2))
