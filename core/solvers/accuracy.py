"""How well a factorisation solves, in measures that the units of the equations do not change."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from stillwake.core.blocks import Numbering, norm
from stillwake.core.halo import Halo
from stillwake.core.runtime.parallel import Array
from stillwake.core.solvers.layout import Layout
from stillwake.core.sparse import Term

# A larger forward error means a condition number above about 1e12. Cells with an aspect ratio of
# 1e9 stay below that.
_LARGEST_FORWARD_ERROR = 1e-4
# The correction F⁻¹r is at most ‖F⁻¹‖ ‖r‖, and x is about ‖F⁻¹‖ or more, as b has random entries of
# about 1. Below this ‖r‖, a b that hides a larger error has a chance of one in ten thousand.
_HARMLESS_RESIDUAL = 1e-8


class Accuracy(NamedTuple):
    """The errors of a solve F x = b with a random b.

    `backward` is max |b − F x| / (|F| |x| + |b|) over the rows (Oettli and Prager, 1964).
    `forward` is the share by which a step of iterative refinement would change the first field, or
    a likely bound on it where that spares the solve.
    """

    backward: float
    forward: float

    @property
    def is_singular(self) -> bool:
        return not self.forward <= _LARGEST_FORWARD_ERROR


def measure_accuracy(
    layout: Layout, terms: Sequence[Term], solve: Callable[[Array, int], Array]
) -> Accuracy:
    comm = layout.comm
    b = Numbering(comm, layout.own).random(1)[:, 0]
    with np.errstate(all="ignore"):
        x = solve(b[:, None], len(b))[:, 0]
        product, bound = _product_and_bound(layout, terms, x)
        residual = b - product
        errors = np.nan_to_num(np.abs(residual) / (bound + np.abs(b)), nan=np.inf)
        if not (forward := norm(comm, residual)) <= _HARMLESS_RESIDUAL:
            first = layout.local_start[1]
            correction = solve(residual[:, None], first)
            forward = np.divide(norm(comm, correction), norm(comm, x[:first]))
    return Accuracy(comm.allreduce(float(errors.max(initial=0.0)), MPI.MAX), float(forward))


def _product_and_bound(layout: Layout, terms: Sequence[Term], x: Array) -> tuple[Array, Array]:
    """This rank's rows of F x and of |F| |x|."""
    product = np.zeros(len(x))
    bound = np.zeros(len(x))
    for field, own_part in enumerate(np.split(x, layout.local_start[1:-1])):
        acting = [term for term in terms if term.weight and term.column == field]
        halo = Halo(layout.comm, len(own_part), [term.rows for term in acting])
        part = halo.extended(own_part)
        for term in acting:
            own = layout.rows_of(term)
            rows = halo.local(term.rows)
            sizes = sp.csr_array((np.abs(rows.data), rows.indices, rows.indptr), rows.shape)
            product[own] += term.weight * (rows @ part)
            bound[own] += abs(term.weight) * (sizes @ abs(part))
    return product, bound
