"""Recognise and check a user's system M v' = A v + G p + B u, Gᵀ v = 0, y = C v + D u."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from stillwake.core.errors import InputError
from stillwake.core.files.arrays import Array, check_format_version, read_arrays
from stillwake.core.files.checks import (
    independent_columns,
    is_positive_definite,
    unit_columns,
    with_unit_diagonal,
)
from stillwake.core.files.names import Variables, canonical, listing, real_array

# Equal values may differ by this much once rounded to single precision or six digits.
_SAVED_PRECISION = 2e-5
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Matrices:
    """A checked system: M is symmetric positive definite, and G has full column rank.

    G may have no columns. `notes` says what was interpreted or changed on the way.
    """

    M: sparse.csr_array
    A: sparse.csr_array
    G: sparse.csr_array
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    notes: tuple[str, ...] = ()


def read_matrices(path: Path) -> Matrices:
    """Read a system from a .mat or .npz file, or from a folder with one file per matrix."""
    arrays = read_arrays(path)
    with _naming(path):
        return recognise(arrays)


def recognise(arrays: Mapping[str, Any]) -> Matrices:
    """Make a checked system of named arrays, which are left unchanged. A dict is a struct."""
    check_format_version(arrays, "The system")
    variables = Variables(arrays)
    variables.enter_struct_with("ABC")
    notes = [f"The system was read from {variables.struct}."] if variables.struct else []

    name, A = variables.require("A", "system matrix")
    if A.shape[0] != A.shape[1]:
        raise InputError(f"{name} is {_shape(A)}. Give the square system matrix as A.")
    A = canonical(A)
    mass_name, M = _mass(variables, A, notes)

    is_velocity = abs(M).sum(axis=0) + abs(M).sum(axis=1) > 0
    constraints = _given_constraints(variables, is_velocity, notes)
    if not is_velocity.all():
        M, A, G = _split_pencil(mass_name, M, A, is_velocity, notes)
        constraints.insert(0, ("the pressure columns of A", G))
    M = _checked_mass(mass_name, M, notes)
    G = _full_rank(_agreed_constraint(constraints, M.shape[0], notes), M, notes)

    B = _port(*variables.require("B", "input matrix"), "rows", is_velocity, notes)
    C = _port(*variables.require("C", "output matrix"), "columns", is_velocity, notes)
    D = _feedthrough(variables, (C.shape[0], B.shape[1]), notes)

    if variables.struct and (outside := sorted(n for n in variables.used if "." not in n)):
        notes.append(f"Taken from outside {variables.struct}: {listing(outside)}.")
    if unused := variables.unused_matrices():
        notes.append(f"These arrays were not used: {listing(unused)}.")
    return Matrices(M, A, G, B, C, D, tuple(notes))


def read_gain(path: Path, inputs: int, unknowns: int) -> np.ndarray:
    """Read K, inputs x unknowns, of u = -K v: the variable K, or else the only matrix."""
    variables = Variables(read_arrays(path))
    with _naming(path):
        variables.enter_struct_with("K")
        found = variables.find("K")
        if found is None and len(names := variables.unused_matrices()) == 1:
            found = names[0], real_array(names[0], variables.arrays[names[0]])
        name, given = found or variables.require("K", "gain")
        for K in (given, given.T):
            if K.shape[0] == inputs and K.shape[1] >= unknowns:
                K = _dense(K)
                if K[:, unknowns:].any():
                    raise InputError(
                        f"{name} is {_shape(given)}, and is not zero beyond the {unknowns} "
                        "velocities of the system. Give the gain of this system, with any "
                        "pressure entries zero and last."
                    )
                return np.ascontiguousarray(K[:, :unknowns])
        raise InputError(
            f"{name} is {_shape(given)}, but the system needs {inputs} x {unknowns} "
            "(inputs x velocities). Give the gain that was computed for this system."
        )


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _shape(matrix: Array) -> str:
    return " x ".join(map(str, matrix.shape))


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _mass(
    variables: Variables, A: sparse.csr_array, notes: list[str]
) -> tuple[str, sparse.csr_array]:
    found = variables.find("ME", may_be_scalar=A.shape[0] == 1)
    if found is None:
        notes.append("There is no M or E, so the mass matrix is the identity.")
        return "M", sparse.eye_array(A.shape[0], format="csr")
    name, M = found[0], canonical(found[1])
    if M.shape != A.shape:
        raise InputError(
            f"{name} is {_shape(M)}, but A is {_shape(A)}. Give both for the velocities alone, "
            "or both for the whole pencil."
        )
    if M.nnz == 0:
        raise InputError(f"{name} is zero, so not positive definite. Give the mass matrix.")
    if name.rstrip("_")[-1] in "Ee":
        notes.append(f"{name} was taken as the mass matrix M.")
    return name, M


def _checked_mass(name: str, M: sparse.csr_array, notes: list[str]) -> sparse.csr_array:
    indefinite = (
        f"The mass matrix {name} is not positive definite: {{}}. Check its sign, and remove "
        "Dirichlet unknowns from all matrices."
    )
    diagonal = M.diagonal()
    if not np.all(diagonal > 0):
        place = np.argmin(diagonal)
        cause = f"its diagonal is {diagonal[place]:g} at velocity {place + 1} (counting from 1)"
        raise InputError(indefinite.format(cause))
    scaled = with_unit_diagonal(M)
    asymmetry = abs(scaled - scaled.T).max()
    if asymmetry > _SAVED_PRECISION:
        raise InputError(
            f"The mass matrix {name} is not symmetric (by {asymmetry:.1e} of its diagonal), and "
            "must be symmetric positive definite. Save both triangles, and remove Dirichlet "
            "unknowns instead of overwriting their rows."
        )
    if asymmetry > 0:
        M = canonical((M + M.T) / 2)
    if asymmetry > _ROUNDING:
        notes.append(f"{name} was symmetric only to {asymmetry:.0e}; its symmetric part is used.")
    if not is_positive_definite(M):
        raise InputError(indefinite.format("it has a zero or negative eigenvalue"))
    return M


def _split_pencil(
    mass_name: str,
    E: sparse.csr_array,
    A: sparse.csr_array,
    is_velocity: np.ndarray,
    notes: list[str],
) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
    """Take M, A and G out of E = [M 0; 0 0] and [A G; Gᵀ 0], in any order of the unknowns."""
    velocities, pressures = np.flatnonzero(is_velocity), np.flatnonzero(~is_velocity)
    momentum, continuity = A[velocities], A[pressures]
    reading = (
        f"{mass_name} is not positive definite, so its {pressures.size} zero rows were read as "
        "the pressures of a saddle-point pencil"
    )
    if continuity[:, pressures].nnz:
        raise InputError(
            f"{reading}, but the pressure block of A is not zero. Stabilised and penalised "
            "pressures are not supported; remove pinned pressures and Dirichlet unknowns."
        )
    G = canonical(momentum[:, pressures])
    if G.nnz == 0 or not _same_columns_up_to_scale(G, continuity[:, velocities].T):
        raise InputError(
            f"{reading}, but the constraint rows of A are not multiples of its pressure columns. "
            "Give A as [A G; G' 0], with Dirichlet unknowns removed."
        )
    notes.append(
        f"The saddle-point pencil was split into {velocities.size} velocities and "
        f"{pressures.size} pressures."
    )
    if pressures[0] < velocities[-1]:
        notes.append(
            "The pressures are not last. Results are numbered by the velocities alone, which "
            "keep their relative order."
        )
    return canonical(E[velocities][:, velocities]), canonical(momentum[:, velocities]), G


def _same_columns_up_to_scale(first: sparse.sparray, second: sparse.sparray) -> bool:
    if first.shape != second.shape:
        return False
    first, second = unit_columns(first), unit_columns(second)
    signs = np.where(first.multiply(second).sum(axis=0) < 0, -1.0, 1.0)
    return bool(abs(first - second @ sparse.diags_array(signs)).max() <= _SAVED_PRECISION)


def _given_constraints(
    variables: Variables, is_velocity: np.ndarray, notes: list[str]
) -> list[tuple[str, sparse.csr_array]]:
    """G and Jᵀ, as far as they are given, each with one row per velocity."""
    size = np.count_nonzero(is_velocity)
    constraints: list[tuple[str, sparse.csr_array]] = []
    for letter in "GJ":
        found = variables.find(letter)
        if found is None:
            continue
        name, given = found
        if size not in given.shape:
            if letter == "J" and constraints and min(given.shape) == 1:
                variables.used.discard(name)  # a cost, not a divergence
                continue
            raise InputError(
                f"{name} is {_shape(given)}, but the system has {size} velocities. Give G as "
                "velocities x pressures, or J as pressures x velocities."
            )
        transposed = given.shape[0] != size or (letter == "J" and given.shape[1] == size)
        if transposed or letter == "J":
            notes.append(f"{'The transpose of ' if transposed else ''}{name} was taken as G.")
        constraints.append((name, canonical(given.T if transposed else given)))
    return constraints


def _agreed_constraint(
    constraints: list[tuple[str, sparse.csr_array]], size: int, notes: list[str]
) -> sparse.csr_array:
    if not constraints:
        notes.append("There is no G or J, so the system has no constraint.")
        return sparse.csr_array((size, 0))
    (name, G), *others = constraints
    for other_name, other in others:
        if not _same_columns_up_to_scale(G, other):
            raise InputError(
                f"The input is ambiguous: {name} and {other_name} give different constraints. "
                "Remove or rename one."
            )
    return G


def _full_rank(G: sparse.csr_array, M: sparse.csr_array, notes: list[str]) -> sparse.csr_array:
    size, pressures = G.shape
    kept = independent_columns(G, M.diagonal())
    if kept.size >= size:
        raise InputError(
            f"G has rank {size}, so no velocity but zero meets the constraint. Check that G is "
            "the pressure gradient, and that the elements are inf-sup stable."
        )
    if kept.size == pressures:
        return G
    dropped = [str(column + 1) for column in np.setdiff1d(np.arange(pressures), kept)]
    notes.append(
        f"G has rank {kept.size} with {pressures} columns, as in an enclosed flow. Dependent "
        f"columns were dropped, which leaves the velocities unchanged: {listing(dropped)} "
        "(counting from 1)."
    )
    return canonical(G[:, kept])


def _port(
    name: str, given: Array, side: str, is_velocity: np.ndarray, notes: list[str]
) -> np.ndarray:
    """B, whose `side` "rows" run over the unknowns, or C, whose "columns" do."""
    sizes = sorted({int(np.count_nonzero(is_velocity)), is_velocity.size})
    port = given if side == "rows" else given.T
    if port.shape[0] not in sizes:
        port = port.T
        if port.shape[0] not in sizes:
            raise InputError(
                f"{name} is {_shape(given)}, but needs {' or '.join(map(str, sizes))} {side} to "
                "match A. Save all matrices from the same mesh, with the same unknowns removed."
            )
        if port.shape[1] > 1:
            notes.append(f"{name} was {_shape(given)} and has been transposed.")
    port = _dense(port)
    role = "input" if side == "rows" else "output"
    if port.shape[0] != sizes[0]:
        # Each input and output has its own units.
        if np.any(abs(port[~is_velocity]) > _ROUNDING * abs(port).max(axis=0)):
            raise InputError(
                f"{name} is not zero in its pressure {side}, and an {role} on the pressure is "
                f"not supported. Eliminate the pressure from that {role}, or remove it."
            )
        port = port[is_velocity]
    if not port.any():
        raise InputError(f"{name} is all zero, so the system has no {role}. Check its assembly.")
    return np.ascontiguousarray(port if side == "rows" else port.T)


def _feedthrough(variables: Variables, shape: tuple[int, int], notes: list[str]) -> np.ndarray:
    found = variables.find("D", may_be_scalar=shape == (1, 1))
    if found is None:
        return np.zeros(shape)
    name, D = found[0], _dense(found[1])
    if D.shape == shape:
        return np.ascontiguousarray(D)
    if D.size == 1 and not D.any():  # as in MATLAB's ss(A, B, C, 0)
        return np.zeros(shape)
    if D.T.shape != shape:
        raise InputError(
            f"{name} is {_shape(D)}, but C and B make it {shape[0]} x {shape[1]} "
            "(outputs x inputs). Correct it, or leave it out if it is zero."
        )
    if min(shape) > 1:
        notes.append(f"{name} was {_shape(D)} and has been transposed.")
    return np.ascontiguousarray(D.T)
