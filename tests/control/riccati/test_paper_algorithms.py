"""The paper's two algorithms against dense algebra, and the tuned spaces against them."""

from itertools import islice

import numpy as np
import pytest
import scipy.linalg
from commands import DUCT
from dense_reference import Dense, random_matrices, relative, with_planted_modes
from hypothesis import given, settings
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.riccati import schur
from stillwake.reduction.extended_arnoldi import extended_block_arnoldi


def columns_after(halves, system):
    basis = next(islice(extended_block_arnoldi(system), halves - 1, None))
    return basis.combine(np.eye(basis.dimension))


@settings(max_examples=8)
@given(st.integers(0, 999), st.integers(1, 4))
def test_the_basis_spans_the_extended_krylov_space(seed, steps):
    matrices = random_matrices(seed, n=60, shift=1.5)
    dense, V = Dense(matrices), columns_after(2 * steps, sw.load_system(matrices))
    powers = [np.linalg.matrix_power(dense.A, k) @ dense.B for k in range(-steps, steps)]
    assert V.shape[1] == 4 * steps
    assert scipy.linalg.subspace_angles(V, dense.N @ np.hstack(powers)).max() < 1e-8
    assert relative(V.T @ matrices["M"] @ V, np.eye(4 * steps)) < 1e-13


def test_the_basis_stays_on_the_constraint_and_ends_with_the_space():
    matrices = random_matrices(0, n=150, constraints=50, inputs=1)
    *_, basis = extended_block_arnoldi(sw.load_system(matrices))
    assert basis.dimension == 100
    assert np.abs(matrices["G"].T @ basis.combine(np.eye(100))).max() < 1e-12


def test_the_cheap_residual_is_that_of_the_projected_solution():
    """The paper's theorem, with its small equation solved by SciPy."""
    matrices = random_matrices(3, n=90, shift=1.5)
    dense, system = Dense(matrices), sw.load_system(matrices)
    dimension, estimate = sw.solve_riccati(system, method="ebara-plain").history[2]
    V = dense.N.T @ matrices["M"] @ columns_after(6, system.dual)
    A, B, Q = dense.A, dense.B, dense.C.T @ dense.C
    X = V @ scipy.linalg.solve_continuous_are(V.T @ A @ V, V.T @ B, V.T @ Q @ V, np.eye(2)) @ V.T
    residual = A.T @ X + X @ A - X @ B @ B.T @ X + Q
    assert dimension == 2 * 3 * 3
    assert estimate == pytest.approx(np.linalg.norm(residual, 2) / np.linalg.norm(Q, 2), rel=1e-6)


@settings(max_examples=8)
@given(seed=st.integers(0, 999), n=st.integers(9, 70), constraints=st.integers(0, 8))
def test_the_gain_matches_a_dense_solve(seed, n, constraints):
    matrices = random_matrices(seed, n=n, constraints=constraints, shift=0.9)
    found = sw.solve_riccati(sw.load_system(matrices), method="ebara-plain", tolerance=1e-10)
    assert found.method == "ebara-plain" and Dense(matrices).residual(found.Z) <= 1.1e-10
    assert relative(found.K, Dense(matrices).gain()) < 1e-7


def assert_the_tuned_spaces_agree(system):
    plain = sw.stabilize(system, method="ebara-plain").riccati
    for method in ("ebara", "rational"):
        tuned = sw.solve_riccati(system, method=method)
        assert tuned.method == method and relative(tuned.K, plain.K) < 1e-6


@pytest.mark.parametrize("mode", [0.2 + 3j, 0j], ids=["growing", "singular A"])
def test_the_tuned_spaces_give_the_same_gain(mode):
    assert_the_tuned_spaces_agree(sw.load_system(with_planted_modes([mode], 200)))


@pytest.mark.slow
def test_the_tuned_spaces_give_the_same_gain_for_a_wake(channel):
    assert_the_tuned_spaces_agree(channel.system)


def test_a_run_takes_it_by_its_key(tmp_path):
    plain, usual = (
        sw.run(sw.load_case(DUCT, {"control.method": method}), tmp_path, until="gain").riccati
        for method in ("ebara-plain", "rational")
    )
    assert plain.method == "ebara-plain" and plain.residual <= 1e-8
    assert plain.gain_norm == pytest.approx(usual.gain_norm, rel=1e-6)


def test_nothing_takes_its_place_when_it_misses():
    system = sw.load_system(random_matrices(0, n=30, shift=0.9))
    assert schur.fits_densely(system, 30)
    with pytest.raises(sw.ComputationError, match="hold the true residual"):
        sw.solve_riccati(system, method="ebara-plain", tolerance=1e-17)
    with pytest.raises(sw.ComputationError, match="at dimension 12"):
        sw.solve_riccati(system, method="ebara-plain", max_dimension=12)
