"""Arnoldi's method from one vector, and the split of its small matrix into two sets of modes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from stillwake.core.blocks import inner
from stillwake.core.panels import Panels
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.sparse import multiply
from stillwake.core.system import System

# A pass of Gram-Schmidt that leaves less than this has lost digits, and is repeated.
_CANCELLED = 0.1


class Arnoldi:
    """V with VᵀM V = I, and H = VᵀM S V, for the operator S that takes a field and its load M v.

    V starts along the field `start`, whose M norm is `length`. The space `is_complete` once a new
    direction is shorter than `noise`, beside the one it came from.
    """

    def __init__(
        self, system: System, S: Callable[[Array, Array], Array], start: Array, noise: float = 1e-13
    ) -> None:
        self._system = system
        self._S = S
        self._noise = noise
        self.V = Panels(system.comm, len(start))
        self.H = np.zeros((0, 0))
        self.length, load = mass_norm(system, start)
        self._next = start, load, self.length

    @property
    def is_complete(self) -> bool:
        return not self._next[2] or len(self.H) == self._system.velocity.size

    def grow(self, dimension: int) -> Array:
        """Up to this dimension, or until the space is complete. Returns H."""
        while len(self.H) < dimension and not self.is_complete:
            v, load, length = self._next
            self.H = np.pad(self.H, (0, 1))
            self.H[-1, -2:-1] = length
            self._add(v / length, load / length, self.H[:, -1])
        return self.H

    def _add(self, v: Array, load: Array, column: Array) -> None:
        self.V.append(v)
        w = self._S(v, load)
        # A shifted inverse is near a multiple of I on slow modes, so this cheap step takes most of
        # the cancellation.
        column[-1] = inner(self.V.comm, load, w)[0, 0]
        w = w - column[-1] * v
        length, load = mass_norm(self._system, w)
        for _ in range(3):
            before = length
            along = self.V.coordinates(load)
            column += along[:, 0]
            w = self.V.combine(-along, w)
            length, load = mass_norm(self._system, w)
            if length > _CANCELLED * before:
                break
        self._next = w, load, 0.0 if length <= self._noise * np.linalg.norm(column) else length


def mass_norm(system: System, v: Array) -> tuple[float, Array]:
    """The M norm of one column, and M times it."""
    load = multiply(system.M, v)
    with np.errstate(all="ignore"):
        return math.sqrt(abs(total(system.comm, np.vdot(v, load)))), load


class Split(NamedTuple):
    """A = `right` diag(`first`, `second`) `left`, where `left` is the inverse of `right`.

    Both blocks are in real Schur form. The columns of `right` for the first are orthonormal.
    """

    first: Array
    second: Array
    right: Array
    left: Array


def split_modes(A: Array, is_first: Callable[[complex], bool]) -> Split:
    """Decouples the modes whose eigenvalues pass the test from the others."""
    T, U, count = scipy.linalg.schur(A, sort=lambda real, imag: is_first(complex(real, imag)))
    first, second = slice(count), slice(count, None)
    right, left = U.copy(), U.T.copy()
    if 0 < count < len(A):
        blocks = T[first, first], T[second, second], T[first, second]
        coupling, scale, _ = scipy.linalg.lapack.dtrsyl(*blocks, isgn=-1)
        left[first] += coupling @ left[second] / scale
        right[:, second] -= right[:, first] @ coupling / scale
    return Split(T[first, first], T[second, second], right, left)
