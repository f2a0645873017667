"""A growing basis of divergence-free fields, orthonormal in the M inner product."""

import numpy as np

from stillwake.core.blocks import combine, inner, transposed_times
from stillwake.core.halo import rows_times
from stillwake.core.orthogonalisation import Block, InnerProduct
from stillwake.core.panels import Panels
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.sparse import multiply, transposed
from stillwake.core.system import System, random_load

# A direction shorter than this, beside the unit vector it came from, is rounding noise.
_NOISE = 1e-13
# A block that was made from others has lost too many digits if it is shorter than this.
_DOUBTFUL = 1e-4
# Two are usual. A block that is still not orthogonal after these is noise.
_MOST_PASSES = 5
# Whatever a caller would bear, no column drifts further.
_LARGEST_DRIFT = 1e-10
# Up to this drift, a correction of first order leaves only rounding errors.
_SLIGHT = 1e-7
# What a sum of many terms loses, beside the sum of their sizes.
_ROUNDING = 16 * float(np.finfo(float).eps)
# So many random loads tell a drift within a factor of ten, in all but 1 of 5,000 cases.
_PROBES = 4


class Basis(Panels):
    """The columns V, with VᵀMV = I and GᵀV = 0, and the system's matrix projected on them.

    Gram-Schmidt multiplies the rounding errors that violate these two conditions. A column's drift
    is how far it is from meeting them, in the norm of M. A projection and a second pass remove it.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system.comm, len(system.B))
        self.system = system
        self._T = np.zeros((0, 0))
        self._product = InnerProduct(system.comm, system)
        self._drift_limit = 0.0
        # Random loads G p + M V ω. The work that they do on a new column is about its drift.
        self._probes = np.zeros((self.rows, _PROBES))

    def take_over(self, other: "Basis") -> None:
        """The columns of a basis for the same matrices take the place of these."""
        self._panels, self.dimension, self._T = other._panels, other.dimension, other._T
        self._drift_limit, self._probes = other._drift_limit, other._probes

    def limit_drift(self, limit: float) -> bool:
        """From now on, correct only the columns that drift further. At first all are corrected.

        Returns whether the basis was orthonormalised anew, as it is for a much lower limit.
        """
        before, limit = self._drift_limit, min(limit, _LARGEST_DRIFT)
        if 0.1 * before <= limit <= before:
            return False
        self._drift_limit, size = limit, self.dimension
        if limit < before:
            self.dimension, self._T = 0, np.zeros((0, 0))
        if limit:
            self._probes = self._new_probes()
        for span, columns in self.panels(self.dimension, size, width=64):
            self.extend(Block(columns, multiply(self.system.M, columns)), [span.stop - span.start])
        return limit < before

    def projected_matrix(self, leftover: tuple[Array, Array] | None = None) -> Array:
        """T = VᵀAV. Only the rows and columns that are new are computed.

        The `leftover` of the last T gives the rows below that T, as exactly as the drift allows.
        """
        known, size = len(self._T), self.dimension
        if known == size:
            return self._T
        T = np.zeros((size, size))
        is_implied = leftover is not None and self._drift_limit and len(leftover[1]) == known
        for span, columns in self.panels(known, width=64):
            forward = self.system.apply(columns)
            for rows, others in self.panels():
                T[rows, span] = transposed_times(others, forward)
            if known and not is_implied:
                backward = self.system.dual.apply(columns)
                for rows, earlier in self.panels(stop=known):
                    T[span, rows] = transposed_times(backward, earlier)
        if leftover is not None and is_implied:
            MW = multiply(self.system.M, leftover[0])
            for span, columns in self.panels(known):
                T[span, :known] = transposed_times(columns, MW) @ leftover[1].T
        T = total(self.comm, T)
        T[:known, :known] = self._T
        self._T = T
        return T

    def new_block(self, X: Array, against: Block | None = None) -> Block:
        """An orthonormal block for what X adds to another."""
        return self._product.orthogonalise(self._product.normalised(X), against, _NOISE).block

    def add(self, X: Array) -> Block:
        """Orthonormalise a block against V, and append it. Returns it as it was stored."""
        block = self.new_block(X)
        return self.extend(block, [block.width])[0]

    def extend(self, blocks: Block, widths: list[int]) -> list[Block]:
        """Add several blocks, and return each as it was stored: deflated, perhaps to nothing.

        They meet V together, in two passes of Gram-Schmidt with a projection on GᵀX = 0 between.
        Under a `limit_drift`, the columns that keep it need only the first pass.
        Blocks after the first were made from others that had not yet met V. Once one has lost too
        many digits that way, it and the rest are dropped.
        """
        for attempt in range(_MOST_PASSES):
            onto = blocks.X if attempt else blocks.X.copy(order="F")
            X = self.combine(-self.coordinates(blocks.MX), onto)
            if factors := self._product.cholesky_qr(X, 0.5 if attempt else _DOUBTFUL):
                whole = factors[0]
                if attempt or (self._drift_limit and self._mend(whole)):
                    if self._drift_limit:
                        self._probes += combine(whole.MX, self._mixture(whole.width))
                    self.append(whole.X)
                    return whole.split(widths)
            else:
                parts = Block(X, X).split(widths)
                whole = Block.empty(len(X))
                widths = []
                for part in parts:
                    doubtful = not attempt and bool(widths)
                    noise = 1e-3 if attempt else _DOUBTFUL if doubtful else _NOISE
                    block = self._product.orthogonalise(part.X, whole, noise).block
                    if doubtful and block.width < part.width:
                        break
                    whole = Block.joined([whole, block])
                    widths.append(block.width)
            # M X changes by a gradient only, which V does not see.
            blocks = Block(self._projected(whole), whole.MX)
        return [Block.empty(len(X)) for _ in widths]

    def leftover(self, width: int, dimension: int | None = None) -> tuple[Array, Array]:
        """W and S of the Arnoldi relation M⁻¹ΠA V = V T + W Sᵀ, for blocks of this width.

        With a `dimension`, V is the basis as it was at that size.
        """
        system, kept = self.system, slice(dimension)
        T = self.projected_matrix()[kept, kept]
        mixture = np.random.default_rng(0).standard_normal((len(T), width))
        X, within = np.hsplit(self.combine(np.hstack([mixture, T @ mixture])), 2)
        W = self.new_block(system.mass.solve(system.apply(X) - multiply(system.M, within)))
        S, trace = np.hsplit(self.coordinates(np.hstack([system.dual.apply(W.X), W.MX]))[kept], 2)
        # Rounding leaves a trace of V in W, which matters once the space is nearly invariant.
        return W.X, S - T.T @ trace

    def combine_on_constraint(self, coefficients: Array) -> Array:
        """V times them, with no more divergence than rounding leaves in the longest column."""
        system, X = self.system, self.combine(coefficients)
        if not (self._drift_limit and system.pressure.size and coefficients.size):
            return X
        longest = X[:, np.linalg.norm(coefficients, axis=0).argmax()]
        terms = rows_times(self.comm, abs(system.mass.solvers.constraint[1]), np.abs(longest))
        Gt = transposed(system.G)
        sizes = np.append(np.abs(multiply(Gt, X)).max(axis=0, initial=0.0), terms.max(initial=0.0))
        Gt.destroy()
        *divergences, largest = np.max(self.comm.allgather(sizes), axis=0)
        if len(far := np.flatnonzero(np.array(divergences) > _ROUNDING * largest)):
            X[:, far] = system.mass.solve(multiply(system.M, X[:, far]))
        return X

    def _projected(self, block: Block) -> Array:
        return self.system.mass.solve(block.MX) if self.system.pressure.size else block.X

    def _mend(self, block: Block) -> bool:
        """Correct the new columns that pass the limit, in place. False if any is too far off."""
        mixture = self._mixture(block.width)
        work = inner(self.comm, block.X, self._probes + combine(block.MX, mixture))
        drifts = np.linalg.norm(work - mixture, axis=1)
        if not np.all(drifts <= _SLIGHT):
            return False
        if len(far := np.flatnonzero(drifts > self._drift_limit)):
            part = Block(block.X[:, far], block.MX[:, far])
            # As in Cholesky QR, each column gives way to those before it, and mends its own length.
            place = np.arange(block.width)[:, None]
            overlap = inner(self.comm, block.X, part.MX) - (place == far)
            overlap *= np.heaviside(far - place, 0.5)
            X = self.combine(-self.coordinates(part.MX), self._projected(part))
            block.X[:, far] = X - combine(block.X, overlap)
        return True

    def _mixture(self, width: int) -> Array:
        """The ω of the next columns."""
        return np.random.default_rng(self.dimension).normal(0, _PROBES**-0.5, (width, _PROBES))

    def _new_probes(self) -> Array:
        """The gradients come from random loads. GᵀX would need a unit, and miss a smooth error."""
        system = self.system
        probes = multiply(system.M, self.combine(self._mixture(self.dimension)))
        if system.pressure.size:
            loads = random_load(system, _PROBES) * np.sqrt(3 / _PROBES)
            probes += multiply(system.G, system.mass.solve_with_pressure(loads)[1])
        return probes


def typical_rate(system: System, X: Array) -> float:
    """How fast these orthonormal columns change under the system, or 1 if they do not."""
    image = system.apply(X)
    squares = np.diag(inner(system.comm, image, system.mass.solve(image)))
    return float(np.sqrt(squares.mean()) if squares.any() else 1.0)
