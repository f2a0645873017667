"""A file or a folder as named arrays, whatever its format, without interpreting them."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stillwake.core.files.formats.matlab import read_hdf5, read_mat
from stillwake.core.files.formats.matrix_market import is_matrix_market, read_matrix_market
from stillwake.core.files.formats.numpy_files import (
    is_single_sparse,
    read_npy,
    read_npz,
    read_sparse_npz,
)
from stillwake.core.files.formats.petsc_binary import is_petsc_binary, read_petsc_binary
from stillwake.core.files.formats.values import NamedValues, Unreadable, Value, same_values
from stillwake.core.runtime.errors import InputError

FORMAT_VERSION = 1

_ARRAY_SUFFIXES = (".mtx", ".mm", ".npy", ".npz")
# Files that may hold a matrix, or anything else.
_DATA_SUFFIXES = (".dat", ".bin", ".petsc", ".mat", ".h5", ".hdf5", ".txt", ".csv", ".tsv", ".pkl")
# A, cyl_A, cyl.E_, cyl-dt: an optional prefix, then a name that a system, gain or controller uses.
_MATRIX_NAME = re.compile(
    r"(?:(.+)[._ -])?([abcdegjkmnqrsw]_?|dt|ts|stillwake_format)", re.IGNORECASE
)
_OBERWOLFACH_NAME = re.compile(r".+\.[ABCDEGJKM]")
_FORMATS = (
    "a MATLAB .mat file, an .npz file, or a folder with one Matrix Market, PETSc binary, .npy or "
    ".npz file for each matrix"
)


def read_arrays(path: Path) -> dict[str, Value]:
    """Return the variables of a file or folder, but no text. A struct's fields read `eqn.A_`."""
    path = Path(path)
    with _reading(path):
        if not path.exists():
            raise InputError(f"{path} does not exist. Give {_FORMATS}.")
        if not (path.is_dir() or path.is_file()):
            raise InputError(f"{path} is a pipe or a device. Give {_FORMATS}.")
        found = _read_folder(path) if path.is_dir() else _read_file(path)
    reasons = [value.reason for value in found.values() if isinstance(value, Unreadable)]
    if len(reasons) == len(found):
        fix = reasons[0] if reasons else "Save the matrices as plain variables."
        raise InputError(f"{path} holds no numeric arrays. {fix}")
    check_format_version(found, str(path))
    return found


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


def stem(file_name: str) -> str:
    """The name without the extensions of a data file."""
    name = Path(file_name.removesuffix(".gz"))
    return name.stem if name.suffix.lower() in _ARRAY_SUFFIXES + _DATA_SUFFIXES else name.name


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: permission denied. Allow reading.") from error
    except MemoryError as error:
        raise InputError(
            f"{path} is damaged, or announces more data than this machine's memory holds. Save it "
            "again, with large matrices sparse."
        ) from error
    # The decoders answer a damaged file with almost any kind of exception.
    except Exception as error:
        raise InputError(
            f"{path} is damaged or not in the expected format: "
            f"{str(error) or type(error).__name__}. Save or copy it again."
        ) from error


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def _suffix(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).suffix.lower()


def _read_file(path: Path) -> dict[str, Value]:
    """Choose the decoder by content, since extensions are often missing or wrong."""
    head, name = _head(path), stem(path.name)
    if not head:
        raise InputError(f"{path} is empty. Save or copy it again.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer. Fetch the data with 'git lfs pull'.")
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError(f"{path} is in Octave's own format. Save it with 'save -v7'.")
    if head.startswith((b"Mat Object", b"Vec Object", b"%Mat Object", b"%Vec Object")):
        raise InputError(f"{path} is PETSc's text output. Save it with PETSc's binary viewer.")
    if is_petsc_binary(head):
        return _petsc_values(path)
    if h5py.is_hdf5(path):
        return read_hdf5(path, head.startswith(b"MATLAB"))
    if head.startswith(b"PK"):
        return {name: read_sparse_npz(path)} if is_single_sparse(path) else read_npz(path)
    if head.startswith(b"\x93NUMPY"):
        return {name: read_npy(path)}
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return read_mat(path)
    if _is_named_as_array(path) or is_matrix_market(head):
        return {name: read_matrix_market(path)}
    raise InputError(f"{path} is not in a known format. Give {_FORMATS}.")


