"""A system with known answers, and twins of it that are stiff or badly scaled."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from dense_reference import Dense

FREQUENCIES = np.array([0.01, 0.3, 1.0, 4.0, 30.0])


@dataclass(frozen=True)
class Twin:
    """v = `units` ∘ w on the `kept` states, and its rates are `speed` times the original's."""

    M: sp.csr_array
    A: sp.csr_array
    B: np.ndarray
    C: np.ndarray
    kept: np.ndarray
    units: np.ndarray
    speed: float = 1.0

    @property
    def matrices(self):
        return {"M": self.M, "A": self.A, "B": self.B, "C": self.C}

    def original_gain(self, K):
        return K[:, self.kept] / self.units[self.kept]


def rod(n, lumped=False):
    """Linear elements for v' = 0.1 v_xx − 0.5 v_x + 2.2 v, with both ends left in."""
    h, x = 1 / (n - 1), np.linspace(0, 1, n)

    def band(*values):
        return sp.diags_array(values, offsets=[-1, 0, 1], shape=(n, n), format="csr")

    M = h * (band(0.0, 1.0, 0.0) if lumped else band(1 / 6, 4 / 6, 1 / 6))
    A = 0.1 / h * band(1.0, -2.0, 1.0) - 0.25 * band(-1.0, 0.0, 1.0) + 2.2 * M
    B, C = (M @ np.exp(-(((x - at) / 0.1) ** 2)) for at in (0.25, 0.7))
    return Twin(M, A, 5 * B[:, None], 5 * C[None], np.arange(1, n - 1), np.ones(n))


def removed(whole):
    inside = whole.kept
    M, A = (matrix[inside][:, inside] for matrix in (whole.M, whole.A))
    return Twin(M, A, whole.B[inside], whole.C[:, inside], inside - 1, whole.units[inside])


class Answers(Dense):
    """By dense algebra, for a system without a constraint."""

    def __init__(self, twin):
        dense = {"M": twin.M.toarray(), "A": twin.A.toarray(), "G": np.zeros((len(twin.B), 0))}
        super().__init__(twin.matrices | dense | {"D": np.zeros((1, 1))})
        A, B, C, n = self.A, self.B, self.C, len(twin.B)
        # Laub's method, which is five times quicker than SciPy's.
        U = scipy.linalg.schur(np.block([[A, -B @ B.T], [-C.T @ C, -A.T]]), sort="lhp")[1]
        self.K = B.T @ U[n:, :n] @ np.linalg.solve(U[:n, :n], self.N.T @ self.M)
        self.open_loop, self.closed_loop = self.eigenvalues(), self.eigenvalues(self.K)
        self.responses = self.response(FREQUENCIES)


@cache
def _answers(n, lumped):
    return Answers(removed(rod(n, lumped)))


def answers(n, lumped=False):
    return _answers(n, lumped)


def with_ends(whole, in_A, in_M=None, rows_only=False, columns_too=False):
    """These on the diagonal at both ends: as penalties, or in rows that are otherwise zero."""
    ends = np.setdiff1d(np.arange(len(whole.B)), whole.kept)
    B, changed = whole.B.copy(), []
    for matrix, value in ((whole.M, in_M), (whole.A, in_A)):
        matrix = matrix.tolil()
        if value is not None:
            if rows_only or columns_too:
                matrix[ends] = 0
                B[ends] = 0
            if columns_too:
                matrix[:, ends] = 0
            matrix[ends, ends] = value
        changed.append(sp.csr_array(matrix))
    return replace(whole, M=changed[0], A=changed[1], B=B)


def rescaled(twin, states=1.0, rows=1.0, speed=1.0):
    """The states in other units, the equations times other numbers, and time in another unit."""
    ones = np.ones(len(twin.B))
    left, right = sp.diags_array(rows * ones), sp.diags_array(states * ones)
    return replace(
        twin,
        M=left @ twin.M @ right / speed,
        A=left @ twin.A @ right,
        B=left @ twin.B,
        C=twin.C @ right,
        units=twin.units * states,
        speed=twin.speed * speed,
    )


def with_fast_states(twin, rates):
    """The input passes through a chain of lags at these rates, and the rod stirs one more state."""
    n, count = len(twin.B), len(rates)
    chain = np.diag(np.ones(count - 1), -1) - np.eye(count)
    A = scipy.linalg.block_diag(twin.A.toarray(), chain, -1.0)
    A[:n, n + count - 1] = twin.B[:, 0]
    A[-1, n // 2] = 1.0
    B = np.eye(len(A))[:, [n]]
    M = sp.block_diag([twin.M, sp.diags_array(1 / np.append(rates, max(rates)))], format="csr")
    C = np.pad(twin.C, ((0, 0), (0, count + 1)))
    return replace(twin, M=M, A=sp.csr_array(A), B=B, C=C, units=np.ones(len(A)))
