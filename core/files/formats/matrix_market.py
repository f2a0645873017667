"""Matrix Market text, read strictly.

`scipy.io.mmread` (1.18) is not used. It stops at the first character of a number that it does not
know, so it takes 1,5 for 1 and 1.5D+02 for 1.5. It doubles a symmetric matrix that lists both
triangles, and refuses byte-order marks. Here a number is read whole or refused.
"""

import gzip
import io
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from stillwake.core.files.formats.values import require_room
from stillwake.core.files.text import decode
from stillwake.core.runtime.errors import InputError

_BANNER = re.compile(
    r"\s*%+\s*MatrixMarket\s+(matrix|vector)\s+(coordinate|array)\s+([\w-]+)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)\b",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"[%#].*")
# Fortran's exponents, and the minus sign of typeset text.
_PLAIN_NUMBERS = str.maketrans("dD−", "ee-")
_NUMBERS_PER_VALUE = {
    **dict.fromkeys(("real", "double", "integer", "unsigned", "unsigned-integer"), 1),
    "complex": 2,
    "pattern": 0,
}
_GZIP = b"\x1f\x8b"
# The header lies within the first chunk, and says how many more may follow.
_CHUNK_BYTES, _MOST_BYTES_PER_ENTRY = 1 << 22, 1024


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    count: int
    indices: int
    """How many stand before each value: none in the array layout."""
    field: str
    symmetry: str


def is_matrix_market(head: bytes) -> bool:
    """By a file's first bytes."""
    if head.startswith(_GZIP):
        with suppress(zlib.error):
            head = zlib.decompressobj(wbits=31).decompress(head, 256)
    return bool(re.match(rb"[^a-z]*%\s*matrixmarket", head.replace(b"\0", b"").lower()))


def read_matrix_market(path: Path) -> np.ndarray | sparse.csr_array:
    """Read a plain or gzipped file. A `pattern` gives a matrix of booleans."""
    try:
        header, entries = _header_and_entries(path)
        table = _table(entries)
        return _from_coordinates(table, header) if header.indices else _from_columns(table, header)
    except ValueError as fault:
        raise InputError(
            f"{path} is not valid Matrix Market text: {fault}. Correct it, or export it again."
        ) from None


def _header_and_entries(path: Path) -> tuple[_Header, str]:
    with path.open("rb") as file:
        packed = file.read(2) == _GZIP
    with gzip.open(path) if packed else path.open("rb") as file:
        chunks = [file.read(_CHUNK_BYTES)]
        header, entries = _split(chunks[0])
        require_room(str(path), header.shape, header.count)
        while chunk := file.read(_CHUNK_BYTES):
            if (len(chunks) - 1) * _CHUNK_BYTES > header.count * _MOST_BYTES_PER_ENTRY:
                raise ValueError(f"it is far too long for the {header.count} entries it announces")
            chunks.append(chunk)
    return (header, entries) if len(chunks) == 1 else _split(b"".join(chunks))


def _split(content: bytes) -> tuple[_Header, str]:
    text = decode(content).rstrip("\x1a")
    banner = _BANNER.match(text)
    if banner is None:
        raise ValueError(
            "it does not begin with a line like '%%MatrixMarket matrix coordinate real general'"
        )
    kind, layout, field, symmetry = (word.lower() for word in banner.groups())
    if field not in _NUMBERS_PER_VALUE or (field, layout) == ("pattern", "array"):
        raise ValueError(f"the {layout} layout has no values of type '{field}'")
    size_line, _, entries = _COMMENT.sub("", text).lstrip().partition("\n")
    words, axes, listed = size_line.split(), 1 + (kind == "matrix"), layout == "coordinate"
    if len(words) != axes + listed or not all(re.fullmatch(r"[0-9]{1,30}", w) for w in words):
        raise ValueError(f"'{size_line[:60]}' is not the size line of the {layout} layout")
    rows, columns = int(words[0]), int(words[1]) if axes == 2 else 1
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is marked {symmetry}, but is not square")
    side = rows - (symmetry == "skew-symmetric")
    stored = rows * columns if symmetry == "general" else side * (side + 1) // 2
    count = int(words[-1]) if listed else stored
    return _Header((rows, columns), count, axes * listed, field, symmetry), entries


def _table(entries: str) -> np.ndarray:
    if not entries or entries.isspace():
        return np.empty((0, 0))
    if "," in entries:
        raise ValueError("its entries hold commas; use decimal points, and spaces between numbers")
    try:
        return np.loadtxt(io.StringIO(entries.translate(_PLAIN_NUMBERS)), ndmin=2)
    except ValueError as error:
        cause = str(error).split("; use `usecols`")[0].rstrip(".")
        raise ValueError(f"among its entries, {cause}") from error


def _check_count(found: int, announced: int) -> None:
    if found != announced:
        raise ValueError(f"it holds {found} entries where its header announces {announced}")


def _values(table: np.ndarray, header: _Header) -> np.ndarray:
    if header.field == "pattern":
        return np.ones(len(table), bool)
    return table[:, -2] + 1j * table[:, -1] if header.field == "complex" else table[:, -1]


def _mirrored(values: np.ndarray, symmetry: str) -> np.ndarray:
    if symmetry == "skew-symmetric":
        return -values
    return values.conj() if symmetry == "hermitian" and np.iscomplexobj(values) else values


def _from_coordinates(table: np.ndarray, header: _Header) -> sparse.csr_array:
    shape, symmetry = header.shape, header.symmetry
    _check_count(len(table), header.count)
    if not header.count:
        return sparse.csr_array(shape)
    if table.shape[1] != (width := header.indices + _NUMBERS_PER_VALUE[header.field]):
        raise ValueError(
            f"its lines hold {table.shape[1]} numbers, where the indices and a value of type "
            f"'{header.field}' make {width}"
        )
    places = np.ones((len(table), 2))
    places[:, : header.indices] = table[:, : header.indices]
    if not np.all((places >= 1) & (places <= shape) & (places == np.round(places))):
        raise ValueError(
            f"an index lies outside its {shape[0]} x {shape[1]} entries, which count from 1"
        )
    (rows, columns), values = places.T.astype(np.int64) - 1, _values(table, header)
    matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
    if symmetry == "general":
        return matrix
    if np.any(rows > columns) and np.any(rows < columns):
        raise ValueError(f"it is marked {symmetry}, but lists both triangles; mark it general")
    off = rows != columns
    if symmetry == "skew-symmetric" and values[~off].any():
        raise ValueError("it is marked skew-symmetric, but its diagonal is not zero")
    mirror = _mirrored(values[off], symmetry), (columns[off], rows[off])
    return matrix + sparse.csr_array(mirror, shape=shape)


def _from_columns(table: np.ndarray, header: _Header) -> np.ndarray:
    shape, width = header.shape, _NUMBERS_PER_VALUE[header.field]
    _check_count(table.size, width * header.count)
    values = _values(table.reshape(-1, width), header)
    if header.symmetry == "general":
        matrix = values.reshape(shape, order="F")
        if table.shape == shape and not np.array_equal(table, matrix, equal_nan=True):
            raise ValueError(
                "its lines look like rows, but the array layout goes column by column; put one "
                "value on each line"
            )
        return matrix
    columns, rows = np.triu_indices(shape[0], k=int(header.symmetry == "skew-symmetric"))
    matrix = np.zeros(shape, values.dtype)
    matrix[rows, columns], matrix[columns, rows] = values, _mirrored(values, header.symmetry)
    return matrix
