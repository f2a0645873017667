import numpy as np
import pytest
from dense_reference import Dense, dense_of, random_matrices, with_mixed_in, with_planted_modes
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw


@given(st.integers(0, 999), st.integers(0, 10))
def test_small_systems_match_dense_eigenvalues(seed, constraints):
    matrices = random_matrices(seed, constraints=constraints)
    found = sw.rightmost(sw.load_system(matrices)).eigenvalues
    np.testing.assert_allclose(found, Dense(matrices).eigenvalues()[: len(found)], atol=1e-8)


def test_the_wake_matches_dense_eigenvalues_in_both_loops(channel):
    dense, K = dense_of(channel.system), channel.gain
    np.testing.assert_allclose(channel.spectrum.eigenvalues, dense.eigenvalues()[:6], atol=1e-6)
    closed = sw.rightmost(channel.system.closed_loop(K))
    np.testing.assert_allclose(closed.eigenvalues, dense.eigenvalues(K)[:6], atol=1e-6)
    assert closed.stable and not channel.spectrum.stable


@pytest.mark.parametrize("time_unit", [1.0, 1000.0])
def test_every_unstable_mode_is_found_at_any_frequency(time_unit):
    planted = [
        300 + 0j,
        2 + 0.5j,
        0.5 + 40j,
        0.3 + 41j,
        0.1 + 7j,
        0.05 + 0j,
        0.02 + 900j,
        1e-3 + 3j,
    ]
    matrices = with_planted_modes(planted)
    matrices["A"] = time_unit * matrices["A"]
    found = sw.rightmost(sw.load_system(matrices), count=2).eigenvalues
    np.testing.assert_allclose(found, time_unit * np.array(planted), rtol=1e-8)


def test_an_integrator_is_not_called_stable():
    spectrum = sw.rightmost(sw.load_system(with_planted_modes([0j])))
    assert abs(spectrum.eigenvalues[0]) < 1e-9
    assert not spectrum.stable


def test_every_undamped_mode_is_listed_whichever_way_it_is_rounded():
    oscillators = np.kron(np.diag(np.arange(1.0, 13)), [[0, 1], [-1, 0]])
    spectrum = sw.rightmost(sw.load_system(with_mixed_in(oscillators)), count=2)
    np.testing.assert_allclose(np.sort(spectrum.eigenvalues.imag), np.arange(1, 13))
    assert spectrum.unstable.all()


def test_no_eigenvalues_cannot_be_asked_for():
    with pytest.raises(sw.InputError, match="positive integer"):
        sw.rightmost(sw.load_system(random_matrices(0)), count=0)
