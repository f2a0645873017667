"""Users' matrices: the forms people save them in, and the refusals."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.io import mmwrite, savemat

from stillwake.core.files.arrays import read_arrays
from stillwake.core.files.gains import read_gain
from stillwake.core.files.matrices import read_matrices, recognise
from stillwake.core.files.pencils.checks import independent_columns, is_positive_definite
from stillwake.core.runtime.errors import InputError

N, P = 12, 4
VELOCITIES = np.ones(N, bool)
quick = settings(derandomize=True, deadline=None, max_examples=40, database=None)
seeds = st.integers(0, 2**32 - 1)


def make_system(seed=0):
    rng = np.random.default_rng(seed)
    shapes = {"A": (N, N), "G": (N, P), "B": (N, 2), "C": (3, N), "D": (3, 2)}
    system = {name: rng.standard_normal(shape) for name, shape in shapes.items()}
    return system | {"M": 4 * np.eye(N) + np.eye(N, k=1) + np.eye(N, k=-1)}


SYSTEM = make_system()
M, A, G, B, C, D = (SYSTEM[name] for name in "MAGBCD")


def stored(system):
    return {k: sparse.csc_array(v) if k[0] in "MEAG" else v for k, v in system.items()}


def changed(system=SYSTEM, **changes):
    return {name: value for name, value in (system | changes).items() if value is not None}


def pencil(system=SYSTEM, scale=1.0):
    return {
        "E_": linalg.block_diag(system["M"], np.zeros((P, P))),
        "A_": np.block([[system["A"], system["G"]], [(system["G"] * scale).T, np.zeros((P, P))]]),
        "B": np.pad(system["B"], ((0, P), (0, 0))),
        "C": np.pad(system["C"], ((0, 0), (0, P))),
        "D": system["D"],
    }


def with_entry(matrix, row, column, value):
    matrix = matrix.copy()
    matrix[row, column] = value
    return matrix


def assert_system(found, expected=SYSTEM, rtol=1e-14):
    for name, wanted in expected.items():
        matrix = getattr(found, name)
        assert matrix.dtype == np.float64
        if name in "MAG":
            assert isinstance(matrix, sparse.csr_array) and matrix.has_canonical_format
            matrix = matrix.toarray()
        assert type(matrix) is np.ndarray and matrix.shape == wanted.shape
        np.testing.assert_allclose(matrix, wanted, rtol=rtol)


def write_v73(path, variables):
    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, member in value.items():
                write(node, field, member)
        elif sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                node["ir"], node["data"] = value.indices.astype(np.uint64), value.data
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint16(list(value.encode()))), "char"
        elif np.size(value) == 0:
            node, kind = group.create_dataset(name, data=np.uint64(value.shape)), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_folder(folder, pattern="{}.mtx", system=SYSTEM):
    for name, value in stored(system).items():
        path = folder / pattern.format(name)
        with (gzip.open if path.suffix == ".gz" else open)(path, "wb") as file:
            mmwrite(file, value)


def grid_gradient(side):
    """The gradient on an enclosed staggered grid: its null vector is the constant."""
    step = sparse.eye_array(side - 1, side, k=1) - sparse.eye_array(side - 1, side)
    identity = sparse.eye_array(side)
    return sparse.vstack([sparse.kron(step, identity), sparse.kron(identity, step)], format="csr")


@pytest.mark.parametrize("write", [savemat, write_v73])
class TestMatlab:
    def test_workspace(self, tmp_path, write):
        extras = {"title": "wake", "m": 2.0, "j": 7.0, "opts": {"a": 1.0}, "stillwake_format": 1}
        write(tmp_path / "s.mat", stored(SYSTEM) | extras)
        found = read_matrices(tmp_path / "s.mat")
        assert_system(found)
        assert set(found.notes[0].split(": ")[1][:-1].split(", ")) == {"m", "j", "opts.a"}

    def test_pencil_in_struct(self, tmp_path, write):
        write(tmp_path / "s.mat", {"eqn": stored(pencil()) | {"type": "T", "haveE": 1}})
        assert_system(read_matrices(tmp_path / "s.mat"))

    def test_empty_and_zero_matrices(self, tmp_path, write):
        write(tmp_path / "s.mat", changed(G=np.empty((0, 0)), D=sparse.csc_array((3, 2))))
        assert_system(read_matrices(tmp_path / "s.mat"), changed(G=G[:, :0], D=0 * D))

    def test_newer_format(self, tmp_path, write):
        write(tmp_path / "s.mat", changed(stillwake_format=2))
        with pytest.raises(InputError, match="written by a newer Stillwake"):
            read_arrays(tmp_path / "s.mat")

    @pytest.mark.parametrize("length", [10, 130, 700, -20])
    def test_cut_short(self, tmp_path, write, length):
        path = tmp_path / "s.mat"
        write(path, stored(SYSTEM))
        path.write_bytes(path.read_bytes()[:length])
        with pytest.raises(InputError, match="damaged"):
            read_matrices(path)


@pytest.mark.parametrize("compressed", [False, True])
def test_no_damaged_byte_crashes_the_reader(tmp_path, compressed):
    path, refused = tmp_path / "s.mat", 0
    savemat(
        path, {"A": sparse.csc_array(-np.eye(2)), "s": {"B": [1.0, 2.0]}}, do_compression=compressed
    )
    content = path.read_bytes()
    for place in range(128, len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x08]) + content[place + 1 :])
        try:
            read_arrays(path)
        except InputError:
            refused += 1
    assert refused > (0.9 if compressed else 0.25) * (len(content) - 128)


def test_sparse_index_out_of_range(tmp_path):
    write_v73(tmp_path / "s.mat", stored(SYSTEM))
    with h5py.File(tmp_path / "s.mat", "r+") as file:
        file["A/ir"][3] = 10**6
    with pytest.raises(InputError, match="damaged"):
        read_matrices(tmp_path / "s.mat")


def test_npz_skips_pickled_extras(tmp_path):
    np.savez(tmp_path / "s.npz", **SYSTEM, settings={"re": 100}, title="wake")
    assert_system(read_matrices(tmp_path / "s.npz"))


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("s.mat", lambda path: None, "does not exist"),
        ("s.mat", Path.touch, "is empty"),
        ("s", Path.mkdir, "holds no .mtx"),
        ("s.txt", lambda path: path.write_text("1 2 3"), "not in a known format"),
        ("s.mat", lambda path: path.write_text("# Created by Octave 9"), "save -v7"),
        ("s.mat", lambda path: savemat(path, {"title": "wake"}), "no numeric arrays"),
        ("s.npz", lambda path: path.write_bytes(b"PK\x03\x04 cut"), "damaged"),
        ("s.npz", lambda path: np.savez(path, **stored(SYSTEM)), "pickled"),
        ("s.npz", lambda path: sparse.save_npz(path, sparse.csr_array(A)), "one unnamed sparse"),
        ("A.mtx", lambda path: mmwrite(path, A), "no input matrix B"),
    ],
)
def test_unusable_files(tmp_path, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(InputError, match=cause) as refusal:
        read_matrices(tmp_path / name)
    assert str(tmp_path / name) in str(refusal.value)


@pytest.mark.parametrize(
    "pattern", ["{}.mtx", "{}.mtx.gz", "cyl.{}", "cyl.{}.gz", "cyl_{}.mtx", "re1.5-{}_.MTX"]
)
def test_matrix_market_folder(tmp_path, pattern):
    write_folder(tmp_path, pattern)
    for stray in ("load.m", "._A.mtx", "README", "old.npy"):
        (tmp_path / stray).write_text("unrelated")
    assert_system(read_matrices(tmp_path))
    assert {name[0] for name in read_arrays(tmp_path)} == {*SYSTEM, "o"}


def test_scipy_folder(tmp_path):
    for name in "MAG":
        sparse.save_npz(tmp_path / f"{name}.npz", sparse.coo_matrix(SYSTEM[name]))
    np.save(tmp_path / "b.npy", B)
    np.savez(tmp_path / "C.npz", C)
    mmwrite(tmp_path / "D.mtx", D)
    assert_system(read_matrices(tmp_path))


@pytest.mark.parametrize("pattern", ["{}.mtx.gz", "other_{}.mtx"])
def test_two_systems_in_a_folder(tmp_path, pattern):
    write_folder(tmp_path)
    write_folder(tmp_path, pattern, make_system(1))
    with pytest.raises(InputError, match="ambiguous"):
        read_matrices(tmp_path)


MARKET = "%%MatrixMarket matrix coordinate real symmetric\n% é\n2 2 2\n1 1 1.5e+02\n2 1 -2.5\n"


@pytest.mark.parametrize(
    "content",
    [
        MARKET.encode("utf-8-sig"),
        MARKET.encode("utf-16"),
        MARKET.encode("cp1252"),
        MARKET.replace("\n", "\r\n").encode(),
        MARKET.replace("\n", "\r").encode(),
        MARKET.replace("\n", " \n\n").replace(" ", "\t").encode(),
        MARKET.replace("e+", "D+").rstrip().encode(),
        MARKET.upper()[1:].encode(),
        b"%%MatrixMarket matrix array real symmetric\n2 2\n150\n-2.5\n0\n",
    ],
)
def test_matrix_market_spellings(tmp_path, content):
    (tmp_path / "A.mtx").write_bytes(content)
    found = sparse.csr_array(read_arrays(tmp_path)["A"]).toarray()
    np.testing.assert_array_equal(found, [[150, -2.5], [-2.5, 0]])


@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array])
def test_matrix_market_skew(tmp_path, store):
    mmwrite(tmp_path / "A.mtx", store(A - A.T), symmetry="skew-symmetric")
    np.testing.assert_allclose(sparse.csr_array(read_arrays(tmp_path)["A"]).toarray(), A - A.T)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (".", ",", "commas"),
        ("2 1 -2.5\n", "", "announces 2"),
        ("1 1 1", "0 0 1", "count from 1"),
        ("1 1 1", "1 2 1", "both triangles"),
        ("real", "pattern", "hold 3 numbers"),
        ("real", "rational", "no values of type 'rational'"),
        ("symmetric", "skew-symmetric", "diagonal is not zero"),
        ("2 2 2", f"{10**15} {10**15} 2", "GB"),
        ("2 2 2", f"2 2 {10**15}", "GB"),
        ("-2.5", "-2.5x", "2.5x"),
        ("%%MatrixMarket", "", "does not begin"),
    ],
)
def test_matrix_market_faults(tmp_path, old, new, cause):
    (tmp_path / "A.mtx").write_text(MARKET.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=rf"A\.mtx.*{cause}"):
        read_arrays(tmp_path)


@pytest.mark.parametrize(
    ("arrays", "expected", "note"),
    [
        (changed(M=None, E=M), SYSTEM, "E was taken"),
        (changed(E=sparse.dok_array(M), J=-G.T), SYSTEM, "J was taken"),
        (changed(G=None, J=G.T), SYSTEM, "transpose of J"),
        (changed(G=G.T, B=B.T, C=C.T, D=D.T), SYSTEM, "transposed"),
        ({name.lower(): sparse.coo_matrix(value) for name, value in SYSTEM.items()}, SYSTEM, ""),
        (changed(M=M.astype(np.uint8), A=A.tolist()), SYSTEM, ""),
        (changed(M=None), changed(M=np.eye(N)), "identity"),
        (changed(G=None, D=0), changed(G=G[:, :0], D=0 * D), "no constraint"),
        (changed(G=0 * G), changed(G=G[:, :0]), "rank 0"),
        (changed(B=B[:, 0], C=C[0], D=None), {"B": B[:, :1], "C": C[:1], "D": 0 * D[:1, :1]}, ""),
        (changed(C=C[[0, 0, 1]]), changed(C=C[[0, 0, 1]]), ""),
        (changed(points=np.ones((5, 2))), SYSTEM, "not used: points"),
        ({"sys": changed(G=None), "G": G}, SYSTEM, "outside sys: G"),
        (changed(pencil(scale=-1), B=B, C=C, G=G), SYSTEM, "12 velocities and 4 pressures"),
    ],
)
def test_accepted_forms(arrays, expected, note):
    found = recognise(arrays)
    assert_system(found, expected)
    assert note in " ".join(found.notes)


def test_single_precision():
    rounded = {name: value.astype(np.float32) for name, value in SYSTEM.items()}
    rounded["M"][0, 1] = np.nextafter(np.float32(1), np.float32(2))
    found = recognise(rounded)
    assert_system(found, rtol=1e-6)
    assert (found.M != found.M.T).nnz == 0


def test_arrays_are_copied():
    given_A = sparse.csr_array(A)
    given_A.data[0] = 0
    found = recognise(changed(A=given_A))
    assert given_A.nnz == N * N and not np.shares_memory(found.B, B)


WHOLE = pencil()


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (changed(A=None), "no system matrix A; found G, B"),
        (changed(A=A[1:]), "A is 11 x 12"),
        (changed(M=M[1:, 1:]), "M is 11 x 11"),
        (changed(G=G[1:]), "G is 11 x 4"),
        (changed(B=B[1:]), "B is 11 x 2"),
        (changed(C=C[:, 1:]), "C is 3 x 11"),
        (changed(D=1.0), "D is 1 x 1"),
        (changed(B="jets"), "B is not a matrix"),
        (changed(B=np.ones((N, 2, 2))), "B is not a matrix"),
        (stored(changed(A=with_entry(A, 2, 3, np.nan))), "NaN.*row 3, column 4"),
        (changed(C=with_entry(C, 0, 0, np.inf)), "C holds NaN or infinite"),
        (stored(changed(A=1j * A)), "complex"),
        (changed(M=np.triu(M)), "not symmetric"),
        (changed(M=-M), "not positive definite"),
        (changed(M=M - 3 * np.eye(N)), "negative eigenvalue"),
        (changed(M=np.ones((N, N))), "not positive definite"),
        (changed(B=0 * B), "B is all zero"),
        (changed(C=0 * C), "C is all zero"),
        (changed(G=A), "no velocity but zero"),
        (changed(E=2 * M), "ambiguous: M and E"),
        (changed(a=2 * A), "ambiguous: A and a"),
        (changed(J=G.T + 1), "ambiguous: G and J"),
        ({"one": SYSTEM, "two": SYSTEM}, "ambiguous: one and two"),
        (changed(stillwake_format=2), "written by a newer Stillwake"),
        (changed(WHOLE, A_=with_entry(WHOLE["A_"], N, N + 1, 1.0)), "neither zero nor invertible"),
        (changed(WHOLE, A_=with_entry(WHOLE["A_"], N, 0, 9)), "not multiples"),
        (changed(WHOLE, B=with_entry(WHOLE["B"], N, 0, 1)), "input on the pressure"),
        (changed(WHOLE, C=with_entry(WHOLE["C"], 0, N, 1)), "output on the pressure"),
    ],
)
def test_refused_systems(arrays, cause):
    with pytest.raises(InputError, match=cause):
        recognise(arrays)


@quick
@given(seeds)
def test_any_order_and_scaling_of_a_pencil(seed):
    rng = np.random.default_rng(seed)
    system = make_system(seed)
    whole = pencil(system, scale=rng.choice([-1, 1], P) * 10 ** rng.uniform(-5, 5, P))
    is_pressure = rng.permutation(N + P) < P
    order = np.argsort(np.argsort(is_pressure, kind="stable"))
    mixed = {name: whole[name][np.ix_(order, order)] for name in ("E_", "A_")}
    found = recognise(whole | mixed | {"B": whole["B"][order], "C": whole["C"][:, order]})
    assert_system(found, system)
    assert ("not last" in " ".join(found.notes)) == is_pressure[:N].any()


@quick
@given(seeds, st.integers(1, 8), st.integers(0, 30), st.sampled_from([np.float32, np.float64]))
def test_dropped_columns_keep_the_range(seed, rank, surplus, precision):
    rng = np.random.default_rng(seed)
    basis = rng.standard_normal((N, rank))
    gradient = basis @ np.hstack([np.eye(rank), rng.standard_normal((rank, surplus))])
    gradient *= 10 ** (rng.uniform(-4, 4, rank + surplus) + rng.uniform(-15, 15))
    found = recognise(changed(G=gradient.astype(precision))).G.toarray()
    assert found.shape == (N, rank)
    assert linalg.subspace_angles(found / linalg.norm(found, axis=0), basis).max() < 1e-3


@quick
@given(seeds, st.sampled_from([-1.0, -1e-6, 0.0, 1e-6, 1.0]))
def test_definiteness_follows_the_smallest_eigenvalue(seed, smallest):
    rng = np.random.default_rng(seed)
    vectors, _ = linalg.qr(rng.standard_normal((N, N)))
    vectors *= 10 ** rng.uniform(-6, 6, (N, 1))
    matrix = vectors * np.append(rng.uniform(1, 9, N - 1), smallest) @ vectors.T
    assert is_positive_definite(sparse.csr_array(matrix)) == (smallest > 0)


@pytest.mark.parametrize("shift", [0, 1e-5])
def test_definiteness_of_an_ill_conditioned_matrix(shift):
    laplacian = sparse.diags_array([-1, 2.0 - shift, -1], offsets=[-1, 0, 1], shape=(2000, 2000))
    assert is_positive_definite(laplacian.tocsr()) == (shift == 0)


def test_two_cavities_in_single_precision():
    gradient = sparse.block_diag([grid_gradient(60), grid_gradient(30)], format="csr")
    rng = np.random.default_rng(0)
    rows, columns = (10 ** rng.uniform(-3, 3, size) for size in gradient.shape)
    gradient = (sparse.diags_array(rows) @ gradient @ sparse.diags_array(columns)).astype("f4")
    kept = independent_columns(gradient.astype(float), rows**2)
    first, second = np.setdiff1d(np.arange(columns.size), kept)
    assert first < 3600 <= second
    assert independent_columns(gradient[:, kept].astype(float), rows**2).size == kept.size


def test_rounding_error_is_no_constraint():
    gradient = np.pad(grid_gradient(4).toarray(), ((0, 5), (0, 1)))
    gradient += 1e-17 * np.random.default_rng(0).standard_normal(gradient.shape)
    assert independent_columns(sparse.csr_array(gradient), np.ones(len(gradient))).size == 15


@pytest.mark.parametrize(
    "variables",
    [
        {"K": B.T, "A": A},
        {"k": B},
        {"gain": B.T, "stillwake_format": 1},
        {"out": {"K": sparse.csc_array(WHOLE["B"].T)}},
        {"K": WHOLE["B"]},
    ],
)
def test_gain(tmp_path, variables):
    savemat(tmp_path / "gain.mat", variables)
    np.testing.assert_array_equal(read_gain(tmp_path / "gain.mat", 2, VELOCITIES)[0], B.T)


def test_gain_of_one_input(tmp_path):
    np.save(tmp_path / "feedback.npy", B[:, 0])
    np.testing.assert_array_equal(read_gain(tmp_path / "feedback.npy", 1, VELOCITIES)[0], B.T[:1])


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"K": C}, "needs 2 x 12"),
        ({"K": np.ones((2, N + P))}, "not zero beyond"),
        ({"K": np.nan * B.T}, "NaN"),
        (SYSTEM, "no gain K"),
        ({"K": B.T, "Ts": 0.1}, "discrete-time"),
    ],
)
def test_refused_gains(tmp_path, variables, cause):
    savemat(tmp_path / "gain.mat", variables)
    with pytest.raises(InputError, match=cause):
        read_gain(tmp_path / "gain.mat", 2, VELOCITIES)
