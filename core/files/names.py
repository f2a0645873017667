"""Find the variable that plays each role, among the names that people give them."""

from collections.abc import Iterator, Mapping
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from stillwake.core.errors import InputError
from stillwake.core.files.arrays import NUMERIC_KINDS, Array, same_values

_LISTED_NAMES = 12


class Variables:
    """Named arrays, looked up by letter whatever their case, trailing underscore or struct."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self.arrays = dict(_flattened(arrays, ""))
        self.struct = ""
        self.used: set[str] = set()

    def enter_struct_with(self, letters: str) -> None:
        """Look from now on in the one struct, or the top level, that holds `letters`."""
        first = letters[0]
        structs = sorted({_struct(name) for name in self.arrays if _letter(name) == first})
        for narrower in (
            lambda struct: any(self._size(name) > 1 for name in self._names(first, struct)),
            lambda struct: all(self._names(letter, struct) for letter in letters),
        ):
            structs = list(filter(narrower, structs)) or structs
        if len(structs) > 1:
            places = " and ".join(struct or "the top level" for struct in structs)
            raise InputError(
                f"The input is ambiguous: {places} each hold a matrix {first}. Keep only one."
            )
        self.struct = structs[0] if structs else ""

    def find(self, letters: str, may_be_scalar: bool = False) -> tuple[str, Array] | None:
        """The name and real, finite, float64 value of the variable called one of `letters`."""
        names = self._names(letters, self.struct) or self._names(letters, "")
        # A saved workspace has counters such as m and j beside the matrices M and J.
        matrices = [name for name in names if self._size(name) > 1]
        capitals = [name for name in names if name.rstrip("_")[-1].isupper()]
        names = matrices or (names if may_be_scalar else capitals)
        if not names:
            return None
        self.used.update(names)
        first, *others = (real_array(name, self.arrays[name]) for name in names)
        for name, other in zip(names[1:], others, strict=True):
            if not same_values(first, other):
                raise InputError(
                    f"The input is ambiguous: {names[0]} and {name} differ, and either could be "
                    f"{letters[0]}. Remove or rename one."
                )
        return names[0], first

    def require(self, letter: str, meaning: str) -> tuple[str, Array]:
        """Like `find`, for a variable that must be there."""
        found = self.find(letter, may_be_scalar=True)
        if found is None:
            raise InputError(
                f"There is no {meaning} {letter}; found {listing(list(self.arrays)) or 'nothing'}. "
                f"Save it as a numeric matrix named {letter}, in the same file or folder."
            )
        return found

    def unused_matrices(self) -> list[str]:
        return [name for name in self.arrays if name not in self.used and self._size(name) > 1]

    def _names(self, letters: str, struct: str) -> list[str]:
        """MATLAB's [] means that a matrix is not given, so empty ones are passed over."""
        return [
            name
            for name in self.arrays
            if _struct(name) == struct and _letter(name) in set(letters) and self._size(name)
        ]

    def _size(self, name: str) -> int:
        value = self.arrays[name]
        try:
            return 0 if value is None else prod(np.shape(value))
        except ValueError:  # ragged lists
            return len(value)


def listing(names: list[str]) -> str:
    more = ", ..." if len(names) > _LISTED_NAMES else ""
    return ", ".join(names[:_LISTED_NAMES]) + more


def real_array(name: str, value: Any) -> Array:
    """A two-dimensional float64 copy, canonical CSR if sparse. A vector becomes one row."""
    not_a_matrix = InputError(f"{name} is not a matrix of numbers. Save it as a 2D numeric array.")
    try:
        array = value if sparse.issparse(value) else np.asarray(value)
    except ValueError as error:
        raise not_a_matrix from error
    if array.dtype.kind not in NUMERIC_KINDS or array.ndim > 2:
        raise not_a_matrix
    if array.ndim < 2:
        array = array.reshape((1, -1))
    if array.dtype.kind == "c":
        if abs(array.imag).sum() != 0:
            raise InputError(f"{name} has complex values. Give the real form of the system.")
        array = array.real
    array = array.astype(np.float64)
    if sparse.issparse(array):
        array = canonical(array)
    if not np.all(np.isfinite(array.data if sparse.issparse(array) else array)):
        entries = sparse.coo_array(array)
        first = np.argmin(np.isfinite(entries.data))
        raise InputError(
            f"{name} holds NaN or infinite values, the first in row {entries.row[first] + 1}, "
            f"column {entries.col[first] + 1} (counting from 1). Check how it was assembled."
        )
    return array


def canonical(matrix: Array) -> sparse.csr_array:
    """CSR with sorted indices, and no duplicates or stored zeros."""
    result = sparse.csr_array(matrix)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def _flattened(arrays: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in arrays.items():
        # A DOK matrix is a dict too.
        if isinstance(value, Mapping) and not sparse.issparse(value):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _struct(name: str) -> str:
    return name.rpartition(".")[0]


def _letter(name: str) -> str:
    return name.rpartition(".")[2].removesuffix("_").upper()
