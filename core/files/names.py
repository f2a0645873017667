"""Find the variable that plays each role, among the names that people give them."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from stillwake.core.files.arrays import stem
from stillwake.core.files.formats.values import (
    NUMERIC_KINDS,
    Array,
    Unreadable,
    require_room,
    same_values,
)
from stillwake.core.runtime.errors import InputError

type Names = Mapping[str, str | None]
"""The user's choice of a variable for some roles. "-K" negates K, and None leaves a role empty."""

_LISTED_NAMES = 12


class Variables:
    """Named arrays, looked up by letter whatever their case, trailing underscore or struct."""

    def __init__(self, arrays: Mapping[str, Any], names: Names | None = None) -> None:
        self.arrays = dict(flattened(arrays))
        self.struct = ""
        self.used: set[str] = {"stillwake_format"}
        given = (names or {}).items()
        self.chosen = {role: name and self._resolved(role, name) for role, name in given}

    def enter_struct_with(self, letters: str) -> None:
        """Look from now on in the one struct, or the top level, that holds `letters`."""
        first = letters[0]
        if chosen := self.chosen.get(first):
            self.struct = _struct(chosen[0])
            return
        structs = sorted({_struct(name) for name in self.arrays if letter(name) == first})
        for narrower in (
            lambda struct: any(self.size(name) > 1 for name in self._names(first, struct)),
            lambda struct: all(self._names(other, struct) for other in letters),
        ):
            structs = list(filter(narrower, structs)) or structs
        if len(structs) > 1:
            places = " and ".join(struct or "the top level" for struct in structs)
            raise InputError(
                f"The input is ambiguous: {places} each hold a matrix {first}. Keep only one, or "
                f"choose with {naming(first, f'{structs[-1]}.{first}')}."
            )
        self.struct = structs[0] if structs else ""

    def find(self, letters: str, may_be_scalar: bool = False) -> tuple[str, Array] | None:
        """The name and real, finite, float64 value of the variable called one of `letters`."""
        for role in self.chosen.keys() & set(letters):
            return self.choice(role)
        if not (names := self.candidates(letters, may_be_scalar)):
            return None
        first, *others = map(self.take, names)
        for name, other in zip(names[1:], others, strict=True):
            if not same_values(first, other):
                raise InputError(
                    f"The input is ambiguous: {names[0]} and {name} differ, and either could be "
                    f"{letters[0]}. Remove or rename one."
                )
        return names[0], first

    def candidates(self, letters: str, may_be_scalar: bool = False) -> list[str]:
        """The variables that are called one of `letters`, and have no other role."""
        # A saved workspace has counters such as m and j beside the matrices M and J.
        for struct in (self.struct, ""):
            names = self._names(letters, struct)
            matrices = [name for name in names if self.size(name) > 1]
            capitals = [n for n in names if is_capital(n) or isinstance(self.arrays[n], Unreadable)]
            if names := matrices or capitals or (names if may_be_scalar else []):
                return names
        return []

    def choice(self, role: str) -> tuple[str, Array] | None:
        """The variable that the user named for a role."""
        chosen = self.chosen.get(role)
        return (chosen[0], chosen[1] * self.take(chosen[0])) if chosen else None

    def require(self, role: str, meaning: str) -> tuple[str, Array]:
        """Like `find`, for a variable that must be there."""
        found = self.find(role, may_be_scalar=True)
        if found is None:
            raise InputError(
                f"There is no {meaning} {role}; found {listing(list(self.arrays)) or 'nothing'}. "
                f"Save it as a numeric matrix named {role}, in the same file or folder, or say "
                f"which it is with {naming(role, 'NAME')}."
            )
        return found

    def take(self, name: str) -> Array:
        self.used.add(name)
        return real_array(name, self.arrays[name])

    def unused(self) -> list[str]:
        """The variables that hold something, and have no role so far."""
        return [name for name in self.arrays if self._is_free(name) and name not in self.used]

    def beside(self, pattern: str) -> list[str]:
        """The unused variables of this struct and the top level, whose `plain` name matches."""
        near = (name for name in self.unused() if _struct(name) in (self.struct, ""))
        return [name for name in near if re.fullmatch(pattern, plain(name))]

    def shape(self, name: str) -> tuple[int, ...]:
        value = self.arrays[name]
        try:
            return (0,) if value is None else np.shape(value)
        except ValueError:  # ragged lists
            return (len(value),)

    def size(self, name: str) -> int:
        return prod(self.shape(name))

    def _is_free(self, name: str) -> bool:
        """MATLAB's [] means that a matrix is not given, so empty ones are passed over."""
        taken = any(chosen and chosen[0] == name for chosen in self.chosen.values())
        return self.size(name) > 0 and not taken

    def _names(self, letters: str, struct: str) -> list[str]:
        return [
            name
            for name in self.arrays
            if _struct(name) == struct and letter(name) in set(letters) and self._is_free(name)
        ]

    def _resolved(self, role: str, given: str) -> tuple[str, float]:
        """The variable and its sign. A struct or a file's prefix and extension may be left out."""
        wanted = given.removeprefix("-")
        ending = _dotted(stem(wanted))
        for fits in (
            lambda name: name == wanted,
            lambda name: _dotted(name) == ending,
            lambda name: _dotted(name).lower() == ending.lower(),
            lambda name: _dotted(name).lower().endswith(ending.lower()),
            # A folder's common prefix is no part of its names.
            lambda name: stem(wanted) != wanted and ending.endswith(_dotted(name)),
        ):
            if len(names := list(filter(fits, self.arrays))) > 1:
                raise InputError(
                    f"{role}={given} could mean {' or '.join(names)}. Name it in full."
                )
            if names and not self.size(names[0]):
                raise InputError(f"{names[0]} is empty, and cannot be {role}. Name another.")
            if names:
                return names[0], 1.0 if wanted == given else -1.0
        raise InputError(
            f"There is no variable {wanted} to take as {role}; found {listing(list(self.arrays))}."
        )


