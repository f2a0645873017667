"""The scores of sites against dense LQG designs, and the search against all layouts."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.placement.scores import Layout, SiteModel, Sites
from stillwake.control.placement.search import Family, Search, least_cost, most_margin
from stillwake.core.runtime.progress import silent


def made(seed, inputs=(0, 1), lags=(0.0, 0.0), order=14, slots=5, probes=6):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((order, order)) / 2
    A -= (np.linalg.eigvals(A).real.max() - 0.2) * np.eye(order)
    B, C, Cz = (rng.standard_normal(s) for s in ((order, slots), (probes, order), (2, order)))
    D, E = 0.05 * rng.standard_normal((2, probes, slots))
    system = sw.load_system({"M": np.eye(order), "A": A, "B": B, "C": C, "D": D})
    weights = np.array([1.0, 2.0]), np.array([0.5, 1.5])
    fluxes, rates = 1 + rng.random(slots), np.array([0.3, 3.0])
    return Sites(system, E, Cz, fluxes, inputs, np.array(lags), *weights, rates), A


def dense_score(sites, A, layout):
    """The whole loop is built, and its covariance and sensitivity are taken from that."""
    mixing, rows, n = sites.mixing(layout.actuators), list(layout.sensors), len(A)
    B, C, lags = sites.system.B @ mixing, sites.system.C[rows], sites.lags
    D, E = sites.system.D[rows] @ mixing, sites.E[rows] @ mixing
    lag = lags > 0
    rates = np.diag(1 / lags[lag]) @ np.eye(2)[lag]
    Ae = np.block([[A, B[:, lag]], [np.zeros((lag.sum(), n)), -rates[:, lag]]])
    Be, Ce = np.vstack([B * ~lag, rates]), np.hstack([C, D[:, lag] - E[:, lag] / lags[lag]])
    De, Cz = D * ~lag + E[:, lag] @ rates, np.pad(sites.objectives, ((0, 0), (0, lag.sum())))
    R, V = np.diag(sites.input_weight), np.diag(sites.sensor_weight)
    K = np.linalg.solve(R, Be.T @ scipy.linalg.solve_continuous_are(Ae, Be, Cz.T @ Cz, R))
    Bw = B if sites.disturbances is None else sites.disturbances
    L = scipy.linalg.solve_continuous_are(A.T, C.T, Bw @ Bw.T, V) @ C.T @ np.linalg.inv(V)
    L, noise = (np.pad(X, ((0, lag.sum()), (0, 0))) for X in (L, Bw))
    loop = np.block([[Ae, -Be @ K], [L @ Ce, Ae - Be @ K - L @ Ce]])
    push = scipy.linalg.block_diag(noise @ noise.T, L @ V @ L.T)
    spread = scipy.linalg.solve_continuous_lyapunov(loop, -push)
    cost = np.trace(scipy.linalg.block_diag(Cz.T @ Cz, K.T @ R @ K) @ spread)
    S = sw.StateSpace(loop, np.vstack([Be, L @ De]), np.hstack([0 * K, -K]), np.eye(2))
    sizes = np.linalg.norm(S.response(np.geomspace(1e-2, 1e2, 3000)) - np.eye(2) / 2, 2, (1, 2))
    return cost, 1 / sizes.max()


@settings(max_examples=8)
@given(st.integers(0, 1000), st.booleans(), st.sampled_from([(0.0, 0.0), (0.3, 0.0), (0.1, 0.5)]))
def test_a_model_scores_other_sites_as_a_dense_design_does(seed, pair, lags):
    sites, A = made(seed, (0, 1, 1) if pair else (0, 1), lags)
    base = Layout((0, 1, 2)[: 2 + pair], (0, 1))
    others = {"sensors": (4, 2), "actuators": (4, 3, 0)[: 2 + pair]}
    for moving, chosen in others.items():
        layout = base._replace(**{moving: chosen})
        found = SiteModel(sites, base, moving, silent).score(layout)
        assert tuple(found) == pytest.approx(dense_score(sites, A, layout), rel=2e-2)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from(["sensors", "actuators"]))
def test_disturbances_take_the_place_of_the_noise_at_the_inputs(seed, moving):
    sites, A = made(seed, lags=(0.3, 0.0))
    sites = replace(sites, disturbances=np.random.default_rng(seed).standard_normal((len(A), 3)))
    base = Layout((0, 1), (0, 1))
    layout = base._replace(**{moving: (4, 2)})
    found = SiteModel(sites, base, moving, silent).score(layout)
    assert tuple(found) == pytest.approx(dense_score(sites, A, layout), rel=2e-2)


@pytest.mark.parametrize("merit", [least_cost, most_margin])
def test_the_search_ends_where_no_single_exchange_helps(merit):
    sites, A = made(3)
    families = {
        name: Family([np.arange(count)] * 2, np.arange(count)[:, None], np.eye(count, dtype=bool))
        for name, count in (("actuators", 5), ("sensors", 6))
    }
    search = Search(sites, families, Layout((0, 1), (0, 1)), silent)
    search.improve(merit, 0.0)
    best, kind = search.best(merit), type(search.scores[Layout((0, 1), (0, 1))])
    right = {
        layout: merit(kind(*dense_score(sites, A, layout)))
        for layout in itertools.starmap(
            Layout, itertools.product(*(itertools.permutations(range(n), 2) for n in (5, 6)))
        )
        if np.count_nonzero(np.subtract(layout, best)) <= 1 or layout == ((0, 1), (0, 1))
    }
    assert right[best] <= min(right.values()) + 0.03 and right[best] < right[(0, 1), (0, 1)] - 0.1
