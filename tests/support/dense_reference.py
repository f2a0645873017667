"""Small systems, and their answers by dense algebra on the null space of Gᵀ."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from stillwake.core.sparse import own_rows


def random_matrices(seed, n=30, constraints=6, inputs=2, outputs=3, shift=0.7):
    """A few unstable modes, a mass matrix that is not diagonal, and a feedthrough."""
    rng = np.random.default_rng(seed)
    root = np.eye(n) + 0.3 * rng.standard_normal((n, n)) / np.sqrt(n)
    return {
        "M": root @ root.T,
        "A": rng.standard_normal((n, n)) / np.sqrt(n) - shift * np.eye(n),
        "G": rng.standard_normal((n, constraints)),
        "B": rng.standard_normal((n, inputs)),
        "C": rng.standard_normal((outputs, n)),
        "D": rng.standard_normal((outputs, inputs)),
    }


def with_planted_modes(eigenvalues, n=600, seed=0):
    """A heat equation beside 2×2 blocks that have these eigenvalues."""
    rng = np.random.default_rng(seed)
    heat = 100 * sp.diags_array([1.0, -2.001, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    blocks = [[[z.real, z.imag], [-z.imag, z.real]] if z.imag else [[z.real]] for z in eigenvalues]
    A = sp.block_diag([heat, *map(np.array, blocks)], format="csr")
    size = A.shape[0]
    B, C = rng.standard_normal((size, 2)), rng.standard_normal((2, size))
    return {"M": sp.eye_array(size), "A": A, "B": B, "C": C}


def matrices_of(system):
    """A system on one rank, in its own numbering."""
    sparse = {name: own_rows(getattr(system, name)).toarray() for name in "MAG"}
    return sparse | {"B": system.B, "C": system.C, "D": system.D}


class Dense:
    """x' = A x + B u with v = N x, where N spans the null space and NᵀM N = I."""

    def __init__(self, matrices):
        self.M = M = matrices["M"]
        N = scipy.linalg.null_space(matrices["G"].T) if matrices["G"].size else np.eye(len(M))
        self.N = N = N @ np.linalg.inv(np.linalg.cholesky(N.T @ M @ N)).T
        self.A, self.B = N.T @ matrices["A"] @ N, N.T @ matrices["B"]
        self.C, self.D = matrices["C"] @ N, matrices["D"]

    def gain(self, R=1.0, Q=1.0):
        R, Q = np.diag(R * np.ones(len(self.B.T))), np.diag(Q * np.ones(len(self.C)))
        X = scipy.linalg.solve_continuous_are(self.A, self.B, self.C.T @ Q @ self.C, R)
        return np.linalg.solve(R, self.B.T @ X @ self.N.T @ self.M)

    def residual(self, Z):
        X = self.N.T @ self.M @ Z
        X = X @ X.T
        R = self.A.T @ X + X @ self.A - X @ self.B @ self.B.T @ X + self.C.T @ self.C
        return np.linalg.norm(self.N @ R @ self.N.T, 2) / np.linalg.norm(self.N @ self.C.T, 2) ** 2

    def eigenvalues(self, K=None):
        values = np.linalg.eigvals(self.A if K is None else self.A - self.B @ K @ self.N)
        values = values[values.imag >= 0]
        return values[np.argsort(-values.real)]

    def response(self, frequencies):
        identity = np.eye(len(self.A))
        solved = [np.linalg.solve(1j * omega * identity - self.A, self.B) for omega in frequencies]
        return self.C @ np.array(solved) + self.D


def relative(found, right):
    return np.linalg.norm(found - right) / np.linalg.norm(right)
