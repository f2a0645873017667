"""What a decoder finds under a name, and how much of it this machine can hold."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import psutil
from scipy import sparse

from stillwake.core.runtime.errors import InputError

NUMERIC_KINDS = "biufc"

# One rank checks the whole system: a few copies of each entry, and factors with some in each row.
_BYTES_PER_ROW, _BYTES_PER_ENTRY = 1000, 32


@dataclass(frozen=True)
class Unreadable:
    """A variable or file that gave no array. It is an error only if it turns out to be needed."""

    reason: str


type Array = np.ndarray | sparse.sparray
type Value = Array | Unreadable
type NamedValues = Iterator[tuple[str, Value]]


def require_room(what: str, shape: tuple[int, ...], entries: int) -> None:
    """Refuse by its announced size, before anything is allocated, what cannot fit the memory."""
    needed = _BYTES_PER_ROW * max(shape, default=0) + _BYTES_PER_ENTRY * entries
    if needed > (memory := psutil.virtual_memory().total):
        size = f"is {' x '.join(map(str, shape))} with" if shape else "has"
        raise InputError(
            f"{what} {size} {entries} entries, which would take about {needed / 1e9:.3g} GB of "
            f"this machine's {memory / 1e9:.3g} GB. If that size is wrong, the file is damaged: "
            "save it again. If not, store it sparse, or use a machine with more memory."
        )


def with_checked_indices(matrix: sparse.sparray) -> sparse.sparray:
    """SciPy trusts stored indices, and a damaged one would crash the process later."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def same_values(first: Array, second: Array) -> bool:
    """Whether two arrays are equal, however each is stored."""
    if first.shape != second.shape:
        return False
    if sparse.issparse(first) or sparse.issparse(second):
        return (sparse.csr_array(first) != sparse.csr_array(second)).nnz == 0
    return np.array_equal(first, second, equal_nan=True)
