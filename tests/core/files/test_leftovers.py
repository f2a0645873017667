"""Whatever a file holds is used, named in a note, or refused."""

import gzip
import io
import os

import h5py
import numpy as np
import pytest
from dense_reference import random_matrices, relative
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.io import mmwrite, savemat

import stillwake as sw
from stillwake.control.controller import read_controller
from stillwake.control.synthesis.stability import joined_system
from stillwake.core.files.arrays import read_arrays
from stillwake.core.files.gains import read_gain, read_weights
from stillwake.core.files.matrices import read_matrices, recognise
from stillwake.core.runtime.errors import InputError

SYSTEM = random_matrices(0, n=12, constraints=4)
M, A, G, B, C, D = SYSTEM.values()
VELOCITIES = np.ones(12, bool)


def changed(arrays=SYSTEM, **changes):
    return {name: value for name, value in (arrays | changes).items() if value is not None}


def saved(folder, arrays):
    savemat(folder / "file.mat", arrays)
    return folder / "file.mat"


def assert_matrices(found, expected):
    for name, matrix in expected.items():
        np.testing.assert_allclose(sparse.csr_array(getattr(found, name)).toarray(), matrix)


@pytest.mark.parametrize(
    ("role", "name", "value"),
    [
        ("M", "Mass", M),
        ("M", "Mvv", M),
        ("M", "lumped_mass", np.diag(M)),
        ("G", "Gradient", G),
        ("G", "div", G.T),
        ("G", "coupling", sparse.csr_array(G.T)),
        ("G", "L", np.eye(4, 12)),
        ("D", "feedthrough", D),
        ("D", "D22", D),
    ],
)
def test_a_long_name_is_not_passed_over_for_a_default(role, name, value):
    arrays = changed(**{role: None, name: value})
    with pytest.raises(InputError, match=f"no {role}, but {name} may be.*--name {role}={name}"):
        recognise(arrays)
    matrix = np.diag(value) if value.ndim == 1 else sparse.csr_array(value).toarray()
    matrix = matrix if matrix.shape == SYSTEM[role].shape else matrix.T
    assert_matrices(recognise(arrays, {role.lower(): name}), changed(**{role: matrix}))
    default = {"M": np.eye(12), "G": G[:, :0], "D": 0 * D}[role]
    assert_matrices(recognise(arrays, {role: "none"}), changed(**{role: default}))


def test_what_cannot_be_an_absent_matrix_is_only_noted():
    extras = {"points": B + 1, "modes": G, "X": M, "A0": A, "Diameter": 0.1, "N": 12}
    notes = " ".join(recognise({"A": A, "B": B[:, 0], "C": C[0]} | extras).notes)
    assert "arrays were not used: points, modes, X, A0." in notes
    assert "numbers were not used: Diameter, N." in notes


def test_any_name_takes_any_role():
    arrays = {"fem": {"K": -A, "B": G.T, "D": M}, "ports": {"in": B, "out": C}, "A": 2 * A}
    names = {"A": "-K", "J": "fem.B", "M": "D", "B": "in", "C": "OUT"}
    assert_matrices(recognise(arrays, names), changed(D=0 * D))
    assert_matrices(recognise({"one": changed(A=2 * A), "two": SYSTEM}, {"A": "two.A"}), SYSTEM)


