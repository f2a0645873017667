"""The energies in which a forcing and its response are measured."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.sparse import multiply
from stillwake.core.system import System, mass_roots


@dataclass(frozen=True, eq=False)
class Energy:
    """xᴴW x for a real, positive semi-definite W, such as the mass matrix of a region.

    `times` multiplies a real block by W. `diagonal` is this rank's part of W's, or close to it.
    """

    system: System
    times: Callable[[Array], Array]
    diagonal: Array

    def apply(self, X: NDArray) -> NDArray:
        return self.times(X.real) + 1j * self.times(X.imag) if np.iscomplexobj(X) else self.times(X)

    def of(self, X: NDArray) -> Array:
        """That of each column."""
        return np.abs(total(self.system.comm, np.sum(X.conj() * self.apply(X), axis=0).real))

    def white_noise(self, columns: int, seed: int) -> Array:
        """Fields whose share along any field of unit energy has a variance near 1."""
        inside = self.diagonal > 0
        # A number that is uniform in (−1, 1) has the variance 1/3.
        sizes = inside * np.sqrt(3 / np.where(inside, self.diagonal, 1.0))
        return sizes[:, None] * self.system.velocity.random(columns, seed)


type Region = ArrayLike | Energy | None


def energy_in(system: System, region: Region = None, name: str = "region") -> Energy:
    """W = D M D, where D² holds the weight of each of this rank's states. None weighs all by 1."""
    if isinstance(region, Energy):
        return region
    masses = mass_roots(system)[:, 0] ** 2
    if system.comm.allreduce(region is not None) == 0:
        return Energy(system, lambda X: multiply(system.M, X), masses)
    weights = np.asarray(region)
    fits = weights.dtype.kind in "biuf" and weights.shape == masses.shape
    if system.comm.allreduce(not (fits and np.all((weights >= 0) & (weights < np.inf)))):
        raise InputError(
            f"{name} must hold True or False, or a weight from 0 up, for each of this rank's "
            "states. system.velocity.scatter takes them from those of all states."
        )
    if system.eliminated is not None:
        weights = weights * ~np.isin(system.velocity.ids, system.eliminated.unknowns)
    if not system.comm.allreduce(int(np.count_nonzero(weights))):
        raise InputError(f"{name} holds no state. Mark at least one unknown that has a mass.")
    roots = np.sqrt(weights.astype(float))[:, None]
    return Energy(system, lambda X: roots * multiply(system.M, roots * X), weights * masses)
