"""A growing basis of divergence-free fields, orthonormal in the M inner product."""

import numpy as np

from stillwake.core.blocks import transposed_times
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

    def extend(self, run: Block, widths: list[int], exact: int = 1) -> list[Block]:
        """Add a run of blocks, and return each as it was stored: deflated, perhaps to nothing.

        The whole run meets V in matrix-matrix products. Between the two passes it is projected
        on GᵀX = 0 again, for Gram-Schmidt multiplies the rounding errors that leave that space.
        Blocks after the first `exact` were made from others that had not yet met V. The run is
        cut at the first of them that has lost too many digits that way.
        """
        for attempt in range(_MOST_PASSES):
            X = self.combine(-self.coordinates(run.MX), run.X if attempt else run.X.copy(order="F"))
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
                    doubtful = not attempt and len(widths) >= exact
                    noise = 1e-3 if attempt else _DOUBTFUL if doubtful else _NOISE
                    block = self._product.orthogonalise(part.X, whole, noise).block
                    if doubtful and block.width < part.width:
                        break
                    whole = Block.joined([whole, block])
                    widths.append(block.width)
            # M X has changed by a gradient only, which V does not see.
            run = Block(self.system.mass.solve(whole.MX), whole.MX)
        return [Block.empty(len(X)) for _ in widths]