@pytest.mark.parametrize(
    ("arrays", "names", "cause"),
    [
        (changed(Ts=0.05), {}, "Ts is not zero.*discrete-time"),
        (changed(Ts=-1), {}, "discrete-time"),
        ({"sys": changed(sample_time=0.1)}, {}, "sys.sample_time.*discrete-time"),
        (changed(A=linalg.expm(A), M=None, dt=True), {}, "dt is not zero"),
        (changed(A=None, Ad=A, Ts=1), {}, "discrete-time"),
        (changed(h=0.1), {"Ts": "h"}, "h is not zero"),
        (changed(InputDelay=[0, 0.2]), {}, "InputDelay is not zero"),
        ({"eqn": changed(U=B, V=B, haveUV=1)}, {}, "A \\+ U Vᵀ"),
        ({"eqn": changed(M=None, E_=M, haveE=0)}, {}, "haveE is 0"),
        ({"sys": changed(M=None), "fem": {"M": M}}, {}, "fem.M may be"),
        (changed(M={"data": M[0], "indices": M[1]}), {}, "M.data may be"),
        (SYSTEM, {"M": "Mass"}, "no variable Mass"),
        (SYSTEM, {"Mass": "M"}, "no role 'Mass'"),
        (SYSTEM, {"M": M}, "name of one variable"),
        (SYSTEM, {"J": None}, "G=none"),
        (changed(a={"x": M}, b={"x": M}), {"M": "x"}, "a.x or b.x"),
        (changed(A=sparse.coo_array((10**14, 10**14))), {}, "A is 100000000000000 x .* GB"),
    ],
)
def test_refusals(arrays, names, cause):
    with pytest.raises(InputError, match=cause):
        recognise(arrays, names)


@pytest.mark.parametrize(
    ("extras", "names"),
    [
        ({"Ts": 0, "InputDelay": [0, 0], "dt": None}, {}),
        ({"Ts": 0.1}, {"Ts": None}),
        ({"dt": 0.01, "A": 10 * A}, {}),
        ({"solver": {"dt": 0.01}, "ts": [0.0, 0.1]}, {}),
    ],
)
def test_a_continuous_system_may_come_with_a_time_step(extras, names):
    assert_matrices(recognise(SYSTEM | extras, names), {"M": M})


def test_load_system_tells_of_weights():
    system = sw.load_system(changed(M=None, Mass=M, Q=4.0, R=np.eye(2)), names={"M": "Mass"})
    assert system.notes[0] == "Mass was taken as M." and "weights Q, R" in system.notes[1]
    with pytest.raises(InputError, match="from a tuple"):
        sw.load_system((A, B, C))


@pytest.mark.parametrize(
    ("file", "write", "cause"),
    [
        ("M.csv", lambda path: np.savetxt(path, M), "M.csv is not read"),
        ("Mass.txt", lambda path: np.savetxt(path, M), "Mass may be"),
        ("Mass.mtx", lambda path: path.write_text("cut"), "Mass may be"),
        ("m.mtx", lambda path: path.write_text("cut"), "m.mtx is not valid"),
        ("M.npy", lambda path: path.symlink_to("gone"), "broken link"),
        ("Ts.npy", lambda path: np.save(path, 0.1), "discrete-time"),
    ],
)
def test_no_file_of_a_folder_is_passed_over(tmp_path, file, write, cause):
    savemat(tmp_path / "A.mat", {"stiffness": A})
    for name in "BC":
        np.save(tmp_path / f"{name}.npy", SYSTEM[name])
    (tmp_path / "B.txt").write_text("a note on B")
    assert_matrices(read_matrices(tmp_path), {"A": A, "B": B})
    write(tmp_path / file)
    with pytest.raises(InputError, match=cause):
        read_matrices(tmp_path)


def test_a_file_is_named_as_it_is_listed(tmp_path):
    for name, matrix in {"K": A, "Mass": M, "B": B, "C": C}.items():
        mmwrite(tmp_path / f"beam_{name}.mtx", matrix)
    found = read_matrices(tmp_path, {"A": "beam_K.mtx", "M": "Mass"})
    assert_matrices(found, {"A": A, "M": M, "B": B})


def test_a_matrix_in_a_cell_or_a_pickle_is_not_passed_over(tmp_path):
    cell = np.empty(1, object)
    cell[0] = M
    with pytest.raises(InputError, match="M is a MATLAB cell"):
        read_matrices(saved(tmp_path, changed(M=cell)))
    np.savez(tmp_path / "s.npz", **changed(M=None, Mass=sparse.csr_array(M)))
    with pytest.raises(InputError, match="Mass may be"):
        read_matrices(tmp_path / "s.npz")


