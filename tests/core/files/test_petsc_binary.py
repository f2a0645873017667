"""PETSc's binary files: those that petsc4py writes, and those of other builds."""

import numpy as np
import pytest
from dense_reference import random_matrices
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from stillwake.core.files.arrays import read_arrays
from stillwake.core.files.matrices import read_matrices
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.petsc import PETSc

SYSTEM = random_matrices(0, n=7, constraints=2)


def dump(path, *arrays, native=False):
    viewer = PETSc.Viewer().createBinary(str(path), "w", comm=PETSc.COMM_SELF)
    if native:
        viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    for array in arrays:
        if sparse.issparse(array):
            rows = (
                array.indptr.astype(PETSc.IntType),
                array.indices.astype(PETSc.IntType),
                array.data,
            )
            PETSc.Mat().createAIJ(array.shape, csr=rows, comm=PETSc.COMM_SELF).view(viewer)
        elif array.ndim == 2:
            matrix = PETSc.Mat().createDense(array.shape, comm=PETSc.COMM_SELF).setUp()
            matrix.getDenseArray()[:] = array
            matrix.assemble()
            matrix.view(viewer)
        else:
            PETSc.Vec().createWithArray(array.copy(), comm=PETSc.COMM_SELF).view(viewer)
    viewer.destroy()
    return path


def as_another_build_writes(content, index, scalar):
    """The file of one object, with other types for its integers and its values."""
    own = np.dtype(PETSc.IntType).newbyteorder(">")
    head = np.frombuffer(content, own, 2 if len(content) < 4 * own.itemsize else 4)
    count = 2 if head[0] == 1211214 else 4 + (head[1] + head[3]) * (head[3] >= 0)
    integers = np.frombuffer(content, own, count)
    values = np.frombuffer(content[integers.nbytes :], ">f8")
    return integers.astype(index).tobytes() + values.astype(scalar).tobytes()


def as_dense(array):
    return array.toarray() if sparse.issparse(array) else array


def assert_system(found):
    for name, matrix in SYSTEM.items():
        np.testing.assert_allclose(as_dense(getattr(found, name)), matrix, rtol=1e-15)


def test_a_folder_of_sparse_and_dense_matrices_and_vectors(tmp_path):
    for name, file in zip("MAG", ("wake_M.dat", "wake_A.bin", "wake_G"), strict=True):
        dump(tmp_path / file, sparse.csr_array(SYSTEM[name]))
    dump(tmp_path / "wake_B.petsc", *SYSTEM["B"].T)
    dump(tmp_path / "wake_C.dat", SYSTEM["C"], native=True)
    dump(tmp_path / "wake_D.dat", SYSTEM["D"])
    assert_system(read_matrices(tmp_path))


def test_objects_in_one_file_are_named_by_their_place(tmp_path):
    path = dump(tmp_path / "all.dat", *map(sparse.csr_array, SYSTEM.values()))
    with pytest.raises(InputError, match="found object1, object2.*--name A=NAME"):
        read_matrices(path)
    names = {role: f"object{place}" for place, role in enumerate(SYSTEM, start=1)}
    assert_system(read_matrices(path, names))


@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    kind=st.sampled_from(["sparse", "dense", "vector"]),
    index=st.sampled_from([">i4", ">i8"]),
    scalar=st.sampled_from([">f8", ">c16"]),
)
def test_any_object_of_any_build_is_read_back(tmp_path_factory, seed, shape, kind, index, scalar):
    matrix = sparse.random_array(shape, density=0.4, format="csr", rng=seed)
    given = {"sparse": matrix, "dense": matrix.toarray(), "vector": matrix.toarray()[0]}[kind]
    path = dump(tmp_path_factory.getbasetemp() / "X.dat", given, native=True)
    path.write_bytes(as_another_build_writes(path.read_bytes(), index, scalar))
    np.testing.assert_array_equal(as_dense(read_arrays(path)["X"]), as_dense(given))


def test_a_file_that_is_cut_anywhere_is_refused(tmp_path):
    path = dump(tmp_path / "A.dat", sparse.csr_array(np.eye(2)))
    content = path.read_bytes()
    for length in range(4, len(content)):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="cut short"):
            read_arrays(path)


@pytest.mark.parametrize(
    ("integers", "cause"),
    [
        ([1211216, 2**40, 2**40, 2**50], "shorter than its PETSc header"),
        ([1211216, 2**40, 2**40, -1], "shorter than its PETSc header"),
        ([1211216, -2, -2, -1], "negative size"),
        ([1211216, 1, 2**50, 1, 1, 0, 0], "GB"),
        ([1211216, 1, 1, 1, 1, 5, 0], "outside its 1 columns"),
        ([1211216, 2, 2, 1, 1, 1, 0, 0], "do not add up"),
        ([1211218, 1, 0], "neither a PETSc matrix nor a vector"),
    ],
)
def test_damaged_headers(tmp_path, integers, cause):
    np.array(integers, ">i8").tofile(tmp_path / "A.dat")
    with pytest.raises(InputError, match=cause):
        read_arrays(tmp_path / "A.dat")


@pytest.mark.parametrize(
    "values",
    [
        [4.0],
        [4.0, -1.0],
        [0.1, 1 / 3],
        [4 + 1j, -1 - 0.5j],
        [-2048.0, 1024.0],
        np.exp(1j * np.arange(20)),
    ],
)
@pytest.mark.parametrize("index", [">i4", ">i8"])
def test_complex_single_precision_is_refused_by_name(tmp_path, values, index):
    path = tmp_path / "B.dat"
    path.write_bytes(
        np.array([1211214, len(values)], index).tobytes() + np.array(values, ">c8").tobytes()
    )
    with pytest.raises(InputError, match="complex numbers in single precision"):
        read_arrays(path)


@pytest.mark.parametrize(
    "values",
    [
        [4.0, -1.0],
        [-512.0, 256.0],
        [1 / 64, 0.5],
        [0.3],
        [1025.0**2],
        np.float32([0.1, 0.7, 1 / 3]),
    ],
)
def test_round_doubles_stay_doubles(tmp_path, values):
    values = np.array(values, float)
    np.testing.assert_array_equal(read_arrays(dump(tmp_path / "B.dat", values))["B"], values)


def test_doubles_that_look_like_singles_can_be_declared(tmp_path):
    path = dump(tmp_path / "B.dat", np.array([512.0]))
    with pytest.raises(InputError, match="'-precision double' in B.dat.info"):
        read_arrays(path)
    (tmp_path / "B.dat.info").write_text("-precision double\n")
    assert read_arrays(path)["B"] == 512
