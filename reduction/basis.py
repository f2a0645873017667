"""A growing basis of divergence-free fields, orthonormal in the M inner product."""

from functools import cached_property

import numpy as np

from stillwake.core.blocks import inner, transposed_times
from stillwake.core.orthogonalisation import Block, InnerProduct
from stillwake.core.panels import Panels
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.sparse import multiply
from stillwake.core.system import System, random_load

# A direction shorter than this, beside the unit vector it came from, is rounding noise.
_NOISE = 1e-13
# A block that was made from others has lost too many digits if it is shorter than this.
_DOUBTFUL = 1e-4
# Two are usual. A block that is still not orthogonal after these is noise.
_MOST_PASSES = 5
# Whatever a caller would bear, no column drifts further off the constraint.
_LARGEST_DRIFT = 1e-10
# So many random gradients tell a drift within a factor of ten, in all but 1 of 5,000 cases.
_GRADIENTS = 4


class Basis(Panels):
    """The columns V, with VᵀMV = I and GᵀV = 0, and the system's matrix projected on them.

    Gram-Schmidt multiplies the rounding errors that violate GᵀV = 0. A column's drift is its
    distance from that constraint, in the norm of M, and a solve with M removes it.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system.comm, len(system.B))
        self.system = system
        self._T = np.zeros((0, 0))
        self._product = InnerProduct(system.comm, system)
        self._drift_limit = 0.0

    def take_over(self, other: "Basis") -> None:
        """The columns of a basis for the same matrices take the place of these."""
        self._panels, self.dimension = other._panels, other.dimension
        self._T, self._drift_limit = other._T, other._drift_limit

    def limit_drift(self, limit: float) -> bool:
        """From now on, project only the columns that drift further. At first all are projected.

        Returns whether a lower limit has changed any of the columns that are there.
        """
        before, self._drift_limit = self._drift_limit, min(limit, _LARGEST_DRIFT)
        if self._drift_limit >= before:
            return False
        changed = False
        for span, columns in self.panels(width=64):
            # The Krylov space stays as it was, for a solve does not see a gradient.
            if self._project(Block(columns, multiply(self.system.M, columns))):
                self._T = self._T[: span.start, : span.start]
                changed = True
        return changed

    def projected_matrix(self) -> Array:
        """T = VᵀAV. Only the rows and columns that are new are computed."""
        known, size = len(self._T), self.dimension
        T = np.zeros((size, size))
        T[:known, :known] = self._T
        for span, columns in self.panels(known, width=64):
            forward, backward = self.system.apply(columns), self.system.dual.apply(columns)
            for rows, earlier in self.panels(stop=span.stop):
                T[rows, span] = transposed_times(earlier, forward)
            for rows, earlier in self.panels(stop=span.start):
                T[span, rows] = transposed_times(backward, earlier)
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

        They meet V together, in two passes of Gram-Schmidt, and lose their drift in between.
        Blocks after the first were made from others that had not yet met V. Once one has lost too
        many digits that way, it and the rest are dropped.
        """
        for attempt in range(_MOST_PASSES):
            onto = blocks.X if attempt else blocks.X.copy(order="F")
            X = self.combine(-self.coordinates(blocks.MX), onto)
            if factors := self._product.cholesky_qr(X, 0.5 if attempt else _DOUBTFUL):
                whole = factors[0]
                if attempt:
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
            self._project(blocks := whole)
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

    def _project(self, block: Block) -> bool:
        """Remove the drift of the columns that pass the limit, in place. Returns whether any do."""
        far = np.full(block.width, self.system.pressure.size > 0)
        if self._drift_limit and far.any():
            drifts = np.linalg.norm(inner(self.comm, self._gradients, block.X), axis=0)
            far = drifts > self._drift_limit
        if far.any():
            block.X[:, far] = self.system.mass.solve(block.MX[:, far])
        return bool(far.any())

    @cached_property
    def _gradients(self) -> Array:
        """The gradient parts of random loads. The work that they do on a column is about its drift.

        GᵀX would need a unit, and would overlook a smooth divergence.
        """
        loads = random_load(self.system, _GRADIENTS) * np.sqrt(3 / _GRADIENTS)
        return multiply(self.system.G, self.system.mass.solve_with_pressure(loads)[1])


def typical_rate(system: System, X: Array) -> float:
    """How fast these orthonormal columns change under the system, or 1 if they do not."""
    image = system.apply(X)
    squares = np.diag(inner(system.comm, image, system.mass.solve(image)))
    return float(np.sqrt(squares.mean()) if squares.any() else 1.0)
