"""The files of numpy.save, numpy.savez and scipy.sparse.save_npz, without their pickles."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from scipy import sparse

from stillwake.core.files.formats.values import (
    NUMERIC_KINDS,
    Unreadable,
    Value,
    require_room,
    with_checked_indices,
)
from stillwake.core.runtime.errors import InputError


def read_npy(path: Path) -> Value:
    with path.open("rb") as file:
        return _unless_pickled(file, str(path))


def is_single_sparse(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())


def read_sparse_npz(path: Path) -> sparse.sparray:
    with zipfile.ZipFile(path) as archive:
        require_room(str(path), (), sum(member.file_size for member in archive.infolist()) // 12)
    matrix = with_checked_indices(sparse.load_npz(path))
    require_room(str(path), matrix.shape, matrix.nnz)
    return sparse.csr_array(matrix)


def read_npz(path: Path) -> dict[str, Value]:
    found: dict[str, Value] = {}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if archive.namelist() and not members:
            raise InputError(f"{path} is a zip archive. Unpack it and give the folder or file.")
        for member in members:
            name = member.filename.removesuffix(".npy")
            try:
                require_room(name, (), member.file_size // 8)
            except InputError as too_large:
                found[name] = Unreadable(str(too_large))
                continue
            with archive.open(member) as file:
                value = _unless_pickled(file, name)
            if isinstance(value, Unreadable) or value.dtype.kind in NUMERIC_KINDS:
                found[name] = value
    return found


def _unless_pickled(file: IO[bytes], name: str) -> Value:
    try:
        return np.lib.format.read_array(file, allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
    return Unreadable(
        f"{name} is a pickled Python object, which is never loaded because it could run code. "
        "NumPy pickles sparse matrices: use scipy.io.savemat, or scipy.sparse.save_npz with one "
        "file per matrix in a folder."
    )
