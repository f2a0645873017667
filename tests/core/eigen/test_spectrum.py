from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from dense_reference import Dense, dense_of, random_matrices, with_mixed_in, with_planted_modes
from hypothesis import given, settings
from hypothesis import strategies as st
from textbook_systems import TEXTBOOK, beside_a_rod

import stillwake as sw
from stillwake.core.eigen import rational_search
from stillwake.core.eigen.ritz import Ritz


@given(st.integers(0, 999), st.integers(0, 10))
def test_small_systems_match_dense_eigenvalues(seed, constraints):
    matrices = random_matrices(seed, constraints=constraints)
    found = sw.rightmost(sw.load_system(matrices)).eigenvalues
    np.testing.assert_allclose(found, Dense(matrices).eigenvalues()[: len(found)], atol=1e-8)


@pytest.mark.slow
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


def hidden_among_waves(planted, seed):
    """Convection with diffusion, in whose coordinates these modes are mixed by a seeded shear."""
    rng, n = np.random.default_rng(seed), 500
    waves = sp.diags_array([45.0, -60.0, 15.0], offsets=[-1, 0, 1], shape=(n, n)) - sp.eye_array(n)
    blocks = [[[z.real, z.imag], [-z.imag, z.real]] if z.imag else [[z.real]] for z in planted]
    A = sp.block_diag([waves, *map(np.array, blocks)], format="lil")
    A[rng.integers(0, n, 5), n:] = rng.standard_normal((5, A.shape[0] - n))
    # The sensor reads nothing that these modes move, and has no say in the search.
    return {"A": A.tocsr(), "B": np.ones((A.shape[0], 1)), "C": np.eye(1, A.shape[0])}


HIDDEN = {
    "far up the axis": [1e-3 + 2e4j],
    "real and slow": [1e-3 + 0j],
    "real and fast": [3e3 + 0j],
    "clustered": [0.01 + 20j, 0.01 + 20.002j, 0.012 + 20.001j, 0.009 + 19.999j],
    "double": [0.05 + 9j, 0.05 + 9j],
    "fivefold and real": [0.2 + 0j] * 5,
}


@pytest.mark.parametrize("kind", HIDDEN)
@settings(max_examples=2)
@given(st.integers(1, 999), st.floats(0.3, 3))
def test_hidden_modes_are_found_in_one_space(kind, seed, factor):
    planted = factor * np.array(HIDDEN[kind])
    with mock.patch("stillwake.core.eigen.spectrum.search_in_bands", side_effect=AssertionError):
        found = sw.rightmost(sw.load_system(hidden_among_waves(planted, seed)), count=1)
    values = found.eigenvalues[found.unstable]
    np.testing.assert_allclose(np.sort(values.real), np.sort(planted.real), rtol=1e-4)
    np.testing.assert_allclose(np.sort(values.imag), np.sort(planted.imag), atol=1e-6)
    assert np.linalg.matrix_rank(found.modes, 1e-4) == len(planted)


def test_what_one_look_has_proved_is_not_doubted_while_stable_modes_converge(monkeypatch):
    looks = []

    def look(*arguments, real=rational_search._look):
        if any(each.conclusive for each in looks):
            # As rounding does in a large space.
            monkeypatch.setattr(Ritz, "_rho", lambda self, points: np.ones(len(points)))
        looks.append(real(*arguments))
        return looks[-1]

    monkeypatch.setattr(rational_search, "_look", look)
    with mock.patch("stillwake.core.eigen.spectrum.search_in_bands", side_effect=AssertionError):
        found = sw.rightmost(sw.load_system(hidden_among_waves([0.05 + 9j], 1)), count=60)
    np.testing.assert_allclose(found.eigenvalues[found.unstable], [0.05 + 9j], rtol=1e-7)
    assert not looks[0].conclusive and sum(each.conclusive for each in looks) > 1


def test_a_space_that_would_grow_too_large_gives_way_to_the_bands(monkeypatch):
    monkeypatch.setattr("stillwake.core.eigen.rational_search._LARGEST_DIMENSION", 20)
    planted = [2 + 0.5j, 0.5 + 40j, 0.02 + 900j]
    found = sw.rightmost(sw.load_system(with_planted_modes(planted)), count=2)
    np.testing.assert_allclose(found.eigenvalues, planted, rtol=1e-8)
    assert not found.is_bounded


