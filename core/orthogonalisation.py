"""Block Gram-Schmidt with Cholesky QR, for every Krylov method here.

Cholesky QR takes one reduction, but its Gram matrix cannot tell a short direction from none at
all. Householder QR, which can, steps in for blocks whose columns are nearly dependent.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stillwake.core.blocks import combine, inner, triangular_factor
from stillwake.core.runtime.parallel import Array, Comm, total
from stillwake.core.sparse import multiply
from stillwake.core.system import System, mass_roots

# Cholesky QR loses the square of the condition number, so this one keeps half of the digits.
_LARGEST_CONDITION = 1e4


class Block(NamedTuple):
    """Columns X together with M X."""

    X: NDArray
    MX: NDArray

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

    def times(self, coefficients: NDArray) -> "Block":
        X = combine(self.X, coefficients)
        return Block(X, X if self.MX is self.X else combine(self.MX, coefficients))


class Orthogonalised(NamedTuple):
    """X = V `along` + Q R, where the `block` Q is orthonormal, and orthogonal to V."""

    block: Block
    along: NDArray
    R: NDArray


class InnerProduct:
    """xᴴM y with the mass matrix of a `system`, or else xᴴy."""

    def __init__(self, comm: Comm, system: System | None = None) -> None:
        self._comm = comm
        self._system = system
        self._weights = 1.0 if system is None else mass_roots(system)

    def normalised(self, X: Array) -> Array:
        """X with every column that is not zero scaled to about unit length."""
        lengths = np.sqrt(total(self._comm, np.sum((self._weights * X) ** 2, axis=0)))
        return X / np.where(lengths > 0, lengths, 1.0)

    def orthogonalise(
        self, X: NDArray, against: Block | None = None, noise: float = 0.0
    ) -> Orthogonalised:
        """One pass. Directions that are no longer than `noise` are dropped (deflation)."""
        along = np.zeros((0, X.shape[1]))
        if against is not None and against.width:
            along = inner(self._comm, against.MX.conj(), X)
            X = X - combine(against.X, along)
        if (factors := self.cholesky_qr(X, noise)) is not None:
            return Orthogonalised(factors[0], along, factors[1])
        householder = triangular_factor(self._comm, self._weights * X)
        _, lengths, directions = np.linalg.svd(householder, full_matrices=False)
        directions, lengths = directions[lengths > noise], lengths[lengths > noise]
        factors = self.cholesky_qr(combine(X, directions.conj().T / lengths))
        if factors is None:
            return Orthogonalised(Block.empty(len(X)), along, along[:0])
        return Orthogonalised(factors[0], along, factors[1] @ (lengths[:, None] * directions))

    def orthonormal(self, X: NDArray, against: Block | None = None, noise: float = 0.0) -> Block:
        """Two passes, which leave only rounding errors in the orthogonality."""
        once = self.orthogonalise(X, against, noise).block
        # What a second pass halves was rounding error of the first (Kahan and Parlett).
        return self.orthogonalise(once.X, against, 0.5).block

    def cholesky_qr(self, X: NDArray, shortest: float = 0.0) -> tuple[Block, NDArray] | None:
        """Q and the triangular R of X = Q R, unless a direction in X is too short for that."""
        block = Block(X, X if self._system is None else multiply(self._system.M, X))
        gram = inner(self._comm, X.conj(), block.MX)
        squares = np.linalg.eigvalsh(gram)
        if not np.all(squares > max(shortest**2, squares.max(initial=0) / _LARGEST_CONDITION**2)):
            return None
        R = np.linalg.cholesky(gram).conj().T
        return block.times(np.linalg.inv(R)), R