def _petsc_values(path: Path) -> dict[str, Value]:
    """PETSc stores no names. Vectors of one length are the columns of one matrix."""
    objects, name = read_petsc_binary(path), stem(path.name)
    if len(objects) == 1:
        return {name: objects[0]}
    if all(part.shape == objects[0].shape[:1] for part in objects):
        return {name: np.column_stack(objects)}
    return {f"object{number}": part for number, part in enumerate(objects, start=1)}


def _is_named_as_array(path: Path) -> bool:
    name = path.name.removesuffix(".gz")
    return _suffix(path) in _ARRAY_SUFFIXES or bool(_OBERWOLFACH_NAME.fullmatch(name))


def _holds_one_matrix(path: Path) -> bool:
    """By name or by content: load.m and solver.c are programs, but cyl.m may be a matrix."""
    if _is_named_as_array(path):
        return True
    if _suffix(path) in (".mat", ".h5", ".hdf5") and _MATRIX_NAME.fullmatch(stem(path.name)):
        return True
    head = _head(path)
    return is_petsc_binary(head) or is_matrix_market(head)


def _read_member(path: Path) -> NamedValues:
    """The arrays of one file in a folder, with `cyl_A.mtx` named `cyl.A` like a struct's field."""
    own = stem(path.name)
    match = _MATRIX_NAME.fullmatch(own)
    label = ".".join(filter(None, match.groups())) if match else own
    found: dict[str, Value] = {}
    try:
        with _reading(path):
            if _holds_one_matrix(path):
                found = _read_file(path)
            elif _suffix(path) in _DATA_SUFFIXES or (match and not _suffix(path)):
                raise InputError(
                    f"{path.name} is not read as a part of a folder. Give {_FORMATS}, or a .mat "
                    "file that is named by the matrix's letter."
                )
    except InputError as error:
        # An unrelated file need not be readable.
        found = {own: Unreadable(str(error))}
    if list(found) == [own] or (match and len(found) == 1):
        yield label, next(iter(found.values()))
    else:
        yield from ((f"{own}.{name}", value) for name, value in found.items())


def _read_folder(folder: Path) -> dict[str, Value]:
    found: dict[str, Value] = {}
    origins: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.is_dir():
            continue
        if not path.is_file() and _suffix(path) in _ARRAY_SUFFIXES + _DATA_SUFFIXES:
            found[stem(path.name)] = Unreadable(f"{path.name} is no file, or a broken link to one.")
        for name, value in _read_member(path) if path.is_file() else ():
            if name in found:
                value = _either(found[name], value, origins.get(name, path), path)
            found[name], origins[name] = value, path
    if not any(map(_is_array_file, origins.values())):
        others = ", ".join(path.name for path in sorted(folder.glob("*.mat")))
        fix = f"Give one of its files: {others}." if others else f"Give {_FORMATS}."
        raise InputError(f"{folder} holds no .mtx, .npz, .npy or PETSc binary files. {fix}")
    return _without_common_prefix(found)


def _is_array_file(path: Path) -> bool:
    try:
        return _holds_one_matrix(path)
    except OSError:
        return False


def _either(first: Value, second: Value, first_file: Path, second_file: Path) -> Value:
    """What two files of one name give. Notes such as A.txt may lie beside A.mtx."""
    if _is_array_file(first_file) != _is_array_file(second_file):
        return first if _is_array_file(first_file) else second
    if isinstance(first, Unreadable) or isinstance(second, Unreadable):
        return first if isinstance(first, Unreadable) else second
    if same_values(first, second):
        return first
    return Unreadable(
        f"The folder is ambiguous: {first_file.name} and {second_file.name} differ. Remove one."
    )


def _without_common_prefix(found: dict[str, Value]) -> dict[str, Value]:
    readable = (name for name, value in found.items() if not isinstance(value, Unreadable))
    matches = filter(None, map(_MATRIX_NAME.fullmatch, readable))
    prefixes = {match[1] for match in matches if match[2][0] in "Aa"}
    if len(prefixes) != 1 or None in prefixes:
        return found
    prefix = f"{prefixes.pop()}."
    shortened = {name.removeprefix(prefix): value for name, value in found.items()}
    return shortened if len(shortened) == len(found) else found
