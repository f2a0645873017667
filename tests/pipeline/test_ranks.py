"""Every feature gives the same figures on any number of ranks."""

import numpy as np
import pytest
import scipy.io
from commands import DUCT, QUICK, ROOT, in_process, python, stillwake, summary
from dense_reference import relative

import stillwake as sw

SECOND_SLOT = "{type='slot', boundary='Walls', between=[[0.3, 1], [0.9, 1]]}"
SLOTS = f"actuators=[{SECOND_SLOT.replace(', 1]', ', 0]')}, {SECOND_SLOT}]"
# More ranks than cores wait for each other at every step, so they get the smallest flow.
CASES = [QUICK, [DUCT, "--set", SLOTS]]


@pytest.fixture(scope="module")
def serial_runs(tmp_path_factory):
    folders = [tmp_path_factory.mktemp("serial") for _ in CASES]
    for case, folder in zip(CASES, folders, strict=True):
        assert "The flow" in in_process("run", *case, "-o", folder, "--until", "simulate")
    return folders


@pytest.mark.parametrize("more", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_run_agrees_with_one_rank(serial_runs, tmp_path, many, more):
    ranks = many + more
    case, serial_run = CASES[ranks == 3], serial_runs[ranks == 3]
    stillwake("run", *case, "-n", ranks, "-o", tmp_path, "--until", "simulate")
    found, right = summary(tmp_path), summary(serial_run)
    assert (found["ranks"], found["sizes"]) == (ranks, right["sizes"])
    for loop, values in right["spectrum"].items():
        np.testing.assert_allclose(found["spectrum"][loop], values, atol=1e-6)
    assert found["reduction"]["error"] == pytest.approx(right["reduction"]["error"], rel=1e-5)
    for file, names, tolerance in (("system.mat", "MAGBCD", 1e-10), ("gain.mat", "K", 1e-7)):
        found, right = (scipy.io.loadmat(folder / file) for folder in (tmp_path, serial_run))
        for name in names:
            assert abs(found[name] - right[name]).max() <= tolerance * abs(right[name]).max()
    found, right = (sw.load_result(folder).timeseries() for folder in (tmp_path, serial_run))
    assert list(found)[:7] == ["t", "energy", "drag", "lift", "u1", "u2", "y1"]
    for name in right:
        assert relative(found[name], right[name]) < 1e-6


def test_the_written_gain_belongs_to_the_written_system(serial_runs):
    serial_run = serial_runs[0]
    system = sw.load_system(serial_run / "system.mat")
    closed = sw.rightmost(system.closed_loop(scipy.io.loadmat(serial_run / "gain.mat")["K"]))
    np.testing.assert_allclose(
        closed.eigenvalues, sw.load_result(serial_run).closed_loop, atol=1e-7
    )


@pytest.mark.parametrize("more", [0, pytest.param(1, marks=pytest.mark.validation)])
@pytest.mark.slow
def test_the_other_features_agree_with_one_rank(tmp_path, many, more):
    results = []
    for count in (1, many + more):
        (folder := tmp_path / str(count)).mkdir()
        python(
            ROOT / "tests" / "support" / "features_on_ranks.py", folder, ranks=count, timeout=900
        )
        results.append(dict(np.load(folder / "found.npz")))
    differences = {name: relative(results[1][name], right) for name, right in results[0].items()}
    assert max(differences.values()) < 1e-5, differences
