"""Whole runs on more ranks than a small mesh is worth, some of which own next to nothing."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import scipy.io
from array_lengths import watching_arrays
from commands import SUPPORT, python, summary
from crowded_runs import BRIEF, CASES

import stillwake as sw
from stillwake.core.blocks import concatenated


@pytest.mark.parametrize(
    ("name", "ranks", "most_nodes"),
    [
        pytest.param("post", 8, 6, marks=pytest.mark.slow),
        pytest.param("heated layer", 3, 0, marks=pytest.mark.slow),
        pytest.param("torus", 3, 0, marks=pytest.mark.validation),
        pytest.param("post", 16, 6, marks=pytest.mark.validation),
    ],
)
def test_a_run_agrees_with_one_process(tmp_path, name, ranks, most_nodes):
    alone, shared = tmp_path / "alone", tmp_path / name
    sw.run(CASES[name](tmp_path).updated(BRIEF), alone, skip="report")
    python(SUPPORT / "crowded_runs.py", tmp_path, name, most_nodes, ranks=ranks, timeout=3000)

    last = json.loads((shared / "ranks.json").read_text())[-1]
    assert last["boundary"] == last["devices"] == 0 and last["unknowns"] <= 2 * most_nodes
    # The others are small enough for dense methods, whose blocks have a column for each unknown.
    if name == "post":
        assert last["whole vectors"] == []

    found, right = summary(shared), summary(alone)
    assert (found["ranks"], found["sizes"]) == (ranks, right["sizes"])
    assert found["warnings"] == right["warnings"]
    for loop, values in right["spectrum"].items():
        np.testing.assert_allclose(found["spectrum"][loop], values, atol=1e-6)
    assert found["reduction"]["error"] == pytest.approx(right["reduction"]["error"], rel=1e-5)
    for file, names, tolerance in (("system.mat", "MAGBCD", 1e-10), ("gain.mat", "K", 1e-7)):
        found, right = (scipy.io.loadmat(each / file, spmatrix=False) for each in (shared, alone))
        for key in names:
            assert abs(found[key] - right[key]).max() <= tolerance * abs(right[key]).max()
    found, right = (sw.load_result(folder).timeseries() for folder in (shared, alone))
    for column, values in right.items():
        # Without a body the forces are NaN, and a sensor that misses the mode reads rounding.
        slack = 1e-6 * np.abs(np.nan_to_num(values)).max() + 1e-12
        np.testing.assert_allclose(found[column], values, rtol=0, atol=slack, err_msg=column)
    assert (shared / "report.html").exists()


def test_the_watch_sees_a_whole_vector():
    with watching_arrays() as arrays:
        concatenated(MPI.COMM_SELF, np.zeros(1234))
    assert arrays.holders([1234]) == ["stillwake.core.blocks.concatenated"]
    assert arrays.holders([1233]) == []
