from mpi4py import MPI

import numpy as np
from any_size_in_threads import on_threads
from commands import ROOT, python
from hypothesis import given
from hypothesis import strategies as st

from stillwake.core import blocks, products
from stillwake.core.panels import Panels


def test_large_blocks_travel_whole_in_messages_of_limited_size(many):
    largest = python(ROOT / "tests" / "support" / "messages_on_ranks.py", ranks=many + 1)
    assert 0.5 < float(largest) < 2


@given(st.integers(0, 40), st.integers(0, 300), st.integers(0, 4), st.integers(1, 5), st.booleans())
def test_products_in_threads_match_numpy_s(rows, wide, narrow, threads, is_complex):
    rng = np.random.default_rng(0)
    X, Y = (rng.standard_normal((rows, width)) for width in (wide, narrow))
    small = rng.standard_normal((wide, narrow))
    factor = 1j if is_complex else 1
    panels = Panels(MPI.COMM_SELF, rows)
    panels.append(X)
    with on_threads(threads, products):
        pairs = [
            (blocks.transposed_times(X, factor * Y), factor * X.T @ Y),
            (blocks.combine(X, factor * small), factor * X @ small),
            (blocks.combine(X, small.sum(axis=1)), X @ small.sum(axis=1)),
            (panels.combine(small, Y.copy()), Y + X @ small),
        ]
    for found, right in pairs:
        np.testing.assert_allclose(found, right, atol=1e-11, strict=True)