def test_dirichlet_rows_are_pointed_out():
    arrays = {"A": linalg.block_diag(A, 1), "B": np.pad(B, ((0, 1), (0, 0))), "C": np.ones(13)}
    assert "unknowns 13 (counting from 1) have only a diagonal" in " ".join(recognise(arrays).notes)


def test_oversized_files_are_refused_unread(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.update(changed(M=None))
        file.create_dataset("snapshots", (10**7, 10**7), float, chunks=(10, 10))
    assert "snapshots" in read_matrices(tmp_path / "s.h5").notes[-1]
    with pytest.raises(InputError, match="snapshots has .* GB"):
        read_matrices(tmp_path / "s.h5", {"M": "snapshots"})
    head = b"%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 1\n"
    (tmp_path / "A.mtx.gz").write_bytes(gzip.compress(head) + 99 * gzip.compress(b"\n" * 2**20))
    with pytest.raises(InputError, match="far too long"):
        read_arrays(tmp_path / "A.mtx.gz")
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="a pipe"):
        read_arrays(tmp_path / "pipe")


@given(
    seed=st.integers(0, 999),
    kind=st.sampled_from(["u1", "u8", "i4", "i8", "f4", "f8", "c16"]),
    store=st.sampled_from([np.asarray, sparse.coo_array]),
    symmetric=st.booleans(),
    line_end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_every_kind_that_scipy_writes_is_read_back(
    tmp_path_factory, seed, kind, store, symmetric, line_end, encoding
):
    rng = np.random.default_rng(seed)
    matrix = (rng.integers(0, 9, (4, 4)) * rng.integers(0, 2, (4, 4))).astype(kind)
    matrix = matrix + 1j * matrix[::-1] if kind == "c16" else matrix
    matrix = matrix + matrix.T.conj() if symmetric else matrix[:3]
    mmwrite(text := io.BytesIO(), store(matrix))
    path = tmp_path_factory.getbasetemp() / "X.mtx"
    path.write_bytes(text.getvalue().decode().replace("\n", line_end).encode(encoding))
    np.testing.assert_array_equal(sparse.csr_array(read_arrays(path)["X"]).toarray(), matrix)


def test_patterns_vectors_and_rows_in_matrix_market(tmp_path):
    mmwrite(tmp_path / "A.mtx", sparse.coo_array(-np.eye(2, dtype=complex)))
    mmwrite(tmp_path / "C.mtx", sparse.coo_array([[0.0, 7.0]]), field="pattern")
    (tmp_path / "B.mtx").write_text(
        "%%MatrixMarket vector coordinate real general\n2 1\n2 −3\n", "utf-8"
    )
    found = read_matrices(tmp_path)
    assert_matrices(found, {"A": -np.eye(2), "B": [[0], [-3]], "C": [[0, 1]]})
    assert "C is a pattern" in " ".join(found.notes)
    mmwrite(tmp_path / "A.mtx", sparse.eye_array(2), field="pattern")
    with pytest.raises(InputError, match="A is a pattern"):
        read_matrices(tmp_path)
    (tmp_path / "A.mtx").write_text("%%MatrixMarket matrix array real general\n2 2\n1 2\n3 4\n")
    with pytest.raises(InputError, match="column by column"):
        read_matrices(tmp_path)


def test_a_gain_and_weights_follow_the_order_of_the_pencil(tmp_path):
    is_velocity = np.array([True, False, True, True])
    path = saved(tmp_path, {"F": [[1, 0, 2, 0]]})
    K, notes = read_gain(path, 1, is_velocity)
    assert K.tolist() == [[1, 2, 0]] and "F was taken" in notes[0]
    assert read_gain(path, 1, is_velocity, {"K": "-F"})[0].tolist() == [[-1, -2, 0]]
    weights, _ = read_weights(saved(tmp_path, {"Q": np.diag([1, 0, 2, 3])}), (1, 1), is_velocity)
    np.testing.assert_array_equal(weights["Q"].toarray(), np.diag([1, 2, 3]))
    with pytest.raises(InputError, match="Q weighs the pressure"):
        read_weights(saved(tmp_path, {"Q": np.eye(4)}), (1, 1), is_velocity)


@pytest.mark.parametrize(
    ("arrays", "names", "taken"),
    [
        ({"Q": 4, "R": 2, "r": B, "N": 12, "S": M}, {}, {"Q": 4, "R": 2}),
        ({"lqr": {"q": C @ C.T, "S": D}}, {}, {"Q": C @ C.T, "N": D}),
        ({"Qy": 3, "R": 2, "N": D}, {"Q": "Qy", "N": None}, {"Q": 3, "R": 2}),
    ],
)
def test_weights_in_a_file(tmp_path, arrays, names, taken):
    weights, _ = read_weights(saved(tmp_path, arrays), (3, 2), VELOCITIES, names)
    assert weights.keys() == taken.keys()
    for role, matrix in taken.items():
        np.testing.assert_allclose(weights[role], matrix)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [(SYSTEM, "no weight Q"), ({"Q": 1, "input_weight": 2}, "no weight R; found input_weight")],
)
def test_weights_that_are_not_found(tmp_path, arrays, cause):
    with pytest.raises(InputError, match=cause):
        read_weights(saved(tmp_path, arrays), (3, 2), VELOCITIES)


