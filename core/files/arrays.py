"""Decode MATLAB, NumPy and Matrix Market files into named arrays, without interpreting them."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse
from scipy.io import loadmat

from stillwake.core.errors import InputError
from stillwake.core.files.matrix_market import read_matrix_market

FORMAT_VERSION = 1

type Array = np.ndarray | sparse.sparray
type NamedArrays = Iterator[tuple[str, Array]]

NUMERIC_KINDS = "biufc"
_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")
_EXTENSION = re.compile(r"\.(mtx|mm|npy|npz)$", re.IGNORECASE)
# A, cyl_A, cyl.E_, cyl-dt: an optional prefix, then a name that a system, gain or controller uses.
_MATRIX_NAME = re.compile(r"(?:(.+)[._ -])?([abcdegjkm]_?|dt|stillwake_format)", re.IGNORECASE)
_OBERWOLFACH_NAME = re.compile(r".+\.[ABCDEGJKM]", re.IGNORECASE)
_FORMATS = "a MATLAB .mat file, an .npz file, or a folder of .mtx, .npz or .npy files"


def read_arrays(path: Path) -> dict[str, Array]:
    """Return the numeric variables of a file or folder. A struct's fields are named `eqn.A_`."""
    path = Path(path)
    with _reading(path):
        if not path.exists():
            raise InputError(f"{path} does not exist. Give {_FORMATS}.")
        arrays = _read_folder(path) if path.is_dir() else _read_file(path)
    if not arrays:
        raise InputError(
            f"{path} holds no numeric arrays. Save the matrices as plain variables, "
            "not inside cells or objects."
        )
    check_format_version(arrays, str(path))
    return arrays


def check_format_version(arrays: Mapping[str, Any], source: str) -> None:
    """Refuse a file whose layout this version cannot know."""
    version = np.ravel(arrays.get("stillwake_format", FORMAT_VERSION))
    if version.size != 1 or version.dtype.kind not in "iuf":
        raise InputError(f"{source} has a stillwake_format that is not one number. Remove it.")
    if version[0] > FORMAT_VERSION:
        raise InputError(
            f"{source} was written by a newer Stillwake (format {version[0]:g}; this one reads "
            f"up to {FORMAT_VERSION}). Upgrade Stillwake."
        )


def same_values(first: Array, second: Array) -> bool:
    """Whether two arrays are equal, however each is stored."""
    if first.shape != second.shape:
        return False
    if sparse.issparse(first) or sparse.issparse(second):
        return (sparse.csr_array(first) != sparse.csr_array(second)).nnz == 0
    return np.array_equal(first, second, equal_nan=True)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: permission denied. Allow reading.") from error
    # The decoders answer a damaged file with almost any kind of exception.
    except Exception as error:
        raise InputError(
            f"{path} is damaged or not in the expected format: "
            f"{str(error) or type(error).__name__}. Save or copy it again."
        ) from error


def _read_file(path: Path) -> dict[str, Array]:
    """Choose the decoder by content, since extensions are often missing or wrong."""
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise InputError(f"{path} is empty. Save or copy it again.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer. Fetch the data with 'git lfs pull'.")
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError(f"{path} is in Octave's own format. Save it with 'save -v7'.")
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return dict(_hdf5_arrays(file, "", head.startswith(b"MATLAB")))
    if head.startswith(b"PK"):
        if _is_single_sparse(path):
            raise InputError(
                f"{path} holds one unnamed sparse matrix, as scipy.sparse.save_npz writes it. "
                "Put one such file per matrix (A.npz, M.npz, ...) in a folder and give the folder."
            )
        return _read_npz(path)
    if head.startswith(b"\x93NUMPY"):
        return {_stem(path): _read_npy(path)}
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        variables = loadmat(path, appendmat=False, spmatrix=False)
        return dict(_matlab_arrays({k: v for k, v in variables.items() if k[:2] != "__"}, ""))
    if _is_matrix_file(path) or b"matrixmarket" in head.lower():
        return {_stem(path): read_matrix_market(path)}
    raise InputError(f"{path} is not in a known format. Give {_FORMATS}.")


