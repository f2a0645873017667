from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from any_size_in_threads import on_threads
from commands import ROOT, python
from hypothesis import given
from hypothesis import strategies as st

from stillwake.core import products
from stillwake.core.runtime import processor
from stillwake.core.sparse import from_rows, multiply


@pytest.fixture(scope="module", params=[2, 4, 8])
def compiled(request):
    """For registers of each length, and blocks of any size."""
    if request.param > processor.vector_length(MPI.COMM_SELF):
        pytest.skip("this processor has no such registers")
    with patch.object(processor, "vector_length", lambda comm: request.param):
        kernels = products._Kernels()
        assert kernels.loads_alone
    with patch.multiple(products, _kernels=kernels, _FEWEST_ROWS=1):
        yield


def part_of_a_block(rng, rows, columns):
    return np.asfortranarray(rng.standard_normal((rows + 5, columns)))[2:-3]


@given(st.integers(1, 2200), st.integers(0, 70), st.integers(1, 16))
def test_dense_products_match_numpy_s(compiled, rows, wide, narrow):
    rng = np.random.default_rng(rows)
    X, Y = (part_of_a_block(rng, rows, width) for width in (wide, narrow))
    small = rng.standard_normal((narrow, wide)).T
    assert products._suits(X, Y) or not wide or rows == 1
    np.testing.assert_allclose(products.wide_times_narrow(X, Y), X.T @ Y, atol=1e-11, strict=True)
    around = Y.base.copy()
    around[2:-3] += X @ small
    products.add_combination(X, small, Y)
    np.testing.assert_allclose(Y.base, around, atol=1e-11)


@given(st.integers(1, 90), st.integers(1, 90), st.integers(1, 19), st.integers(1, 4))
def test_sparse_products_match_scipy_s(compiled, rows, columns, width, threads):
    rng = np.random.default_rng(rows)
    A = sp.random_array((rows, columns), density=0.1, format="csr", rng=rng)
    X = np.asfortranarray(rng.standard_normal((columns, width)))
    matrix = from_rows(MPI.COMM_SELF, A, columns)
    with on_threads(threads, products):
        np.testing.assert_allclose(products.sparse_times(matrix, X), A @ X, atol=1e-12)
        matrix.scale(2.0)
        np.testing.assert_allclose(multiply(matrix, 1j * X), 2j * A @ X, atol=1e-12)


def test_sparse_products_on_several_ranks_match_scipy_s(many):
    python(ROOT / "tests" / "support" / "products_on_ranks.py", ranks=many)
