"""The textbook's systems: gains against closed forms, and only diagnoses that are shown."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.linalg
from dense_reference import Dense, random_matrices, relative
from hypothesis import given
from hypothesis import strategies as st
from textbook_systems import (
    TEXTBOOK,
    beside_a_rod,
    butterworth_poles,
    integrators,
    low_pass,
    plant,
    turned,
    unstable_low_pass,
)

import stillwake as sw
from stillwake.control.riccati import schur


def kleinman_step(matrices, K):
    """The gain that is optimal for the cost of K, in 60 digits. Only the optimum is unchanged."""
    with localcontext(prec=60):
        exact = np.frompyfunc(Decimal, 1, 1)
        A, B, C, K = map(exact, (*(matrices[name] for name in "ABC"), K))
        closed, source, n = (A - B @ K).T, C.T @ C + K.T @ K, len(A)
        # The Lyapunov equation for the upper triangle of X, by Gauss-Jordan elimination.
        i, j = np.triu_indices(n)
        place = np.zeros((n, n), int)
        place[i, j] = place[j, i] = range(len(i))
        table = exact(np.zeros((len(i), len(i) + 1)))
        for row, (first, second) in enumerate(zip(i, j, strict=True)):
            table[row, place[second]] += closed[first]
            table[row, place[first]] += closed[second]
            table[row, -1] = -source[first, second]
        for column in range(len(i)):
            pivot = column + np.argmax(np.abs(table[column:, column]))
            table[[column, pivot]] = table[[pivot, column]]
            table[column] /= table[column, column]
            others = np.setdiff1d(np.flatnonzero(table[:, column]), column)
            table[others, column:] -= np.outer(table[others, column], table[column, column:])
        return (B.T @ table[:, -1][place]).astype(float)


@pytest.mark.parametrize("name", TEXTBOOK)
def test_the_gain_is_optimal_and_stabilises(name):
    regulator = sw.stabilize(sw.load_system(TEXTBOOK[name]))
    riccati = regulator.riccati
    assert riccati.method == "dense" and riccati.residual < 1e-11
    error = relative(riccati.K, kleinman_step(TEXTBOOK[name], riccati.K))
    assert error <= max(10 * riccati.gain_error, 1e-12) and error < 1e-7
    assert regulator.closed_loop.stable


def test_four_integrators_get_the_butterworth_coefficients():
    K = sw.stabilize(sw.load_system(integrators(4))).riccati.K
    np.testing.assert_allclose(K, [[1, 2.613126, 3.414214, 2.613126]], rtol=1e-6)


@given(
    kind=st.sampled_from([integrators, low_pass, unstable_low_pass]),
    order=st.integers(1, 16),
    decade=st.floats(-6, 6),
)
def test_the_optimal_poles_are_a_butterworth_filters(kind, order, decade):
    rate = 10.0**decade
    corner = rate if kind is integrators else rate * 2 ** (0.5 / order)
    found = sw.stabilize(sw.load_system(kind(order, rate))).closed_loop.eigenvalues[0]
    assert found == pytest.approx(butterworth_poles(order, corner)[0], rel=1e-6, abs=0)


@given(st.integers(0, 999), st.integers(9, 40), st.integers(0, 8))
def test_a_constraint_a_loop_and_a_cross_term_go_into_the_dense_solve(seed, n, constraints):
    matrices = random_matrices(seed, n=n, constraints=constraints, shift=1.1)
    loop = np.random.default_rng(seed).standard_normal((2, n)) / n
    closed = {
        "A": matrices["A"] - matrices["B"] @ loop,
        "C": matrices["C"] - matrices["D"] @ loop,
    }
    R, Q, N = np.array([[2.0, 1.0], [1.0, 3.0]]), np.diag([1.0, 2.0, 3.0]), 0.3 * np.ones((3, 2))
    system, dense = sw.load_system(matrices).closed_loop(loop), Dense(matrices | closed)
    found = sw.solve_riccati(system, input_weight=R, output_weight=Q, cross_weight=N)
    assert found.method == "dense"
    assert relative(found.K, dense.gain(R, Q, N)) < 1e-9
    assert dense.residual(found.Z, R, Q, N) < 1e-9


def test_the_kalman_filter_of_a_chain_is_its_regulator_reversed():
    system = sw.load_system(integrators(6))
    L = sw.solve_riccati(system.dual).K
    np.testing.assert_allclose(L[0, ::-1], np.poly(butterworth_poles(6)).real[:0:-1], rtol=1e-10)
    design = sw.design_controller(system, sw.solve_riccati(system))
    assert design.closed_loop.stable and design.estimator_residual < 1e-11


def test_a_named_method_runs_where_it_can_and_the_result_says_where_not():
    for name, used in (("pendulum", "ebara"), ("weak input", "dense")):
        system = sw.load_system(TEXTBOOK[name])
        found = sw.stabilize(system, method="ebara").riccati
        assert found.method == used
        assert relative(found.K, kleinman_step(TEXTBOOK[name], found.K)) < 1e-8


@pytest.mark.parametrize("name", ["twelve integrators", "slow filter", "slow unstable filter"])
def test_a_block_in_a_large_system_keeps_its_gain(name):
    block = TEXTBOOK[name]
    found = sw.solve_riccati(sw.load_system(beside_a_rod(block, 1100)))
    K = found.K[:1, : len(block["A"])]
    assert found.method != "dense"
    np.testing.assert_allclose(K, kleinman_step(block, K), rtol=1e-6)


@pytest.mark.slow
def test_a_long_chain_in_a_large_system_is_verified():
    regulator = sw.stabilize(sw.load_system(beside_a_rod(integrators(5, 0.1), 500)))
    assert regulator.closed_loop.eigenvalues[0] == pytest.approx(butterworth_poles(5, 0.1)[0])


def test_a_dense_solve_refuses_a_large_system(monkeypatch):
    monkeypatch.setattr(schur, "MOST_STATES", 3)
    with pytest.raises(sw.InputError, match="4 unknowns, and a dense solve takes at most 3"):
        sw.solve_riccati(sw.load_system(integrators(4)), method="dense")


TWO_CHAINS = scipy.linalg.block_diag(np.eye(2, k=1), np.eye(2, k=1))
PUSHED_MIDWAY = plant(np.eye(3, k=1), [[0], [1], [0]], np.eye(3))
SEEN_MIDWAY = plant(np.eye(3, k=1), [[0], [0], [1]], [[0, 1, 0]])


@pytest.mark.parametrize(
    ("matrices", "diagnosis"),
    [
        (PUSHED_MIDWAY, r"inputs \(B\) do not reach the unstable mode 0\."),
        (SEEN_MIDWAY, r"sensors \(C\) cannot see the unstable mode 0,"),
        (plant(np.zeros((3, 3)), np.eye(3, 2), np.eye(3)), "at least 3 independent actuators"),
        (plant(TWO_CHAINS, [[0], [1], [0], [1]], np.eye(4)), "at least 2 independent actuators"),
        (turned(plant(np.diag([1, -1]), [[0], [1]], [[1, 1]])), "do not reach the unstable mode 1"),
    ],
)
def test_a_mode_that_is_hidden_is_named(matrices, diagnosis):
    with pytest.raises(sw.ComputationError, match=diagnosis):
        sw.stabilize(sw.load_system(matrices))


@given(
    seed=st.integers(0, 999),
    pole=st.sampled_from([0.0, 0.01, 1.0]),
    length=st.integers(1, 3),
    chains=st.integers(1, 2),
    is_turned=st.booleans(),
    decades=st.sampled_from([0, 6]),
)
def test_one_actuator_for_each_jordan_chain_is_enough(
    seed, pole, length, chains, is_turned, decades
):
    rng, chain = np.random.default_rng(seed), pole * np.eye(length) + np.eye(length, k=1)
    A = scipy.linalg.block_diag(*[chain] * chains, [[-1.0, 1.0], [0.5, -2.0]])
    even = plant(A, rng.standard_normal((len(A), chains)), rng.standard_normal((chains, len(A))))
    even = turned(even, seed) if is_turned else even
    units = 10 ** rng.uniform(-decades, decades, len(A))
    uneven = plant(
        even["A"] * units / units[:, None], even["B"] / units[:, None], even["C"] * units
    )
    K = sw.stabilize(sw.load_system(uneven)).riccati.K / units
    assert relative(K, kleinman_step(even, K)) < 1e-6


@pytest.mark.parametrize(
    ("matrices", "tolerance"),
    [(integrators(40), 1e-8), (integrators(4), 1e-19), (unstable_low_pass(5, 1e-4), 1e-19)],
)
def test_a_failure_on_a_controllable_system_does_not_say_that_it_is_not(matrices, tolerance):
    with pytest.raises(sw.ComputationError, match="^The Riccati solver missed") as failure:
        sw.stabilize(sw.load_system(matrices), tolerance=tolerance)
    for claim in ("not reach", "cannot see", "independent actuators"):
        assert claim not in str(failure.value)


@pytest.mark.parametrize("name", TEXTBOOK)
def test_the_reduced_model_meets_its_tolerance(name):
    A, B, C = (TEXTBOOK[name][key] for key in "ABC")
    reduction = sw.reduce_system(sw.load_system(TEXTBOOK[name]), tolerance=1e-4)
    assert reduction.method == "dense" and reduction.model.order <= len(A)
    rates = np.abs(np.linalg.eigvals(A - B @ sw.solve_riccati(sw.load_system(TEXTBOOK[name])).K))
    for omega in np.geomspace(0.47 * rates.min(), 3.1 * rates.max(), 9):
        right = C @ np.linalg.solve(1j * omega * np.eye(len(A)) - A, B)
        assert np.abs(reduction.model.response(omega)[0] - right).max() <= 1.1e-4


def test_a_slow_filter_is_exact_at_its_own_order():
    model = sw.reduce_system(sw.load_system(low_pass(12, 0.05)), order=12).model
    omega = np.geomspace(1e-3, 0.2, 30)
    gain = np.abs(model.response(omega)).ravel()
    np.testing.assert_allclose(gain, (1 + (omega / 0.05) ** 24) ** -0.5, atol=1e-11)
