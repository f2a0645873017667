"""Ruhe's rational Krylov method from a random block: A V K = M V H on divergence-free fields."""

import numpy as np

from stillwake.core.blocks import combine, inner
from stillwake.core.orthogonalisation import InnerProduct
from stillwake.core.panels import Panels
from stillwake.core.runtime.parallel import Array
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System, mass_roots

# Longer runs are nearly always cut.
_LONGEST_RUN = 16
_FIRST_RUN = 4
# After a cut, so many whole runs come before a longer one.
_PAUSE = 6
# A run is cut where less than this is left of a unit vector, since errors grow by its inverse.
_SHORT = 2e-2


class RationalSpace:
    """V is orthonormal with the weights of M's diagonal, and is stored times their roots."""

    def __init__(self, system: System, solver: ShiftedSolver, width: int) -> None:
        self.width = width
        self._system = system
        self._solver = solver
        self._comm = system.comm
        self._product = InnerProduct(system.comm)
        self._roots = mass_roots(system)
        self._V = Panels(system.comm, len(self._roots))
        noise = system.velocity.random(2 * width)
        self._dust = 1e-16 * noise[:, width:] / np.sqrt(system.velocity.size)
        start = self._roots * system.mass.solve(multiply(system.M, noise[:, :width] / self._roots))
        self._last = self._orthonormal(start)[0]
        self._V.append(self._last)
        self.K, self.H = np.zeros((width, 0)), np.zeros((width, 0))
        self._pole: complex | None = None

    @property
    def dimension(self) -> int:
        return self.K.shape[1]

    def grow(self, steps: int) -> None:
        """Add so many blocks with the solver's present shift as their pole."""
        if self._pole != self._solver.shift:
            self._pole, self._run_length, self._whole_runs = self._solver.shift, _FIRST_RUN, _PAUSE
        while steps > 0:
            kept = self._add_run(tried := min(steps, self._run_length))
            steps -= kept
            # A cut wastes the solves past it, so it is not risked again at once.
            if kept < tried:
                self._run_length, self._whole_runs = kept, 0
            elif self._whole_runs >= _PAUSE:
                self._run_length = min(self._run_length + 2, _LONGEST_RUN)
            else:
                self._whole_runs += 1

    def fields(self, coefficients: np.ndarray) -> np.ndarray:
        both = self._V.combine(np.hstack([coefficients.real, coefficients.imag])) / self._roots
        real, imaginary = np.hsplit(both, 2)
        return real + 1j * imaginary

    def _add_run(self, steps: int) -> int:
        """Blocks that at first meet only each other, so that V is read once for many of them."""
        b = self.width
        known = self._V.dimension
        run = np.empty((self._V.rows, b * (steps + 1)), order="F")
        run[:, :b] = self._last
        images = np.zeros((run.shape[1], b * steps))
        for end in range(b, run.shape[1], b):
            block = slice(end - b, end)
            X = self._solver.solve(multiply(self._system.M, run[:, block] / self._roots))
            X *= self._roots
            along = inner(self._comm, run[:, :end], X)
            # The dust keeps a block of an invariant subspace from vanishing altogether.
            X += np.linalg.norm(along) * self._dust - combine(run[:, :end], along)
            images[:end, block] = along
            run[:, end : end + b], images[end : end + b, block] = self._orthonormal(X)

        along = self._V.coordinates(run[:, b:])
        X = self._V.combine(-along, run[:, b:])
        gram = inner(self._comm, X, X)
        kept = steps
        while kept > 1 and np.linalg.eigvalsh(gram[: kept * b, : kept * b])[0] < _SHORT**2:
            kept -= 1
        size = kept * b
        X, R = self._orthonormal(X[:, :size])
        along = along[:, :size]
        shortest = np.linalg.norm(R, -2)
        while shortest < 0.5:
            more = self._V.coordinates(X)
            X, again = self._orthonormal(self._V.combine(-more, X))
            along = along + more @ R
            R = again @ R
            shortest = np.linalg.norm(again, -2)
        self._V.append(X)
        self._last = X[:, -b:]

        # The run's columns in terms of V. (sM − A) x = M y gives A x = M (s x − y).
        places = np.zeros((known + size, b + size))
        places[known - b : known, :b] = np.eye(b)
        places[:, b:] = np.vstack([along, R])
        K = places @ images[: b + size, :size]
        H = complex(self._solver.shift or 0).real * K - places[:, :size]
        self.K, self.H = (
            np.hstack([np.pad(old, ((0, size), (0, 0))), new])
            for old, new in ((self.K, K), (self.H, H))
        )
        return kept

    def _orthonormal(self, X: Array) -> tuple[Array, Array]:
        """Q and R of X = Q R."""
        block, _, R = self._product.orthogonalise(X)
        if block.width < X.shape[1]:
            raise np.linalg.LinAlgError("One direction of a solve has drowned the others.")
        return block.X, R
