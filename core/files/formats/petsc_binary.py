"""The matrices and vectors that PETSc's binary viewer writes.

PETSc's own `Mat.load` is not used: it reads only the index width of its own build, allocates
whatever a damaged header announces, and applies the options in a `.info` file beside the data.

All numbers are big-endian. A vector is its class id, its length and its values. A matrix is its
class id, its rows, columns and entries, then the length of each row, the column of each entry,
and the values. With -1 for the entries, the values follow at once, row by row.
"""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from scipy import sparse

from stillwake.core.files.formats.petsc_precision import looks_complex_single
from stillwake.core.files.formats.values import Array, require_room
from stillwake.core.runtime.errors import InputError

_MATRIX, _VECTOR = 1211216, 1211214
# PETSc's other objects, such as index sets, have ids between these.
_CLASS_IDS = range(1211211, 1211230)
_DENSE = -1
_DOUBLE = "-precision double"


def is_petsc_binary(head: bytes) -> bool:
    return any(int.from_bytes(head[:width]) in _CLASS_IDS for width in (4, 8))


def read_petsc_binary(path: Path) -> list[Array]:
    """Each object of the file in turn. A fault is a ValueError that names it."""
    # The file does not say what its values are. Only the right type ends where the file does.
    # Single precision is not tried, for a file that was cut short could pass for it.
    try:
        objects = _objects(path, ">f8")
    except ValueError as fault:
        try:
            return _objects(path, ">c16")
        except ValueError:
            raise fault from None
    values = [part.data if sparse.issparse(part) else np.ravel(part) for part in objects]
    info = path.with_name(path.name + ".info")
    said = info.is_file() and _DOUBLE.encode() in info.read_bytes()
    if not said and looks_complex_single(np.concatenate(values)):
        raise InputError(
            f"{path} seems to hold complex numbers in single precision, which are not supported. "
            "Write it with a PETSc in double precision. If it does hold real doubles, put the "
            f"line '{_DOUBLE}' in {info.name}."
        )
    return objects


class _Reader:
    def __init__(self, path: Path, file: BinaryIO, scalar: str) -> None:
        self._path, self._file, self._scalar = path, file, scalar
        self._index = ">i4" if any(file.read(4)) else ">i8"
        file.seek(0)
        self.bytes_left = path.stat().st_size

    def next_object(self) -> Array:
        (class_id,) = self._take(self._index, 1)
        if class_id == _VECTOR:
            return self._take(self._scalar, int(self._take(self._index, 1)[0]))
        if class_id != _MATRIX:
            raise ValueError("it holds something that is neither a PETSc matrix nor a vector")
        rows, columns, entries = map(int, self._take(self._index, 3))
        if min(rows, columns) < 0:
            raise ValueError("its header announces a negative size")
        if entries == _DENSE:
            return self._take(self._scalar, rows * columns).reshape(rows, columns)
        lengths, places = self._take(self._index, rows), self._take(self._index, entries)
        if np.any((lengths < 0) | (lengths > entries)) or lengths.sum() != entries:
            raise ValueError(f"its rows do not add up to the {entries} entries of its header")
        if np.any((places < 0) | (places >= columns)):
            raise ValueError(f"an index lies outside its {columns} columns")
        require_room(str(self._path), (rows, columns), entries)
        starts = np.append(0, np.cumsum(lengths))
        return sparse.csr_array(
            (self._take(self._scalar, entries), places, starts), (rows, columns)
        )

    def _take(self, kind: str, count: int) -> np.ndarray:
        stored = np.dtype(kind)
        if not 0 <= count * stored.itemsize <= self.bytes_left:
            raise ValueError(
                "it is shorter than its PETSc header announces, so it was cut short or written in "
                "single precision"
            )
        require_room(str(self._path), (), count)
        self.bytes_left -= count * stored.itemsize
        return np.fromfile(self._file, stored, count).astype(stored.newbyteorder("="))


def _objects(path: Path, scalar: str) -> list[Array]:
    with path.open("rb") as file:
        reader, objects = _Reader(path, file, scalar), []
        while reader.bytes_left:
            objects.append(reader.next_object())
    return objects
