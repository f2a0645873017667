"""A basis is corrected only where it has drifted, and loses nothing by that."""

from contextlib import closing

import numpy as np
import pytest
from dense_reference import Dense, random_matrices, relative

import stillwake as sw
from stillwake.control.riccati import schur
from stillwake.reduction.basis import Basis
from stillwake.reduction.krylov import RationalArnoldi

PLAIN = random_matrices(1, n=300, constraints=60, shift=0.9)


def drifts(basis, units):
    """Each column's distance from the null space, in the norm of M."""
    N, M = Dense(PLAIN).N, PLAIN["M"]
    V = units[:, None] * basis.combine(np.eye(basis.dimension))
    off = V - N @ (N.T @ M @ V)
    return np.sqrt(np.sum(off * (M @ off), axis=0))


@pytest.mark.parametrize("decades", [0, 4])
def test_the_drift_stays_near_its_limit_in_any_units(decades):
    units = 10.0 ** np.random.default_rng(0).uniform(-decades, 0, 360)
    v, p = np.diag(units[:300]), np.diag(units[300:])
    M, A, G, B, C = (PLAIN[name] for name in "MAGBC")
    twin = {"M": v @ M @ v, "A": v @ A @ v, "G": v @ G @ p, "B": v @ B, "C": C @ v}
    with closing(RationalArnoldi(sw.load_system(twin))) as space:
        basis = space.basis
        basis.limit_drift(1e-10)
        space.grow(120)
        basis.projected_matrix()
        leftover = basis.leftover(space.width)
        space.grow(150)
    assert 1e-12 < drifts(basis, units[:300]).max() < 1e-9
    V = basis.combine(np.eye(basis.dimension))
    assert 1e-13 < np.abs(V.T @ twin["M"] @ V - np.eye(150)).max() < 1e-9
    np.testing.assert_allclose(V.T @ twin["A"] @ V, basis.projected_matrix(leftover), atol=1e-8)

    assert basis.limit_drift(0.0)
    assert drifts(basis, units[:300]).max() < 1e-13
    V = basis.combine(np.eye(basis.dimension))
    np.testing.assert_allclose(V.T @ twin["M"] @ V, np.eye(150), atol=1e-13)
    np.testing.assert_allclose(V.T @ twin["A"] @ V, basis.projected_matrix(), atol=1e-13)


@pytest.mark.parametrize("method", ["rational", "ebara"])
def test_a_large_gradient_in_the_matrix_leaves_the_gain_as_it_is(method, monkeypatch):
    """The pressure takes it up, but it magnifies what a drift does to the residual."""
    monkeypatch.setattr(schur, "MOST_STATES", 0)
    gradient = np.random.default_rng(0).standard_normal((300, 60)) @ PLAIN["G"].T
    system = sw.load_system(PLAIN | {"A": PLAIN["A"] + 10 * gradient})
    lowered, limit_drift = [], Basis.limit_drift
    monkeypatch.setattr(Basis, "limit_drift", lambda *given: note(lowered, limit_drift(*given)))
    solution = sw.solve_riccati(system, method=method)
    assert any(lowered) and solution.method == method
    assert relative(solution.K, Dense(PLAIN).gain()) < 1e-7


def note(results, result):
    results.append(result)
    return result
