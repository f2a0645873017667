"""Moves blocks under a tiny limit on messages, and prints the largest as a multiple of it.

It also multiplies by distributed vectors, of which one rank has no entry.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from stillwake.core import blocks
from stillwake.core.halo import rows_times
from stillwake.core.sparse import from_rows, multiply

LIMIT = blocks._MESSAGE_BYTES = 20_000
sizes = []


class Watched(MPI.Intracomm):
    def gather(self, own):
        parts = super().gather(own)
        sizes.append(len(MPI.pickle.dumps(parts)))
        return parts

    def scatter(self, parts):
        sizes.append(len(MPI.pickle.dumps(parts)))
        return super().scatter(parts)


comm = Watched(MPI.COMM_WORLD)
rng = np.random.default_rng(0)
whole = rng.standard_normal((1001, 40)) + 1j
# The last rank has no rows.
owners = rng.integers(comm.size - 1, size=len(whole))
rows = blocks.Numbering(comm, rng.permutation(np.flatnonzero(owners == comm.rank)))
for block in (whole, whole[:, 0], whole[:, :0]):
    own = rows.scatter(block if comm.rank == 0 else None)
    np.testing.assert_array_equal(own, block[rows.ids])
    np.testing.assert_array_equal(rows.gather(own), block if comm.rank == 0 else block[:0])
assert rows.scatter(None) is None
R = blocks.triangular_factor(comm, whole.real[rows.ids])
np.testing.assert_allclose(R.T @ R, whole.real.T @ whole.real, atol=1e-10)

matrix = sp.random_array((len(whole), 500), density=0.05, format="csr", rng=1)
assert (rows.scatter(matrix if comm.rank == 0 else None) != matrix[rows.ids]).nnz == 0

# PETSc takes no subclass of a communicator.
comm = MPI.COMM_WORLD
keys = 3 * rows.ids + 7
np.testing.assert_array_equal(blocks.Numbering.by_rank_of(comm, keys).ids, rows.ids)
columns = blocks.Numbering.in_order(comm, len(rows.ids)).ids
own = sp.random_array((9, len(whole)), density=0.1, format="csr", rng=comm.rank)
X = whole.real[:, :3]
np.testing.assert_allclose(rows_times(comm, own, X[columns, 0]), own @ X[:, 0])
np.testing.assert_allclose(multiply(from_rows(comm, own, len(columns)), X[columns]), own @ X)
if comm.rank == 0:
    print(max(sizes) / LIMIT)
