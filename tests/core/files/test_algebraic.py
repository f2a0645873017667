"""Unknowns without mass: eliminated at index 1, a tiny block dropped, and else the index named."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from commands import in_process, stillwake, summary
from dense_reference import Dense, random_matrices, relative
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

import stillwake as sw
from stillwake.core.files.matrices import recognise

SMALLEST = {"E": np.diag([1.0, 0]), "A": [[1, 1], [-1, -2]], "B": [[0], [1]], "C": [[1, 0]]}
FLOW = random_matrices(3, n=20, constraints=4)
STATES = np.array([0, 2, 3, 5, 6, 8])
ALGEBRAIC = np.setdiff1d(np.arange(9), STATES)


def index_one(seed):
    """Every block is full. With the matrices of the states alone."""
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((9, 9), (9, 2), (2, 9)))
    A[ALGEBRAIC, ALGEBRAIC] += 4
    E = np.zeros((9, 9))
    E[np.ix_(STATES, STATES)] = M = np.eye(6) + 0.1
    x, z = STATES, ALGEBRAIC
    X, U = (-np.linalg.solve(A[z][:, z], right) for right in (A[z][:, x], B[z]))
    reduced = {"M": M, "A": A[x][:, x] + A[x][:, z] @ X, "B": B[x] + A[x][:, z] @ U}
    reduced |= {"G": np.zeros((6, 0)), "C": C[:, x] + C[:, z] @ X, "D": C[:, z] @ U}
    return {"E": E, "A": A, "B": B, "C": C}, reduced


def with_pressure_block(block):
    M, A, G, B, C = (FLOW[name] for name in "MAGBC")
    return {
        "E": scipy.linalg.block_diag(M, np.zeros((4, 4))),
        "A": np.block([[A, G], [G.T, block]]),
        "B": np.pad(B, ((0, 4), (0, 0))),
        "C": np.pad(C, ((0, 0), (0, 4))),
    }


def test_the_smallest_system_of_index_one():
    K = sw.stabilize(sw.load_system(SMALLEST)).riccati.K
    np.testing.assert_allclose(K, [[1 + np.sqrt(2), 0]], atol=1e-8)


def test_the_cost_weighs_the_algebraic_part_of_the_outputs():
    pencil, reduced = index_one(0)
    Q, R, N = np.array([[2.0, 0.5], [0.5, 1.0]]), np.diag([1.0, 3.0]), np.full((2, 2), 0.2)
    D, system = reduced["D"], sw.load_system(pencil | {"D": np.ones((2, 2))})
    right = Dense(reduced).gain(R + D.T @ Q @ D + D.T @ N + N.T @ D, Q, N + Q @ D)
    K = sw.stabilize(system, input_weight=R, output_weight=Q, cross_weight=N).riccati.K
    assert relative(K[:, STATES], right) < 1e-7 and not K[:, ALGEBRAIC].any()


def test_no_weight_or_gain_on_an_eliminated_unknown_is_dropped():
    system = sw.load_system(index_one(0)[0])
    with pytest.raises(sw.InputError, match="give C a row for it"):
        sw.stabilize(system, output_weight=np.ones(9))
    with pytest.raises(sw.InputError, match="K is not zero on the algebraic"):
        system.closed_loop(np.ones((2, 9)))
    with pytest.raises(sw.InputError, match="response holds no state"):
        sw.resolvent(system, 1.0, response=np.isin(np.arange(9), ALGEBRAIC))


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_gain_is_read_back_in_the_users_numbering(tmp_path, ranks):
    pencil, reduced = index_one(1)
    savemat(file := tmp_path / "dae.mat", pencil)
    command, folder = stillwake if ranks > 1 else in_process, tmp_path / "run"
    said = command("lqr", file, "-o", folder, "-n", ranks)
    assert "2, 5, 8 (counting from 1) have no mass" in said and "D has no effect" not in said
    K = loadmat(folder / "gain.mat", spmatrix=False)["K"]
    poles = scipy.linalg.eigvals(pencil["A"] - pencil["B"] @ K, pencil["E"])
    closed = sw.load_result(folder).spectrum.closed_loop[0]
    assert closed.real == pytest.approx(poles[np.abs(poles) < 1e6].real.max())
    gain = ["--gain", folder / "gain.mat"]
    command("resolvent", file, "--omega", 0, *gain, "-o", folder, "-n", ranks)
    dense = Dense(reduced)
    right = np.linalg.norm(np.linalg.inv(dense.A - dense.B @ K[:, STATES] @ dense.N), 2)
    assert summary(folder)["resolvent"]["gain"] == pytest.approx(right, rel=1e-4)


def test_many_small_blocks_are_eliminated_without_fill():
    """Mixed elements for the heat equation: each cell has two fluxes of its own."""
    n = 5000
    gradient = sp.kron(sp.eye_array(n, n, k=1) - sp.eye_array(n), [[1.0], [0.5]])
    flux = sp.kron(sp.eye_array(n), [[2.0, 1.0], [0.0, 3.0]])
    A = sp.block_array([[None, -gradient.T], [gradient, -flux]])
    E = np.append(np.ones(n), np.zeros(2 * n))
    found = recognise({"E": E, "A": A, "B": np.ones(n), "C": np.ones(n)})
    right = -gradient.T @ sp.kron(sp.eye_array(n), np.linalg.inv([[2, 1], [0, 3]])) @ gradient
    assert abs(found.A[:n, :n] - right).max() < 1e-14 and found.A.nnz < 3 * n


def test_an_elimination_that_would_fill_the_matrix_is_refused():
    n = 3000
    one, laplacian = sp.eye_array(n), sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    A = sp.block_array([[laplacian, one], [one, laplacian]])
    with pytest.raises(sw.InputError, match=r"index 1 if .* 9.0e\+06 entries"):
        recognise({"E": np.repeat([1.0, 0], n), "A": A, "B": np.ones(n), "C": np.ones(n)})


@pytest.mark.parametrize("size", [1e-10, -1e-10, 1e-7])
@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
def test_a_tiny_pressure_block_is_dropped_in_any_unit_of_the_pressure(size, unit):
    pencil, units = with_pressure_block(size * (np.eye(4) + 0.25)), np.repeat([1, unit], [20, 4])
    system = sw.load_system(pencil | {"A": units[:, None] * pencil["A"] * units})
    assert "It was set to zero" in " ".join(system.notes)
    assert relative(sw.stabilize(system).riccati.K, Dense(FLOW).gain()) < 1e-7


def test_a_stabilised_pressure_is_eliminated_exactly():
    pencil = with_pressure_block(0.1 * np.eye(4))
    poles = scipy.linalg.eigvals(pencil["A"], pencil["E"])
    found = sw.rightmost(sw.load_system(pencil)).eigenvalues[0]
    assert found.real == pytest.approx(poles[np.abs(poles) < 1e6].real.max())


@pytest.mark.parametrize(
    ("masses", "A", "words"),
    [
        # A mass on a rod, by its position, its velocity and the rod's force.
        ([1, 1, 0], [[0, 1, 0], [-1, 0, 1], [1, 0, 0]], "has index 3"),
        ([1, 1, 0], [[0, 1, 1], [-1, 0, 1], [1, 0, 0]], "has index 2"),
        ([1, 0, 0], [[-1, 1, 0], [-1, 0, 1], [0, 0, 0]], "is singular"),
        ([1, 0, 0], [[-1, 1, 0], [1, 1, 1], [0, 1, 1]], "has index 2"),
        ([1, 0, 0], [[-1, 1, 1], [1, 1, 1], [1, 1, 1]], "is singular"),
    ],
)
def test_another_index_is_named(masses, A, words):
    with pytest.raises(sw.InputError, match=words):
        sw.load_system({"E": masses, "A": A, "B": [1, 0, 0], "C": [1, 0, 0]})


@pytest.mark.filterwarnings("error")
@settings(max_examples=40)
@given(seed=st.integers(0, 2**31), n=st.integers(1, 12), decades=st.sampled_from([0, 3, 140]))
def test_any_sparse_pencil_is_read_or_refused_without_a_warning(seed, n, decades):
    rng = np.random.default_rng(seed)

    def entries(*shape):
        values = rng.choice([-1, 1, 2], shape) * 10 ** rng.uniform(-decades, decades, shape)
        return values * (rng.random(shape) < rng.choice([0.15, 0.5, 1]))

    E = np.diag(np.abs(entries(n))) + entries(n, n) * (rng.random() < 0.3)
    try:
        found = recognise({"E": E, "A": entries(n, n), "B": entries(n, 1), "C": entries(1, n)})
    except sw.InputError:
        return
    assert all(np.isfinite(part).all() for part in (found.A.data, found.B, found.C, found.D))
    assert np.all(found.M.diagonal() > 0)
