"""A growing basis of divergence-free fields, orthonormal in the M inner product."""

import numpy as np

from stillwake.core.blocks import inner, transposed_times
from stillwake.core.orthogonalisation import Block, InnerProduct
from stillwake.core.panels import Panels
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.system import System

# A direction shorter than this, beside the unit vector it came from, is rounding noise.
_NOISE = 1e-13
# A block that was made from others has lost too many digits if it is shorter than this.
_DOUBTFUL = 1e-4
# Two are usual. A block that is still not orthogonal after these is noise.
_MOST_PASSES = 5


class Basis(Panels):
    """The columns V, with VᵀMV = I and GᵀV = 0, and the system's matrix projected on them."""

    def __init__(self, system: System) -> None:
        super().__init__(system.comm, len(system.B))
        self.system = system
        self._T = np.zeros((0, 0))
        self._product = InnerProduct(system.comm, system)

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

        They meet V together, in two passes of Gram-Schmidt. In between they are projected on
        GᵀX = 0 again, for Gram-Schmidt multiplies the rounding errors that leave that space.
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
            # M X has changed by a gradient only, which V does not see.
            blocks = Block(self.system.mass.solve(whole.MX), whole.MX)
        return [Block.empty(len(X)) for _ in widths]

    def leftover(self, width: int) -> tuple[Array, Array]:
        """W and S of the Arnoldi relation M⁻¹ΠA V = V T + W Sᵀ, for blocks of this width."""
        system, T = self.system, self.projected_matrix()
        mixture = np.random.default_rng(0).standard_normal((self.dimension, width))
        image = system.apply(self.combine(mixture))
        W = self.new_block(system.mass.solve(image) - self.combine(T @ mixture))
        S = self.coordinates(system.dual.apply(W.X))
        # Rounding leaves a trace of V in W, which matters once the space is nearly invariant.
        return W.X, S - T.T @ self.coordinates(W.MX)


def typical_rate(system: System, X: Array) -> float:
    """How fast these orthonormal columns change under the system, or 1 if they do not."""
    image = system.apply(X)
    squares = np.diag(inner(system.comm, image, system.mass.solve(image)))
    return float(np.sqrt(squares.mean()) if squares.any() else 1.0)
