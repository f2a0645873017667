"""Scales of the unknowns that bring a saddle-point matrix to entries of about 1.

Pivoting and the checks of a factorisation then depend on neither the units of the states, nor the
sizes of the cells, nor the shift.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from stillwake.core.blocks import concatenated, norm
from stillwake.core.halo import Halo, rows_times
from stillwake.core.runtime.parallel import Array, Comm

type Combination = Sequence[tuple[complex, sp.csr_array]]

# The length of a scaled column of G. Below the unit diagonal, it leaves the pivots where they are.
_GRADIENT_SIZE = 0.3


class Scales(NamedTuple):
    """This rank's factors for the velocities and the pressures."""

    velocity: Array
    pressure: Array


def equilibrating(comm: Comm, F: Combination, Gt: sp.csr_array) -> Scales:
    """Scales that give F a diagonal of about 1. They are powers of 2, and so add no rounding."""
    offset = comm.scan(rows := F[0][1].shape[0]) - rows
    diagonals = [np.abs(matrix.diagonal(offset)) for _, matrix in F]
    sizes = np.abs([weight for weight, _ in F]) @ np.array(diagonals)
    # An unknown that has no diagonal takes the scale of its mass, or else that of the others.
    mass = np.where(diagonals[0] > 0, diagonals[0], 1.0)
    rates = (sizes / mass)[sizes > 0]
    medians = concatenated(comm, np.array([np.median(rates)] if len(rates) else []))
    sizes = np.where(sizes > 0, sizes, mass * (np.median(medians) if len(medians) else 1.0))
    velocity = _power_of_two(sizes**-0.5)
    lengths = np.sqrt(rows_times(comm, Gt.power(2), velocity**2))
    return Scales(velocity, _power_of_two(_GRADIENT_SIZE / np.where(lengths > 0, lengths, 1.0)))


def uniform(comm: Comm, F: Combination, Gt: sp.csr_array) -> Scales:
    """One scale for all pressures. Multigrid needs that: it takes constants for smooth fields."""
    size = sum(abs(weight) * norm(comm, rows.data) for weight, rows in F)
    scale = 0.1 * size / (norm(comm, Gt.data) or 1.0)
    return Scales(np.ones(F[0][1].shape[0]), np.full(Gt.shape[0], scale))


def scaled(rows: sp.csr_array, left: Array, right: Array, halo: Halo) -> sp.csr_array:
    """diag(left) rows diag(right), with the same pattern. The `halo` has extended `right`."""
    values = np.repeat(left, np.diff(rows.indptr))
    values *= right[halo.local(rows).indices]
    values *= rows.data
    return sp.csr_array((values, rows.indices, rows.indptr), rows.shape)


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(values)))
