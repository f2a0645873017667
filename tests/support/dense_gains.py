"""Optimal gains by dense SVDs and matrix exponentials."""

import numpy as np
import scipy.linalg


def root(W):
    values, vectors = np.linalg.eigh(W)
    return vectors * np.sqrt(values.clip(0))


def masked(M, weights):
    return M if weights is None else np.sqrt(np.outer(weights, weights) * 1.0) * M


class Gains:
    """Of a `Dense` system, whose loop may be closed by K, between the energies of two matrices."""

    def __init__(self, dense, W_in=None, W_out=None, K=None):
        self.A = dense.A if K is None else dense.A - dense.B @ K @ dense.N
        self.N, self.M = dense.N, dense.M
        identity = np.eye(len(self.A))
        self.B, Ct = (identity if W is None else self.N.T @ root(W) for W in (W_in, W_out))
        self.C = Ct.T

    def _norm(self, inside):
        return np.linalg.norm(self.C @ inside @ self.B, 2)

    def resolvent(self, omega):
        return np.linalg.inv(1j * omega * np.eye(len(self.A)) - self.A)

    def harmonic(self, frequencies):
        return np.array([self._norm(self.resolvent(omega)) for omega in frequencies])

    def transient(self, times):
        return np.array([self._norm(scipy.linalg.expm(t * self.A)) ** 2 for t in times])

    def response(self, omega, load):
        return self.N @ self.resolvent(omega) @ self.N.T @ load

    def motion(self, t, start):
        return self.N @ scipy.linalg.expm(t * self.A) @ self.N.T @ self.M @ start
