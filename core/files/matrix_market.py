"""Matrix Market text, read strictly.

`scipy.io.mmread` stops at the first character of a number that it does not know, so it takes
1,5 and 1.0D+02 for 1. Here a number is read whole or refused.
"""

import gzip
import io
import re
from pathlib import Path

import numpy as np
from scipy import sparse

from stillwake.core.files.text import decode

_BANNER = re.compile(
    r"\s*%+\s*MatrixMarket\s+matrix\s+(coordinate|array)\s+(\w+)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)\b",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"[%#].*")
_FORTRAN_EXPONENT = str.maketrans("dD", "ee")


def read_matrix_market(path: Path) -> np.ndarray | sparse.csr_array:
    """Read a plain or gzipped file. A fault is a ValueError that names it."""
    text = _decode(path.read_bytes())
    banner = _BANNER.match(text)
    if banner is None:
        raise ValueError(
            "it does not begin with a line like '%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = (word.lower() for word in banner.groups())
    if field not in ("real", "double", "integer", "unsigned"):
        raise ValueError(f"its values are of type '{field}', and must be real")

    body = _COMMENT.sub("", text).lstrip()
    size_line, _, entries = body.partition("\n")
    sizes = size_line.split()
    if len(sizes) != (3 if layout == "coordinate" else 2) or not all(map(str.isdigit, sizes)):
        raise ValueError(f"'{size_line[:60]}' is not the size line of the {layout} layout")
    shape = int(sizes[0]), int(sizes[1])
    if symmetry != "general" and shape[0] != shape[1]:
        raise ValueError(f"it is marked {symmetry}, but is not square")

    table = _table(entries)
    if layout == "coordinate":
        return _from_coordinates(table, shape, int(sizes[2]), symmetry)
    return _from_columns(table.ravel(), shape, symmetry)


def _decode(content: bytes) -> str:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    return decode(content).rstrip("\x1a")


def _table(entries: str) -> np.ndarray:
    if not entries or entries.isspace():
        return np.empty((0, 3))
    if "," in entries:
        raise ValueError("its entries hold commas; use decimal points, and spaces between numbers")
    try:
        return np.loadtxt(io.StringIO(entries.translate(_FORTRAN_EXPONENT)), ndmin=2)
    except ValueError as error:
        cause = str(error).split("; use `usecols`")[0].rstrip(".")
        raise ValueError(f"among its entries, {cause}") from error


def _check_count(found: int, announced: int) -> None:
    if found != announced:
        raise ValueError(f"it holds {found} entries where its header announces {announced}")


def _from_coordinates(
    table: np.ndarray, shape: tuple[int, int], count: int, symmetry: str
) -> sparse.csr_array:
    _check_count(len(table), count)
    if table.shape[1] != 3:
        raise ValueError("each entry must be a row, a column and a value")
    places = table[:, :2]
    if not np.all((places >= 1) & (places <= shape) & (places == np.round(places))):
        raise ValueError(
            f"an index lies outside its {shape[0]} x {shape[1]} entries, which count from 1"
        )
    rows, columns = places.T.astype(np.int64) - 1
    matrix = sparse.csr_array((table[:, 2], (rows, columns)), shape=shape)
    if symmetry == "general":
        return matrix
    if np.any(rows > columns) and np.any(rows < columns):
        raise ValueError(f"it is marked {symmetry}, but lists both triangles; mark it general")
    mirror = (matrix - sparse.diags_array(matrix.diagonal())).T
    return sparse.csr_array(matrix - mirror if symmetry == "skew-symmetric" else matrix + mirror)


def _from_columns(values: np.ndarray, shape: tuple[int, int], symmetry: str) -> np.ndarray:
    if symmetry == "general":
        _check_count(values.size, shape[0] * shape[1])
        return values.reshape(shape, order="F")
    skew = symmetry == "skew-symmetric"
    side = shape[0] - skew
    _check_count(values.size, side * (side + 1) // 2)
    columns, rows = np.triu_indices(shape[0], k=int(skew))
    matrix = np.zeros(shape)
    matrix[rows, columns] = values
    matrix[columns, rows] = -values if skew else values
    return matrix