@pytest.mark.slow
def test_a_run_warns_of_each_list_that_has_no_bound(monkeypatch, tmp_path):
    case = sw.load_case("channel", {"mesh.level": 0}, reynolds=20)
    monkeypatch.setattr("stillwake.core.eigen.rational_search._LARGEST_DIMENSION", 20)
    warnings = sw.run(case, tmp_path, until="gain").warnings
    doubted = [text for text in warnings if "may have missed an unstable mode" in text]
    assert ["open loop" in text for text in doubted] == [True, False]


def behind_a_crowd(crowd=250):
    """A growing mode, many that decay almost alike, and a lone one far to their left."""
    rng = np.random.default_rng(0)
    many = -rng.uniform(0.2, 0.25, crowd) + 1j * rng.uniform(0.5, 1.5, crowd)
    values = np.array([0.05 + 1j, -0.08 + 0.1j, *many, -1.5 + 9j, -4 + 20j])
    A = sp.block_diag([sp.coo_array([[z.real, z.imag], [-z.imag, z.real]]) for z in values])
    ones = np.ones((A.shape[0], 1))
    return sw.load_system({"A": A.tocsr(), "B": ones, "C": ones.T}), np.sort(values)[::-1]


def test_the_list_ends_where_the_search_gave_up(monkeypatch):
    monkeypatch.setattr(rational_search, "_DIMENSION_FOR_STABLE", 0)
    system, right = behind_a_crowd()
    for loop in (system, system.closed_loop(np.zeros_like(system.C))):
        found = sw.rightmost(loop)
        assert found.is_rightmost and len(found.eigenvalues) < 6
        np.testing.assert_allclose(found.eigenvalues, right[: len(found.eigenvalues)], rtol=1e-7)


def test_a_fast_stable_mode_of_a_stiff_system_takes_its_place_in_the_list():
    swing = np.array([[-1.5, 1e9], [-1e9, -1.5]])
    A = sp.block_diag([swing, sp.diags_array(-np.arange(1.0, 451))], format="csr")
    system = sw.load_system({"A": A, "B": np.ones((452, 1)), "C": np.ones((1, 452))})
    found = sw.rightmost(system, 3).eigenvalues
    np.testing.assert_allclose(found.real, [-1, -1.5, -2], rtol=1e-3)


def test_the_first_eigenvalue_of_a_stable_system_gets_more_room_or_a_mark(monkeypatch):
    monkeypatch.setattr(rational_search, "_DIMENSION_FOR_STABLE", 0)
    crowd = sp.diags_array(-np.linspace(1, 3, 500))
    A = sp.block_diag([crowd, np.array([[-2.5, 30], [-30, -2.5]])], format="csr")
    system = sw.load_system({"A": A, "B": np.ones((502, 1)), "C": np.ones((1, 502))})
    found = sw.rightmost(system)
    assert found.is_rightmost and found.eigenvalues[0] == pytest.approx(-1)
    monkeypatch.setattr(rational_search, "_UNLUCKY_IF_STABLE", 1e-100)
    found = sw.rightmost(system)
    assert found.stable and not found.is_rightmost
    assert found.eigenvalues == pytest.approx([-1])


def test_a_stable_system_keeps_its_bound_though_its_first_eigenvalue_is_given_up(monkeypatch):
    """Where no Ritz value has converged, a real one is sought in the same space."""
    monkeypatch.setattr(rational_search, "_DIMENSION_FOR_STABLE", 0)
    monkeypatch.setattr(rational_search, "_MORE_FOR_THE_FIRST", 0)
    rates = np.linspace(1, 30, 900)
    ports = {"B": np.ones((900, 1)), "C": np.ones((1, 900))}
    spectrum = sw.rightmost(sw.load_system({"A": sp.diags_array(-rates, format="csr")} | ports))
    assert spectrum.is_bounded and spectrum.eigenvalues[0] == pytest.approx(-1, rel=1e-9)


def test_a_space_that_loses_a_direction_ends_in_an_honest_failure():
    system = sw.load_system(beside_a_rod(TEXTBOOK["fast integrators"], 1200))
    with pytest.raises(sw.ComputationError, match="could not tell whether the system is stable"):
        sw.rightmost(system)
