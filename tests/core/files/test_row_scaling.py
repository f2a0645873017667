"""Whatever is rescaled inside, a system and its results are in the user's own matrices."""

import numpy as np
import pytest
import scipy.linalg
from commands import in_process, stillwake, summary
from dense_reference import matrices_of, relative
from scipy.io import loadmat, savemat

import stillwake as sw

A = np.array([[-1e-4, 0.0], [1.0, -2e-4]])
LIFT_UP = {"M": np.eye(2), "A": A, "B": np.array([[0.0], [1.0]]), "C": np.array([[0.0, 1.0]])}


@pytest.fixture(scope="module")
def system():
    loaded = sw.load_system(LIFT_UP)
    assert loaded.balance is not None
    return loaded


def test_the_matrices_are_the_users(system):
    found = matrices_of(system)
    assert all(np.array_equal(found[name], given) for name, given in LIFT_UP.items())


def test_the_gains_are_measured_in_the_users_energy(system):
    assert sw.transient_growth(system, 6931.47).gains[0] == pytest.approx(6.25e6, rel=1e-5)
    assert sw.resolvent(system, 0).gains[0] == pytest.approx(5e7, rel=1e-5)
    within = sw.resolvent(system, 0, forcing=[False, True], response=[False, True])
    assert within.gains[0] == pytest.approx(5e3)


def test_the_riccati_factor_solves_the_users_equation(system):
    B, C = LIFT_UP["B"], LIFT_UP["C"]
    Z = sw.solve_riccati(system).Z
    assert relative(Z @ Z.T, scipy.linalg.solve_continuous_are(A, B, C.T @ C, 1)) < 1e-6


def test_a_users_own_loop_acts_on_the_users_rows(system):
    U, W = np.array([[1e-4], [1.0]]), np.array([[1.0], [1e-4]])
    found = sw.rightmost(system.with_loop(U, W))
    right = np.linalg.eigvals(A - U @ W.T)
    assert found.eigenvalues[0].real == pytest.approx(right.real.max())
    np.testing.assert_allclose(np.linalg.norm(found.modes, axis=0), 1)


def test_a_controller_does_not_depend_on_the_units():
    plain = {"A": np.array([[0.5, 1], [-1, -2]]), "B": np.array([[0], [1]]), "C": np.eye(1, 2)}
    T, responses = np.array([1e-6, 1e5]), []
    scaled = {"A": plain["A"] * T / T[:, None], "B": plain["B"] / T[:, None], "C": plain["C"] * T}
    for system in map(sw.load_system, (plain, scaled)):
        K = sw.design_controller(system, sw.solve_riccati(system)).controller
        responses.append(K.C @ np.linalg.solve(1j * np.eye(len(K.A)) - K.A, K.B))
    assert relative(*responses) < 1e-6


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_fields_that_are_written_have_the_users_energy(tmp_path, ranks):
    savemat(file := tmp_path / "lift.mat", LIFT_UP)
    savemat(gain := tmp_path / "gain.mat", {"K": (K := np.array([[0.0, 1e-6]]))})
    command, folder = stillwake if ranks > 1 else in_process, tmp_path / "run"
    command("growth", file, "--times", 5000, "--gain", gain, "-o", folder, "-n", ranks)
    motion = scipy.linalg.expm(5000 * (A - LIFT_UP["B"] @ K))
    assert summary(folder)["growth"]["gain"] == pytest.approx(np.linalg.norm(motion, 2) ** 2, 1e-4)
    fields = loadmat(folder / "growth.mat", spmatrix=False)
    assert np.linalg.norm(fields["initial"]) == pytest.approx(1)
    assert relative(fields["final"], motion @ fields["initial"]) < 1e-4


@pytest.mark.parametrize("order", [np.arange(6), np.arange(6)[::-1]])
def test_a_few_scaled_rows_leave_the_energy_as_it_was(order):
    M = scipy.linalg.block_diag(np.eye(3) + 0.2, 2 * np.eye(3) + 0.5)
    rows = np.array([[1e3], [1], [1], [1], [1], [1e-2]])
    given = {"M": (rows * M)[np.ix_(order, order)], "A": -np.ones((6, 6))}
    system = sw.load_system(given | {"B": np.ones(6), "C": np.ones(6)})
    np.testing.assert_allclose(matrices_of(system)["M"], M[np.ix_(order, order)])
    assert "That symmetric matrix is the energy" in system.notes[0]
