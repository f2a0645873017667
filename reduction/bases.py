"""The way from a system's states to those of its reduced model, and back."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stillwake.core.blocks import Numbering
from stillwake.core.reprs import fields_repr
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, total


@dataclass(frozen=True, eq=False)
class Bases:
    """v ≈ V x and x = WᵀM v, where WᵀM V = I and the model's matrix is WᵀA V.

    All ranks make the same calls on it.

    Attributes:
        V: This rank's rows of the right basis, with a column for each state of the model.
        MW: The same of M times the left basis. Unlike W, it does not depend on how the equations
            are scaled. `system.mass.solve(MW)` is W.
        velocity: The numbers that those rows have in files.
    """

    V: Array
    MW: Array
    velocity: Numbering = field(repr=False)

    __repr__ = fields_repr

    def to_states(self, v: ArrayLike) -> NDArray:
        """Project on the model's states.

        Args:
            v: A state of the system, or one in each column. It is whole, or this rank's rows.

        Returns:
            x = WᵀM v, on every rank.
        """
        rows, own = self.velocity, _numbers(v)
        if own.shape[:1] == (rows.size,):
            own = own[rows.ids]
        if not all(rows.comm.allgather(own.shape[:1] == (len(self.V),))):
            raise InputError(
                f"v must have a row for each of the system's {rows.size} states, or on each rank "
                "for each of its own."
            )
        return total(rows.comm, self.MW.T @ own)

    def from_states(self, x: ArrayLike) -> NDArray:
        """Give the system's state that the model's stands for.

        Args:
            x: A state of the model, or one in each column.

        Returns:
            This rank's rows of v = V x.
        """
        states, order = _numbers(x), self.V.shape[1]
        if states.shape[:1] != (order,):
            raise InputError(f"x must have a row for each of the model's {order} states.")
        return self.V @ states


def _numbers(values: ArrayLike) -> NDArray:
    """A real or complex vector or matrix. Anything else comes back with no rows."""
    try:
        array = np.asarray(values)
    except ValueError:
        return np.zeros(())
    return array if array.dtype.kind in "iufc" and array.ndim <= 2 else np.zeros(())
