from mpi4py import MPI

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from dense_reference import Dense, random_matrices, relative
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.core.files.formats.mat_writer import write_system
from stillwake.core.files.matrices import read_matrices
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers import mumps
from stillwake.core.sparse import Term


@given(st.integers(0, 999), st.integers(0, 8), st.sampled_from([2.0, 1e5, 3j, 1e-5j, 1 + 1e5j]))
def test_closed_loop_solves_match_the_null_space(seed, constraints, shift):
    matrices = random_matrices(seed, constraints=constraints)
    dense, K = Dense(matrices), np.random.default_rng(seed).standard_normal((2, 30))
    system = sw.load_system(matrices).closed_loop(K)
    solver = system.solver(complex_shifts=isinstance(shift, complex))
    closed = shift * np.eye(len(dense.A)) - dense.A + dense.B @ K @ dense.N
    right = dense.N @ np.linalg.solve(closed, dense.B)
    assert relative(solver.factor(1.0).factor(shift).solve(system.B), right) < 1e-9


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


@pytest.fixture
def system():
    system = sw.load_system(random_matrices(0))
    system.mass.solvers.choice.direct = "mumps"
    return system


def test_a_matrix_that_fails_under_an_earlier_analysis_is_analysed_again():
    """The second matrix has the first one's pattern, but hardly a pivot on its diagonal."""
    band = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(60, 60))
    grid, identity = sp.csr_array(sp.kronsum(band, band)), sp.eye_array(3600, format="csr")
    grid.data = np.random.default_rng(1).standard_normal(grid.nnz)
    solver = mumps.MumpsSolver(MPI.COMM_SELF, [3600])
    for diagonal in (1e3, 1e-6):
        solver.factor([Term(0, 0, 1.0, grid), Term(0, 0, diagonal, identity)])
        x = solver.solve(np.ones((3600, 1)), 3600)
        assert relative(grid @ x + diagonal * x, np.ones((3600, 1))) < 1e-6


@pytest.mark.parametrize(
    ("status", "tries", "words"),
    [
        (-6, 1, "singular"),
        (-13, 1, "lack of memory"),
        (-19, 1, "-mat_mumps_icntl_23"),
        (-20, 4, "-mat_mumps_icntl_14"),
        (-11, 1, "MUMPS error -11"),
    ],
)
def test_each_status_of_mumps_gets_its_own_mend(system, monkeypatch, status, tries, words):
    calls = []
    monkeypatch.setattr(mumps.MumpsSolver, "_decompose", lambda _: calls.append(1) or status)
    with pytest.raises(sw.ComputationError, match=words):
        system.solver().factor(1.0)
    assert len(calls) == tries


def test_too_little_workspace_is_retried_with_more(system, monkeypatch):
    statuses, decompose = [], mumps.MumpsSolver._decompose

    def short_at_first(solver):
        statuses.append(decompose(solver) if statuses else -9)
        return statuses[-1]

    monkeypatch.setattr(mumps.MumpsSolver, "_decompose", short_at_first)
    solver = system.solver().factor(1.0)
    factors = solver._saddle.solver.engine.factors
    assert statuses == [-9, 0]
    assert factors.getMumpsIcntl(14) > mumps._WORKSPACE_PERCENT[0]


def test_real_solvers_share_one_analysis_and_give_way_to_complex_ones(system, monkeypatch):
    analyses, analyse = [], mumps.analyse
    monkeypatch.setattr(mumps, "analyse", lambda *given: analyses.append(1) or analyse(*given))
    dense = Dense(random_matrices(0))
    for shift in (1.0, 2.0, 3.0):
        with system.solver() as solver:
            found = solver.factor(shift).solve(system.B)
        right = dense.N @ np.linalg.solve(shift * np.eye(len(dense.A)) - dense.A, dense.B)
        assert relative(found, right) < 1e-10
    assert len(analyses) == 1
    system.mass.solve(system.B)
    factors = system.mass.saddle.solver.engine
    assert len(analyses) == 1 and factors.matrix
    system.solver(complex_shifts=True)
    assert not factors.matrix


def test_petsc_options_reach_mumps(system):
    system.solver().factor(2.0).close()
    options = PETSc.Options()
    options["mat_mumps_icntl_7"] = 0
    try:
        solver = system.solver().factor(1.0)
    finally:
        del options["mat_mumps_icntl_7"]
    assert solver._saddle.solver.engine.factors.getMumpsInfog(7) == 0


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