LAW = {"A": A[:4, :4], "B": G[:4, :3], "C": B[:4].T}


def test_a_controller_with_a_mass_matrix(tmp_path):
    E, W = M[:4, :4], B[4:8]
    found = read_controller(saved(tmp_path, LAW | {"E": E, "W": W, "D": 0, "e": 1j}), 2, 3)
    right = LAW["C"] @ np.linalg.solve(2j * E - LAW["A"], LAW["B"])
    assert relative(found.response(2.0)[0], right) < 1e-12 and relative(E @ found.W, W) < 1e-12


def test_a_controller_in_a_folder_keeps_its_anti_windup(tmp_path):
    for name, matrix in (LAW | {"B": LAW["B"][:, 0], "W": B[:4]}).items():
        np.save(tmp_path / f"law_{name}.npy", matrix)
    assert_matrices(read_controller(tmp_path, 2, 1), {"B": LAW["B"][:, :1], "W": B[:4]})


def test_a_static_controller(tmp_path):
    law = read_controller(saved(tmp_path, {"A": [], "B": [], "C": [], "D": D.T / 9}), 2, 3)
    closed = joined_system(sw.load_system(changed(G=None, D=None)), law)
    right = linalg.eigvals(A + B @ D.T @ C / 9, M).real.max()
    assert sw.rightmost(closed).eigenvalues[0].real == pytest.approx(right)
    assert [matrix.shape for matrix in law.sampled(0.1)] == [(0, 0), (0, 5)]


@pytest.mark.parametrize(
    ("extras", "cause"),
    [
        ({"Dk": D.T}, "Dk may be the feedthrough"),
        ({"Kaw": B[:4]}, "Kaw may be the anti-windup"),
        ({"Mass": M[:4, :4]}, "Mass may be the E"),
        ({"E": np.ones((4, 4))}, "singular"),
        ({"E": M}, "E is 12 x 12"),
        ({"SampleTime": 0.1}, "discrete-time"),
        ({"x0": B[:4, 0]}, "x0 is not zero"),
        ({"umax": 0.5}, "control.limit"),
        ({"OutputDelay": 0.5}, "delays"),
        ({"A": sparse.eye_array(6000)}, "not the plant"),
    ],
)
def test_a_controller_is_not_read_in_part(tmp_path, extras, cause):
    with pytest.raises(InputError, match=cause):
        read_controller(saved(tmp_path, LAW | extras), 2, 3)
