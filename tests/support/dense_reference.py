"""Small systems, and their answers by dense algebra on the null space of Gᵀ."""

from functools import cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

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


def with_mixed_in(block, n=40):
    """A damped heat equation beside a block, turned so that rounding reaches the block's poles."""
    rng, size = np.random.default_rng(0), n + len(block)
    heat = 100 * sp.diags_array([1.0, -2.01, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    turn = scipy.linalg.block_diag(
        np.eye(size - 30), np.linalg.qr(rng.standard_normal((30, 30)))[0]
    )
    A = turn @ scipy.linalg.block_diag(heat.toarray(), block) @ turn.T
    B, C = rng.standard_normal((size, 2)), rng.standard_normal((2, size))
    return {
        "M": np.eye(size),
        "A": A,
        "G": np.zeros((size, 0)),
        "B": B,
        "C": C,
        "D": np.zeros((2, 2)),
    }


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

    def gain(self, R=1.0, Q=1.0, cross=None):
        """Q weighs the outputs, or the velocities if it has their size."""
        A, B, R, Q, S = self.A, self.B, *self._cost(R, Q, cross)
        X = scipy.linalg.solve_continuous_are(A, B, (Q + Q.T) / 2, R, s=S if S.any() else None)
        return np.linalg.solve(R, (B.T @ X + S.T) @ self.N.T @ self.M)

    def costs(self, K, Bw):
        """∫ |C v|² dt and ∫ |K v|² dt under u = −K v, summed over impulses in Bw's columns."""
        k, b = K @ self.N, self.N.T @ Bw
        gramian = scipy.linalg.solve_continuous_lyapunov(self.A - self.B @ k, -b @ b.T)
        return [np.trace(C @ gramian @ C.T) for C in (self.C, k)]

    def residual(self, Z, R=1.0, Q=1.0, cross=None):
        R, Q, S = self._cost(R, Q, cross)
        Z = self.N.T @ (self.M @ Z)
        XA, coupled = Z @ (Z.T @ self.A), Z @ (Z.T @ self.B) + S
        residual = XA + XA.T - coupled @ np.linalg.solve(R, coupled.T) + Q
        return self._norm(residual) / self._norm(Q - S @ np.linalg.solve(R, S.T))

    def _cost(self, R, Q, cross):
        R = R if np.ndim(R) == 2 else np.diag(R * np.ones(len(self.B.T)))
        Q = Q if np.ndim(Q) == 2 else np.diag(Q * np.ones(len(self.C)))
        weighed = self.C if len(Q) == len(self.C) else self.N
        S = 0 * self.B if cross is None else weighed.T @ cross
        return R, weighed.T @ (Q @ weighed), S

    def _norm(self, symmetric):
        """Of N S Nᵀ."""
        N = self.N
        product = LinearOperator((len(N),) * 2, lambda x: N @ (symmetric @ (N.T @ x)), dtype=float)
        return abs(eigsh(product, 1, v0=np.ones(len(N)), tol=1e-8)[0][0])

    def eigenvalues(self, K=None):
        values = np.linalg.eigvals(self.A if K is None else self.A - self.B @ K @ self.N)
        values = values[values.imag >= 0]
        return values[np.argsort(-values.real)]

    def response(self, frequencies):
        identity = np.eye(len(self.A))
        solved = [np.linalg.solve(1j * omega * identity - self.A, self.B) for omega in frequencies]
        return self.C @ np.array(solved) + self.D


@cache
def dense_of(system):
    return Dense(matrices_of(system))


def relative(found, right):
    return np.linalg.norm(found - right) / np.linalg.norm(right)
