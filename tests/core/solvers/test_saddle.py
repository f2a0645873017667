import numpy as np
import pytest
import scipy.io
import scipy.linalg
from dense_reference import Dense, random_matrices, relative
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.core.files.formats.mat_writer import write_system
from stillwake.core.files.matrices import read_matrices


@given(st.integers(0, 999), st.integers(0, 8), st.sampled_from([2.0, 1e5, 3j, 1e-5j, 1 + 1e5j]))
def test_closed_loop_solves_match_the_null_space(seed, constraints, shift):
    matrices = random_matrices(seed, constraints=constraints)
    dense, K = Dense(matrices), np.random.default_rng(seed).standard_normal((2, 30))
    system = sw.load_system(matrices).closed_loop(K)
    solver = system.solver(complex_shifts=isinstance(shift, complex))
    closed = shift * np.eye(len(dense.A)) - dense.A + dense.B @ K @ dense.N
    right = dense.N @ np.linalg.solve(closed, dense.B)
    assert relative(solver.factor(1.0).factor(shift).solve(system.B), right) < 1e-9
    left = dense.N @ np.linalg.solve(closed.conj().T, dense.N.T @ system.C.T)
    assert relative(solver.solve(system.C.T, adjoint=True), left) < 1e-9


OPEN_POLES = {
    "oscillator": ([[0.0, 1.0], [-1.0, 0.0]], 1.0),
    "integrator": ([[0.0]], 0.0),
    "two integrators": (np.eye(2, k=1), 0.0),
    "four integrators": (np.eye(4, k=1), 0.0),
    "eight integrators": (np.eye(8, k=1), 0.0),
}


@pytest.mark.parametrize("speed", [1.0, 1e-6, 1e6])
@pytest.mark.parametrize("name", OPEN_POLES)
def test_a_closed_loop_has_its_response_at_and_beside_a_pole_of_the_open_one(name, speed):
    block, pole = OPEN_POLES[name]
    A = scipy.linalg.block_diag(-np.eye(1), block)
    B, C = np.eye(len(A))[:, -1:], np.eye(len(A))[1:2]
    K = B.T @ scipy.linalg.solve_continuous_are(A, B, C.T @ C, 1)
    system = sw.load_system({"A": speed * A, "B": speed * B, "C": C}).closed_loop(K)
    omegas = pole + np.array([0, 1e-13, 1e-8, 1e-3])
    inverses = np.linalg.inv(1j * omegas[:, None, None] * np.eye(len(A)) - A + B @ K)
    assert relative(sw.frequency_response(system, speed * omegas), C @ inverses @ B) < 1e-9
    gains = sw.resolvent(system, speed * omegas).gains
    assert speed * gains == pytest.approx(np.linalg.norm(inverses, 2, axis=(1, 2)), rel=1e-7)


@pytest.mark.parametrize("K", [[0.0, 0.0], [3.0, 0.0], [1 / 3, 0.0]])
def test_a_pole_of_the_closed_loop_is_refused(K):
    ports = {"B": [[0.0], [1.0]], "C": [[1.0, 0.0]]}
    system = sw.load_system({"A": [[0.0, 1.0], [-1.0, 0.0]]} | ports).closed_loop(np.array([K]))
    with pytest.raises(sw.ComputationError, match="has a pole there"):
        sw.frequency_response(system, np.sqrt(1 + K[0]))


def test_a_singular_matrix_is_refused_and_the_solver_recovers():
    system = sw.load_system({"A": np.diag([1.0, 2.0]), "B": np.ones((2, 1)), "C": np.ones((1, 2))})
    solver = system.solver()
    with pytest.raises(sw.ComputationError, match="singular"):
        solver.factor(2.0)
    assert solver.factor_near(2.0, 1.0) == 3.0
    assert solver.solve(system.B).ravel() == pytest.approx([1 / 2, 1])


@pytest.mark.parametrize("constraints", [0, 5])
@pytest.mark.parametrize("hdf5", [False, True])
def test_a_written_system_reads_back(tmp_path, constraints, hdf5):
    matrices, path = random_matrices(1, n=31, constraints=constraints), tmp_path / "system.mat"
    write_system(path, sw.load_system(matrices), **({"largest_bytes": 100} if hdf5 else {}))
    assert path.read_bytes().startswith(b"MATLAB 7.3" if hdf5 else b"MATLAB 5.0")
    stored = vars(read_matrices(path)) if hdf5 else scipy.io.loadmat(path)
    for name, matrix in matrices.items():
        found = stored[name].toarray() if name in "MAG" else stored[name]
        np.testing.assert_allclose(found, matrix, atol=1e-14)
