"""Full weights and a cross term, against SciPy's dense solver on the null space."""

import numpy as np
import pytest
from dense_reference import Dense, random_matrices, relative, with_planted_modes
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import stillwake as sw

MATRICES = random_matrices(5, shift=0.6)


@pytest.fixture
def system():
    return sw.load_system(MATRICES)


def random_cost(seed, rows, rank):
    """R, Q and N for two inputs, such that Q − N R⁻¹Nᵀ has this rank."""
    root = np.random.default_rng(seed).standard_normal((rank + 2, rows + 2))
    root[:2, rows:] += 4 * np.eye(2)
    joint = root.T @ root
    return joint[rows:, rows:], joint[:rows, :rows], joint[:rows, rows:]


def gain(system, R, Q, N=None):
    weights = {"input_weight": R, "output_weight": Q, "cross_weight": N}
    return sw.stabilize(system, tolerance=1e-10, **weights).riccati.K


@given(
    seed=st.integers(0, 999),
    method=st.sampled_from(["rational", "ebara"]),
    rows=st.sampled_from([3, 30]),
    rank=st.integers(1, 4),
    crossed=st.booleans(),
)
def test_the_gain_matches_scipy(seed, method, rows, rank, crossed):
    matrices = random_matrices(seed, shift=1.1)
    R, Q, N = random_cost(seed, rows, rank)
    N = N if crossed else None
    weights = {"input_weight": R, "output_weight": Q, "cross_weight": N}
    found = sw.solve_riccati(sw.load_system(matrices), method=method, tolerance=1e-10, **weights)
    assert relative(found.K, Dense(matrices).gain(R, Q, N)) < 1e-7


def test_the_residual_is_that_of_the_equation_with_its_cross_term():
    matrices, (R, Q, N) = random_matrices(1, n=150, shift=1.5), random_cost(0, 3, 3)
    found = sw.solve_riccati(
        sw.load_system(matrices), tolerance=1e-4, input_weight=R, output_weight=Q, cross_weight=N
    )
    assert 1e-10 < found.residual <= 1e-4
    assert found.residual == pytest.approx(Dense(matrices).residual(found.Z, R, Q, N), rel=1e-2)


def test_other_forms_of_one_cost_give_its_gain(system):
    (R, Q, N), C = random_cost(0, 3, 3), MATRICES["C"]
    right = Dense(MATRICES).gain(R, Q, N)
    assert relative(gain(system, R.tolist(), sparse.csr_array(Q), N.T), right) < 1e-7
    assert relative(gain(system, R, Q, C.T @ N), right) < 1e-7
    assert relative(gain(system, R, C.T @ Q @ C, C.T @ N), right) < 1e-7


def test_the_units_of_the_signals_do_not_matter():
    R, Q, N = random_cost(0, 3, 3)
    u, y = np.array([1e-6, 1e5]), np.array([[1e8], [1.0], [1e-8]])
    scaled = sw.load_system(MATRICES | {"B": MATRICES["B"] * u, "C": MATRICES["C"] / y})
    found = gain(scaled, R * np.outer(u, u), Q * y * y.T, N * y * u)
    assert relative(found * u[:, None], Dense(MATRICES).gain(R, Q, N)) < 1e-7


@pytest.mark.parametrize("Q", [np.array([2.0, 0.0, 1.0]), np.ones((3, 3)), MATRICES["M"]])
def test_semidefinite_weights_and_the_energy(system, Q):
    assert relative(gain(system, 1.0, Q), Dense(MATRICES).gain(1.0, Q)) < 1e-7


def test_a_cost_that_is_one_square_needs_no_solve():
    """∫ (z + 2u)² is 0 under u = −z/2."""
    system = sw.load_system({"A": -np.eye(3), "B": [1, 0, 1], "C": [1, 2, 3]})
    np.testing.assert_allclose(gain(system, 4.0, 1.0, 2.0), [[0.5, 1.0, 1.5]])


def test_a_mode_that_only_an_unweighted_sensor_sees_is_named():
    matrices = with_planted_modes([0.2 + 3j], 20)
    matrices["C"][0, -2:] = 0.0
    with pytest.raises(sw.ComputationError, match="weights put no cost on.* 0.2 ± 3i"):
        gain(sw.load_system(matrices), 1.0, [1.0, 0.0])


def test_a_controller_is_built_on_full_weights(system):
    R, Q, N = random_cost(0, 3, 3)
    regulator = sw.solve_riccati(system, input_weight=R, output_weight=Q, cross_weight=N)
    noise = np.eye(3) + 0.3
    design = sw.design_controller(system, regulator, sensor_weight=noise, max_order=24)
    dense, law = Dense(MATRICES), design.controller
    loop = np.block(
        [[dense.A, dense.B @ law.C], [law.B @ dense.C, law.A + law.B @ dense.D @ law.C]]
    )
    assert np.linalg.eigvals(loop).real.max() < 0 < dense.eigenvalues()[0].real


@pytest.mark.parametrize(
    ("R", "Q", "N", "cause"),
    [
        (0.0, 1.0, None, "R must be positive definite"),
        (np.ones((2, 2)), 1.0, None, "R must be positive definite"),
        ([[1, 2], [2, 1]], 1.0, None, "least eigenvalue is -1"),
        ([[1, 0.5], [0, 1]], 1.0, None, r"R is not symmetric: entry \(1, 2\)"),
        ([1, 2, 3], 1.0, None, "R is 1 x 3.*2 inputs"),
        ([[1, 2], [3]], 1.0, None, "R is not a matrix"),
        (np.nan, 1.0, None, "R holds NaN"),
        (1j, 1.0, None, "R has complex"),
        (1.0, 0.0, None, "Q is zero"),
        (1.0, [1, -1e-9, 1], None, "Q must be positive semidefinite"),
        (1.0, 2 - np.eye(3), None, "Q must be positive semidefinite"),
        (1.0, np.eye(4), None, "Q is 4 x 4.*3 outputs or the 30 velocities"),
        (1.0, 1.0, 0.1, "N is 1 x 1. Give it as 3 x 2"),
        (1.0, 1.0, np.ones((3, 2)), "N is too large"),
        (1.0, [1, 1, 0], np.full((3, 2), 1e-3), "N is too large"),
        (1.0, 1.0, np.eye(30, 2), "outputs do not measure"),
    ],
)
def test_what_is_no_cost_is_refused(system, R, Q, N, cause):
    with pytest.raises(sw.InputError, match=cause):
        gain(system, R, Q, N)


def test_a_weight_of_high_rank_is_refused():
    identity = sparse.eye_array(4000)
    system = sw.load_system({"A": -identity, "B": np.ones(4000), "C": np.ones(4000)})
    with pytest.raises(sw.InputError, match="weighs 4000 unknowns"):
        gain(system, 1.0, identity)
