"""A growing basis of divergence-free fields, orthonormal in the M inner product."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from stillwake.core.blocks import combine, inner, triangular_factor
from stillwake.core.panels import Panels
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.sparse import multiply
from stillwake.core.system import System

# A direction shorter than this, beside the unit vector it came from, is rounding noise.
_NOISE = 1e-13
_DOUBTFUL = 1e-4
_MOST_PASSES = 5


class Block(NamedTuple):
    """Columns X together with M X."""

    X: Array
    MX: Array

    @property
    def width(self) -> int:
        return self.X.shape[1]

    @classmethod
    def empty(cls, rows: int, width: int = 0) -> "Block":
        return cls(np.empty((rows, width), order="F"), np.empty((rows, width), order="F"))

    @classmethod
    def joined(cls, blocks: list["Block"]) -> "Block":
        return cls(*(np.concatenate([X.T for X in parts]).T for parts in zip(*blocks, strict=True)))

    def columns(self, start: int, stop: int) -> "Block":
        return Block(self.X[:, start:stop], self.MX[:, start:stop])

    def split(self, widths: list[int]) -> list["Block"]:
        return [self.columns(*span) for span in pairwise(accumulate(widths, initial=0))]

    def times(self, coefficients: Array) -> "Block":
        return Block(combine(self.X, coefficients), combine(self.MX, coefficients))


class Basis(Panels):
    """The columns V, with VᵀMV = I and GᵀV = 0, and the system's matrix projected on them."""

    def __init__(self, system: System) -> None:
        super().__init__(system.comm, len(system.B))
        self.system = system
        self._T = np.zeros((0, 0))
        self._weights = np.sqrt(system.M.getDiagonal().array)[:, None]

    def projected_matrix(self) -> Array:
        """T = VᵀAV. Only the rows and columns that are new are computed."""
        known, size = len(self._T), self.dimension
        T = np.zeros((size, size))
        T[:known, :known] = self._T
        for span, columns in self.panels(known, width=64):
            forward, backward = self.system.apply(columns), self.system.dual.apply(columns)
            for rows, earlier in self.panels(stop=span.stop):
                T[rows, span] = (forward.T @ earlier).T
            for rows, earlier in self.panels(stop=span.start):
                T[span, rows] = backward.T @ earlier
        T = total(self.comm, T)
        T[:known, :known] = self._T
        self._T = T
        return T

    def orthonormal(self, X: Array, against: Block, noise: float = _NOISE) -> Block:
        """An orthonormal block for what X adds to another. X has columns of length ≤ 1."""
        if against.width:
            X = X - combine(against.X, inner(self.comm, against.MX, X))
        if (block := self._whitened(X, max(noise, _DOUBTFUL))) is not None:
            return block
        # A Gram matrix cannot tell short directions from none at all; a QR factorisation can.
        R = triangular_factor(self.comm, self._weights * X)
        _, lengths, directions = np.linalg.svd(R, full_matrices=False)
        X = combine(X, directions[lengths > noise].T / lengths[lengths > noise])
        return self._whitened(X, 0.0) or Block.empty(len(X))

    def normalised(self, X: Array) -> Array:
        """X with every column that is not zero scaled to about unit length."""
        lengths = np.sqrt(total(self.comm, np.sum((self._weights * X) ** 2, axis=0)))
        return X / np.where(lengths > 0, lengths, 1.0)

    def extend(self, run: Block, widths: list[int], exact: int = 1) -> list[Block]:
        """Add a run of blocks, and return each as it was stored: deflated, perhaps to nothing.

        The whole run meets V in matrix-matrix products. Between the two passes it is projected
        on GᵀX = 0 again, for Gram-Schmidt multiplies the rounding errors that leave that space.
        Blocks after the first `exact` were made from others that had not yet met V. The run is
        cut at the first of them that has lost too many digits that way.
        """
        for attempt in range(_MOST_PASSES):
            X = self.combine(-self.coordinates(run.MX), run.X if attempt else run.X.copy(order="F"))
            whole = self._whitened(X, 0.5 if attempt else _DOUBTFUL)
            if whole is not None and attempt:
                self.append(whole.X)
                return whole.split(widths)
            if whole is None:
                whole, parts, widths = Block.empty(len(X)), Block(X, X).split(widths), []
                for part in parts:
                    doubtful = not attempt and len(widths) >= exact
                    noise = 1e-3 if attempt else _DOUBTFUL if doubtful else _NOISE
                    block = self.orthonormal(part.X, whole, noise)
                    if doubtful and block.width < part.width:
                        break
                    whole, widths = Block.joined([whole, block]), [*widths, block.width]
            # M X has changed by a gradient only, which V does not see.
            run = Block(self.system.mass.solve(whole.MX), whole.MX)
        return [Block.empty(len(X)) for _ in widths]

    def _whitened(self, X: Array, shortest: float) -> Block | None:
        """X made orthonormal column by column, unless a direction in it is too short for that."""
        block = Block(X, multiply(self.system.M, X))
        gram = inner(self.comm, *block)
        if not np.all(np.linalg.eigvalsh(gram) > shortest**2):
            return None
        return block.times(np.linalg.inv(np.linalg.cholesky(gram)).T)
