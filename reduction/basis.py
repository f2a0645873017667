"""A growing basis of divergence-free fields, orthonormal in the M inner product."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stillwake.core.blocks import combine, inner, triangular_factor
from stillwake.core.parallel import Array, total
from stillwake.core.sparse import multiply
from stillwake.core.system import System

_PANEL_COLUMNS = 256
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

    def times(self, coefficients: Array) -> "Block":
        return Block(combine(self.X, coefficients), combine(self.MX, coefficients))


class Basis:
    """The columns V, with VᵀMV = I and GᵀV = 0, and the system's matrix projected on them."""

    def __init__(self, system: System) -> None:
        self.system, self.comm = system, system.comm
        self.dimension = 0
        # Panels let V grow without ever being copied.
        self._panels: list[Array] = []
        self._T = np.zeros((0, 0))
        self._weights = np.sqrt(system.M.getDiagonal().array)[:, None]

    def coordinates(self, X: Array) -> Array:
        """VᵀX, on every rank."""
        parts = [columns.T @ X for _, columns in self.panels()]
        return total(self.comm, np.vstack([np.zeros((0, X.shape[1])), *parts]))

    def combine(self, coefficients: Array) -> Array:
        """V times a small matrix, which may have fewer rows than V has columns."""
        result = np.zeros((len(self._weights), coefficients.shape[1]), order="F")
        for span, columns in self.panels(stop=len(coefficients)):
            for start in range(0, result.shape[1], 64):
                part = slice(start, start + 64)
                result[:, part] += combine(columns, coefficients[span, part])
        return result

    def panels(
        self, start: int = 0, stop: int | None = None, width: int = _PANEL_COLUMNS
    ) -> Iterator[tuple[slice, Array]]:
        """Views of columns start…stop, at most `width` at a time, each with its place in V."""
        stop = self.dimension if stop is None else stop
        while start < stop:
            index, offset = divmod(start, _PANEL_COLUMNS)
            count = min(width, stop - start, _PANEL_COLUMNS - offset)
            yield slice(start, start + count), self._panels[index][:, offset : offset + count]
            start += count

    def projected_matrix(self) -> Array:
        """T = VᵀAV. Only the rows and columns that are new are computed."""
        known, size = len(self._T), self.dimension
        T = np.zeros((size, size))
        T[:known, :known] = self._T
        for span, columns in self.panels(known, width=64):
            forward, backward = self.system.apply(columns), self.system.dual.apply(columns)
            for rows, earlier in self.panels(stop=span.stop):
                T[rows, span], T[span, rows] = earlier.T @ forward, backward.T @ earlier
        T = total(self.comm, T)
        T[:known, :known] = self._T
        self._T = T
        return T

    def orthonormal(self, X: Array, against: list[Block], noise: float = _NOISE) -> Block:
        """An orthonormal block for what X adds to some others. X has columns of length ≤ 1."""
        for block in against:
            X = X - combine(block.X, inner(self.comm, block.MX, X))
        if X.shape[1]:
            R = triangular_factor(self.comm, self._weights * X)
            _, lengths, directions = np.linalg.svd(R, full_matrices=False)
            kept = lengths > noise
            X = combine(X, directions[kept].T / lengths[kept])
        block = Block(X, multiply(self.system.M, X))
        return block.times(_whitening(inner(self.comm, *block)))

    def normalised(self, X: Array) -> Array:
        """X with every column that is not zero scaled to about unit length."""
        lengths = np.sqrt(total(self.comm, np.sum((self._weights * X) ** 2, axis=0)))
        return X / np.where(lengths > 0, lengths, 1.0)

    def extend(self, blocks: list[Block], exact: int = 1) -> list[Block]:
        """Add a run of blocks, and return each as it was stored: deflated, perhaps to nothing.

        The whole run meets V in matrix-matrix products. Between the two passes it is projected
        on GᵀX = 0 again, for Gram-Schmidt multiplies the rounding errors that leave that space.
        Blocks after the first `exact` were made from others that had not yet met V. The run is
        cut at the first of them that has lost too many digits that way.
        """
        ends = np.cumsum([block.width for block in blocks])
        X, MX = (_side_by_side(parts) for parts in zip(*blocks, strict=True))
        for attempt in range(_MOST_PASSES):
            X -= self.combine(self.coordinates(MX))
            if attempt:
                run = Block(X, multiply(self.system.M, X))
                gram = inner(self.comm, *run)
                if np.all(np.linalg.eigvalsh(gram) > 0.25):
                    run = run.times(_whitening(gram))
                    self._store(run.X)
                    parts = (np.split(array, ends[:-1], axis=1) for array in run)
                    return [Block(*pair) for pair in zip(*parts, strict=True)]
            blocks = []
            for part in np.split(X, ends[:-1], axis=1):
                doubtful = not attempt and len(blocks) >= exact
                noise = 1e-3 if attempt else _DOUBTFUL if doubtful else _NOISE
                block = self.orthonormal(part, blocks, noise)
                if doubtful and block.width < part.shape[1]:
                    break
                blocks.append(block)
            ends = np.cumsum([block.width for block in blocks])
            X = self.system.mass.solve(_side_by_side([block.MX for block in blocks]))
            MX = multiply(self.system.M, X)
        return [Block(X[:, :0], X[:, :0]) for _ in ends]

    def _store(self, X: Array) -> None:
        first = self.dimension
        self.dimension += X.shape[1]
        while len(self._panels) * _PANEL_COLUMNS < self.dimension:
            self._panels.append(np.empty((len(X), _PANEL_COLUMNS), order="F"))
        for span, columns in self.panels(first):
            columns[:] = X[:, span.start - first : span.stop - first]


def _side_by_side(parts: list[Array] | tuple[Array, ...]) -> Array:
    return np.concatenate([part.T for part in parts]).T


def _whitening(gram: Array) -> Array:
    """The upper triangular matrix that makes columns with this Gram matrix orthonormal."""
    return np.linalg.inv(np.linalg.cholesky(gram)).T
