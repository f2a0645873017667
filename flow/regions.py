"""The mass matrix of a part of the domain."""

import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.runtime.parallel import Array, total
from stillwake.flow.space import TaylorHood


class BoxMass:
    """The energy's product ∫ u·v of whole fields, between two opposite corners or everywhere.

    It sums over the forms' quadrature points in the box. So it cuts through cells, and the boxes
    that tile a domain add up to its mass matrix.
    """

    def __init__(self, space: TaylorHood, corners: ArrayLike | None) -> None:
        self._space = space
        shapes, weights = space.quadrature
        self._shapes = shapes[0]
        self._weights = weights
        if corners is not None:
            points = np.einsum("qa,cax->qcx", self._shapes, space.cell_points)
            low, high = np.sort(corners, axis=0)
            self._weights = weights * ((low <= points) & (points < high)).all(axis=2)
        self.volume = float(total(space.comm, self._weights.sum()))

    def diagonal(self) -> Array:
        each = self._shapes.T**2 @ self._weights
        return self._space.assemble(np.multiply.outer(self._space.layout.weights, each))

    def times(self, fields: Array) -> Array:
        product = np.empty_like(fields)
        components = self._space.layout.weights[:, None, None]
        for column, field in enumerate(fields.T):
            values = components * (self._shapes @ self._space.by_cell(field))
            product[:, column] = self._space.assemble(self._shapes.T @ (self._weights * values))
        return product
