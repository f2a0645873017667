"""Modes, gains and reduced models do not depend on units, fast states or penalties."""

import numpy as np
import pytest
from dense_reference import Dense, random_matrices, relative
from hostile_twins import (
    FREQUENCIES,
    Answers,
    answers,
    removed,
    rescaled,
    rod,
    with_ends,
    with_fast_states,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.riccati import schur
from stillwake.reduction import reduce

# One size for the dense eigensolver, and one for the Krylov search.
SIZES = st.sampled_from([31, 411])


@pytest.fixture(autouse=True, scope="module")
def no_dense_rescue():
    """The larger size stands for systems that only a Krylov space can take."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (schur, reduce):
            patch.setattr(module, "MOST_STATES", 100)
        yield


def assert_same_answers(twin, right, tolerance=1e-5):
    system = sw.load_system(twin.matrices)
    regulator = sw.stabilize(system)
    for loop in ("open_loop", "closed_loop"):
        found = getattr(regulator, loop).eigenvalues[:2] / twin.speed
        np.testing.assert_allclose(found, getattr(right, loop)[:2], rtol=10 * tolerance)
    assert relative(twin.original_gain(regulator.riccati.K), right.K) < tolerance
    reduction = sw.reduce_system(system, tolerance=1e-4, spectrum=regulator.open_loop)
    errors = reduction.model.response(twin.speed * FREQUENCIES) - right.responses
    assert np.abs(errors).max() <= 1.05 * reduction.error + tolerance
    return system, regulator.riccati.K


@pytest.mark.parametrize(
    "ends",
    [
        {"in_A": -1e30},
        {"in_A": 1e30},
        {"in_A": -1e10},
        {"in_A": -1e30, "in_M": 1e30},
        {"in_A": 1e10, "in_M": 1e10},
        {"in_A": -1e30, "in_M": 1e-20},
        {"in_A": 1.0, "rows_only": True},
        {"in_A": 1.0, "in_M": 1.0, "rows_only": True},
        {"in_A": -1.0, "in_M": 0.0, "rows_only": True},
        {"in_A": 0.0, "in_M": 1.0, "columns_too": True},
        {"in_A": 1.0, "in_M": 1.0, "columns_too": True},
        {"in_A": 1.0, "in_M": 0.0, "columns_too": True},
    ],
    ids=str,
)
def test_dirichlet_unknowns_are_removed_with_a_note(ends):
    system, K = assert_same_answers(with_ends(rod(31), **ends), answers(31), 1e-7)
    assert "were removed: 1, 31 " in system.notes[0]
    assert K.shape == (1, 31) and not K[0, [0, -1]].any()


@settings(max_examples=12)
@given(
    n=SIZES,
    lumped=st.booleans(),
    seed=st.integers(0, 999),
    decades=st.integers(0, 12),
    rows=st.sampled_from(["alike", "inverse", "any", "same"]),
    speed=st.integers(-9, 9),
)
@pytest.mark.slow
def test_units_do_not_matter(n, lumped, seed, decades, rows, speed):
    states, others = 10.0 ** np.random.default_rng(seed).uniform(-decades, 0, (2, n - 2))
    factors = {"alike": states, "inverse": 1 / states, "any": others, "same": 1.0}[rows]
    twin = rescaled(removed(rod(n, lumped)), states, factors, 10.0**speed)
    system, _ = assert_same_answers(twin, answers(n, lumped))
    assert "Dirichlet" not in " ".join(system.notes)


@settings(max_examples=12)
@given(
    n=SIZES,
    exponents=st.lists(st.integers(8, 30), min_size=1, max_size=3),
    speed=st.integers(-6, 6),
    unit_masses=st.booleans(),
)
@pytest.mark.slow
def test_fast_states_do_not_matter(n, exponents, speed, unit_masses):
    twin = with_fast_states(removed(rod(n)), 10.0 ** np.array(exponents))
    rows = np.append(np.ones(n - 2), twin.M.diagonal()[n - 2 :] ** -float(unit_masses))
    assert_same_answers(rescaled(twin, rows=rows, speed=10.0**speed), answers(n))


@settings(max_examples=8)
@given(n=SIZES, seed=st.integers(0, 999), penalty=st.integers(12, 30))
@pytest.mark.slow
def test_a_penalty_in_other_units_does_not_matter(n, seed, penalty):
    states = 10.0 ** np.random.default_rng(seed).uniform(-4, 4, n)
    assert_same_answers(rescaled(with_ends(rod(n), -(10.0**penalty)), states, states), answers(n))


@settings(max_examples=6)
@given(seed=st.integers(0, 999), decades=st.sampled_from([6, 12, 30]))
def test_units_do_not_matter_under_a_constraint(seed, decades):
    plain = random_matrices(5, n=60, constraints=15)
    units = 10.0 ** np.random.default_rng(seed).uniform(-decades, 0, 75)
    v, p = np.diag(units[:60]), np.diag(units[60:])
    M, A, G, B, C = (plain[name] for name in "MAGBC")
    system = sw.load_system(
        plain | {"M": v @ M @ v, "A": v @ A @ v, "G": v @ G @ p, "B": v @ B, "C": C @ v}
    )
    assert relative(sw.stabilize(system).riccati.K / units[:60], Dense(plain).gain()) < 1e-7
    found = sw.reduce_system(system, tolerance=1e-4).model.response(FREQUENCIES)
    assert np.abs(found - Dense(plain).response(FREQUENCIES)).max() <= 1e-4


@pytest.mark.parametrize("penalty", [1e3, 1e4, 1e5, 1e10, 1e30])
def test_an_input_through_a_penalty_is_a_boundary_value(penalty):
    whole = rod(31, lumped=True)
    lifted = removed(whole)
    lifted.B[:] = whole.A[1:-1, [0]].toarray()
    twin = with_ends(whole, -penalty)
    twin.B[:] = penalty * np.eye(31)[:, [0]]
    system, right = sw.load_system(twin.matrices), Answers(lifted)
    # A finite penalty lets the boundary give way in proportion.
    slack = 100 / penalty + 1e-7
    assert relative(twin.original_gain(sw.stabilize(system).riccati.K), right.K) < slack
    found = sw.reduce_system(system, tolerance=1e-4).model.response(FREQUENCIES)
    assert np.abs(found - right.responses).max() < 1e-4 + slack


def test_a_slow_pole_beside_a_fast_one():
    A = np.array([[-2e4, 0, 0], [1, 0.5, 0], [0, 1e-6, -1e-6]])
    system = sw.load_system({"A": A, "B": [[2e4], [0], [0]], "C": [[0, 1, 0.01]]})
    regulator = sw.stabilize(system)
    assert np.linalg.norm(regulator.riccati.K) == pytest.approx(1.618099, rel=1e-6)
    closed = regulator.closed_loop.eigenvalues
    np.testing.assert_allclose(closed, [-1.008e-6, -1.118, -2e4], rtol=1e-3)
    reduction = sw.reduce_system(system, tolerance=1e-4)
    s = 1j * np.array([1e-7, 1e-6, 1.0, 1e4])
    right = 2e4 / (s + 2e4) / (s - 0.5) * (1 + 1e-8 / (s + 1e-6))
    np.testing.assert_allclose(reduction.model.response(s.imag).ravel(), right, atol=1e-4)


def test_a_fast_mode_that_grows_is_found():
    twin = with_fast_states(removed(rod(411)), np.array([1e12]))
    twin.A[-1, -1] = 1.0
    assert sw.rightmost(sw.load_system(twin.matrices)).eigenvalues[0] == pytest.approx(1e12)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize("n", [61, 121, 241])
def test_the_estimate_of_the_gains_error_holds_on_finer_meshes(n, tolerance):
    """Under a point sensor, where the relative residual says less as the mesh gets finer."""
    twin = removed(rod(n))
    twin.C[:] = np.arange(n - 2) == 2 * (n - 1) // 3 - 1
    right = Answers(twin)
    found = sw.solve_riccati(sw.load_system(twin.matrices), tolerance=tolerance)
    error = relative(found.K @ right.N, right.K @ right.N)
    assert error <= max(3 * found.gain_error, 1e-10)
    assert found.gain_error <= np.sqrt(tolerance)
