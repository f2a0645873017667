"""Run by test_products.py on several ranks. The last one owns no rows of the smaller matrices."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from stillwake.core import products
from stillwake.core.blocks import even_share, inner
from stillwake.core.runtime.threads import even_slices
from stillwake.core.sparse import from_rows

comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)


def check(matrix, A, rows, columns):
    for width in (1, 3, 8, 11):
        X = rng.standard_normal((A.shape[1], width))
        found = products.sparse_times(matrix, np.asfortranarray(X[columns]))
        np.testing.assert_allclose(found, (A @ X)[rows], atol=1e-12, strict=True)


for shape, density in (((40, 40), 0.2), ((30, 70), 0.1), ((9, 5), 0.0), ((9, 0), 0.0)):
    A = sp.random_array(shape, density=density, format="csr", rng=rng)
    rows = [*even_slices(shape[0], comm.size - 1), slice(0, 0)][comm.rank]
    columns = even_share(comm, shape[1])
    matrix = from_rows(comm, A[rows], columns.stop - columns.start)
    check(matrix, A, rows, columns)
    matrix.scale(2.0)
    check(matrix, 2 * A, rows, columns)
    other = sp.random_array(shape, density=density, format="csr", rng=rng)
    matrix.axpy(1.0, from_rows(comm, other[rows], columns.stop - columns.start))
    check(matrix, 2 * A + other, rows, columns)

X = rng.standard_normal((2500 * comm.size, 5))
own = np.asfortranarray(X[even_share(comm, len(X))])
assert products._suits(own, own)
np.testing.assert_allclose(inner(comm, own, own), X.T @ X, atol=1e-9)
