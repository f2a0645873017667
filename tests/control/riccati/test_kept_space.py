"""One Krylov space serves all input weights, and no system that it does not belong to."""

import numpy as np
import pytest
from dense_reference import Dense, random_matrices, relative

import stillwake as sw
from stillwake.control.riccati import schur
from stillwake.control.riccati.cost import unit_cost
from stillwake.control.riccati.kept import KeptSpace
from stillwake.control.riccati.solver import minimise
from stillwake.core.runtime.progress import silent

MATRICES = random_matrices(2, n=140, constraints=20, shift=1.1)


@pytest.fixture(autouse=True)
def krylov_spaces_alone(monkeypatch):
    monkeypatch.setattr(schur, "MOST_STATES", 0)


def solve(kept, matrices=MATRICES, R=1.0, Q=1.0, N=None, method="rational", tolerance=1e-8):
    cost = unit_cost(sw.load_system(matrices), R, Q, N)
    solution = minimise(cost, method, tolerance, 3000, silent, kept)
    dense = Dense(matrices)
    assert solution.residual == pytest.approx(dense.residual(solution.Z, R, Q, N), rel=1e-2)
    assert relative(solution.K, dense.gain(R, Q, N)) < 100 * tolerance
    return solution


@pytest.mark.parametrize("method", ["rational", "ebara"])
def test_the_space_grows_until_each_weight_meets_its_tolerance(method):
    kept = KeptSpace()
    first = solve(kept, method=method, tolerance=1e-5)
    second = solve(kept, R=np.array([0.01, 3.0]), method=method, tolerance=1e-9)
    assert second.history[2].dimension == first.dimension < second.dimension
    third = solve(kept, R=10.0, Q=2.0, method=method, tolerance=1e-7)
    assert third.dimension == second.dimension and len(third.history) == 3


@pytest.mark.parametrize(
    "change",
    [
        {"matrices": MATRICES | {"A": MATRICES["A"] + 1e-9 * np.eye(140)}},
        {"matrices": MATRICES | {"C": MATRICES["C"] + 1e-9}},
        {"matrices": MATRICES | {"G": MATRICES["G"][:, 1:]}},
        {"matrices": random_matrices(2, n=130, shift=1.1)},
        {"N": np.full((3, 2), 0.1)},
        {"method": "ebara"},
    ],
    ids=["A", "C", "G", "size", "cross term", "method"],
)
def test_another_system_starts_afresh(change):
    solve(kept := KeptSpace())
    assert solve(kept, **change).history == solve(None, **change).history


def test_a_kept_space_that_fails_gives_way_to_a_new_one():
    first = solve(kept := KeptSpace())
    kept._space.basis._panels[0][:, 5] += np.linspace(0, 1e-3, 140)
    cost = unit_cost(sw.load_system(MATRICES), 1.0, 1.0)
    assert minimise(cost, "rational", 1e-8, first.dimension, silent, kept).history == first.history