def _checked(matrix: sparse.sparray) -> sparse.sparray:
    """SciPy trusts stored indices, and a damaged one would crash the process later."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _matlab_arrays(variables: Mapping[str, Any], prefix: str) -> NamedArrays:
    for name, value in variables.items():
        if sparse.issparse(value):
            yield prefix + name, _checked(value)
        elif not isinstance(value, np.ndarray):
            continue
        elif value.dtype.kind in NUMERIC_KINDS:
            yield prefix + name, value
        elif value.dtype.names and type(value) is np.ndarray:  # the subclasses are MATLAB objects
            for number, record in enumerate(value.ravel(order="F"), start=1):
                label = name if value.size == 1 else f"{name}({number})"
                fields = {field: record[field] for field in value.dtype.names}
                yield from _matlab_arrays(fields, f"{prefix}{label}.")


def _hdf5_arrays(group: h5py.Group, prefix: str, from_matlab: bool) -> NamedArrays:
    for name, node in group.items():
        if node is None or name.startswith("#"):
            continue
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "MATLAB_sparse" in node.attrs:
            yield prefix + name, _hdf5_sparse(node)
        elif isinstance(node, h5py.Group):
            yield from _hdf5_arrays(node, f"{prefix}{name}.", from_matlab)
        elif kind and not _MATLAB_NUMBERS.fullmatch(kind):
            continue
        elif node.attrs.get("MATLAB_empty", 0):
            yield prefix + name, np.empty((0, 0))
        elif (values := _hdf5_values(node)).dtype.kind in NUMERIC_KINDS:
            # MATLAB stores by columns, so HDF5 sees the transpose.
            yield prefix + name, values.T if kind or from_matlab else values


def _hdf5_values(dataset: h5py.Dataset) -> np.ndarray:
    values = np.asarray(dataset[()])
    if values.dtype.names == ("real", "imag"):
        return values["real"] + 1j * values["imag"]
    return values


def _hdf5_sparse(group: h5py.Group) -> sparse.sparray:
    starts = np.ravel(group["jc"]).astype(np.int64)
    shape = int(np.ravel(group.attrs["MATLAB_sparse"])[0]), starts.size - 1
    if starts[-1] == 0:  # MATLAB then writes neither rows nor values
        return sparse.csc_array(shape)
    rows = np.ravel(group["ir"]).astype(np.int64)
    values = _hdf5_values(group["data"]).ravel()
    return _checked(sparse.csc_array((values, rows, starts), shape=shape))


def _pickle_refusal(what: str) -> InputError:
    return InputError(
        f"{what} is a pickled Python object, which is never loaded because it could run code. "
        "NumPy pickles sparse matrices: use scipy.io.savemat, or scipy.sparse.save_npz with one "
        "file per matrix in a folder."
    )


def _load_unless_pickled(file: Any) -> np.ndarray | None:
    try:
        return np.lib.format.read_array(file, allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" in str(error):
            return None
        raise


def _read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        values = _load_unless_pickled(file)
    if values is None:
        raise _pickle_refusal(str(path))
    return values


def _is_single_sparse(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())


def _read_npz(path: Path) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    pickled = []
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if archive.namelist() and not members:
            raise InputError(f"{path} is a zip archive. Unpack it and give the folder or file.")
        for member in members:
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                values = _load_unless_pickled(file)
            if values is None:
                pickled.append(name)
            elif values.dtype.kind in NUMERIC_KINDS:
                arrays[name] = values
    for name in pickled:
        # Pickled extras, such as a dict of settings, do no harm while they stay unread.
        if _MATRIX_NAME.fullmatch(name) or not arrays:
            raise _pickle_refusal(f"{name} in {path}")
    return arrays


def _stem(path: Path) -> str:
    return _EXTENSION.sub("", path.name.removesuffix(".gz"))


def _is_matrix_file(path: Path) -> bool:
    name = path.name.removesuffix(".gz")
    if name.startswith(".") or not path.is_file():
        return False
    if _EXTENSION.search(name):
        return True
    if not _OBERWOLFACH_NAME.fullmatch(name):
        return False
    if name[-1].isupper():
        return True
    # load.m and solver.c are programs, not matrices.
    with path.open("rb") as file:
        head = file.read(64)
    return head.startswith(b"\x1f\x8b") or b"matrixmarket" in head.replace(b"\0", b"").lower()


def _read_member(path: Path) -> NamedArrays:
    """The arrays of one file in a folder, with `cyl_A.mtx` named `cyl.A` like a struct's field."""
    stem = _stem(path)
    match = _MATRIX_NAME.fullmatch(stem)
    try:
        with _reading(path):
            if path.suffix.lower() == ".npz" and _is_single_sparse(path):
                arrays = {stem: sparse.csr_array(_checked(sparse.load_npz(path)))}
            else:
                arrays = _read_file(path)
    except InputError:
        if match:
            raise
        return  # an unrelated file need not be readable
    if match and len(arrays) == 1:
        yield ".".join(filter(None, match.groups())), next(iter(arrays.values()))
    elif list(arrays) == [stem]:
        yield stem, arrays[stem]
    else:
        yield from ((f"{stem}.{name}", values) for name, values in arrays.items())


def _read_folder(folder: Path) -> dict[str, Array]:
    files = [path for path in sorted(folder.iterdir()) if _is_matrix_file(path)]
    if not files:
        others = ", ".join(path.name for path in sorted(folder.glob("*.mat")))
        mend = f"Give one of its files: {others}." if others else f"Give {_FORMATS}."
        raise InputError(f"{folder} holds no .mtx, .npz or .npy files. {mend}")

    arrays: dict[str, Array] = {}
    origins: dict[str, Path] = {}
    for path in files:
        for name, values in _read_member(path):
            clash = name in arrays and not same_values(arrays[name], values)
            if clash and _MATRIX_NAME.fullmatch(name):
                raise InputError(
                    f"{folder} is ambiguous: {origins[name].name} and {path.name} differ. "
                    "Remove one."
                )
            arrays[name], origins[name] = values, path
    return _without_common_prefix(arrays)


def _without_common_prefix(arrays: dict[str, Array]) -> dict[str, Array]:
    matches = filter(None, map(_MATRIX_NAME.fullmatch, arrays))
    prefixes = {match[1] for match in matches if match[2][0] in "Aa"}
    if len(prefixes) != 1 or None in prefixes:
        return arrays
    prefix = f"{prefixes.pop()}."
    shortened = {name.removeprefix(prefix): values for name, values in arrays.items()}
    return shortened if len(shortened) == len(arrays) else arrays