def checked_names(names: Mapping[str, str | None], roles: list[str]) -> dict[str, str | None]:
    """With each role in its own spelling, and None for "none"."""
    spelled = {role.lower(): role for role in roles}
    checked: dict[str, str | None] = {}
    for given, name in names.items():
        role = spelled.get(str(given).strip().lower())
        if role is None:
            raise InputError(
                f"There is no role '{given}' here. A name is given as ROLE=NAME, such as M=Mass, "
                f"and the roles are {', '.join(roles)}."
            )
        if role in checked or not (name is None or (isinstance(name, str) and name.strip())):
            raise InputError(f"The role {role} takes the name of one variable, or none.")
        checked[role] = None if name is None or name.lower() == "none" else name.strip()
    return checked


def naming(role: str, name: str) -> str:
    """How a user gives a variable a role."""
    return f'--name {role}={name} (in Python, names={{"{role}": "{name}"}})'


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Start each refusal with the file's name."""
    try:
        yield
    except InputError as error:
        named = str(error).startswith((f"{path}/", f"{path} "))
        raise (error if named else InputError(f"{path}: {error}")) from None


def listing(names: list[str]) -> str:
    more = ", ..." if len(names) > _LISTED_NAMES else ""
    return ", ".join(names[:_LISTED_NAMES]) + more


def numbered(marks: np.ndarray) -> str:
    """The places that are marked, as a user counts them."""
    places = np.flatnonzero(marks) + 1
    count = f"{len(places)} in all, " if len(places) > _LISTED_NAMES else ""
    return f"{listing(list(map(str, places[: _LISTED_NAMES + 1])))} ({count}counting from 1)"


def shape_text(matrix: Array) -> str:
    return " x ".join(map(str, matrix.shape))


def real_array(name: str, value: Any) -> Array:
    """A two-dimensional float64 copy, canonical CSR if sparse. A vector becomes one row."""
    if isinstance(value, Unreadable):
        raise InputError(value.reason)
    not_a_matrix = InputError(f"{name} is not a matrix of numbers. Save it as a 2D numeric array.")
    try:
        array = value if sparse.issparse(value) else np.asarray(value)
    except ValueError as error:
        raise not_a_matrix from error
    if array.dtype.kind not in NUMERIC_KINDS or array.ndim > 2:
        raise not_a_matrix
    require_room(name, array.shape, array.size)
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


def dense(name: str, matrix: Any) -> np.ndarray:
    if not sparse.issparse(matrix):
        return matrix
    require_room(f"As a dense matrix, {name}", matrix.shape, prod(matrix.shape))
    return matrix.toarray()


def canonical(matrix: Array) -> sparse.csr_array:
    """CSR with sorted indices, and no duplicates or stored zeros."""
    result = sparse.csr_array(matrix)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def flattened(arrays: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in arrays.items():
        # A DOK matrix is a dict too.
        if isinstance(value, Mapping) and not sparse.issparse(value):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _struct(name: str) -> str:
    return name.rpartition(".")[0]


def _dotted(name: str) -> str:
    return "." + re.sub(r"[._ -]+", ".", name.rstrip("_"))


def plain(name: str) -> str:
    """In lower case, without its struct and its separators."""
    return re.sub(r"[_ -]", "", name.rpartition(".")[2].lower())


def is_capital(name: str) -> bool:
    return name.rstrip("_")[-1:].isupper()


def letter(name: str) -> str:
    return name.rpartition(".")[2].removesuffix("_").upper()
