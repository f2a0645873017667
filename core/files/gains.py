"""What goes with a system: its gain, the weights of its cost, and its regions."""

import re
from pathlib import Path

import numpy as np

from stillwake.core.files.arrays import read_arrays
from stillwake.core.files.formats.values import Array
from stillwake.core.files.leftovers import likely_weights, sample_time, unused_notes
from stillwake.core.files.names import (
    Names,
    Variables,
    about,
    canonical,
    dense,
    is_capital,
    letter,
    listing,
    shape_text,
)
from stillwake.core.runtime.errors import InputError


def read_gain(
    path: Path, inputs: int, is_velocity: np.ndarray, names: Names | None = None
) -> tuple[np.ndarray, list[str]]:
    """K, inputs x velocities, of u = −K v: the variable K, or else the only matrix. And notes."""
    arrays = read_arrays(path)
    with about(path):
        variables, notes = Variables(arrays, names), []
        variables.enter_struct_with("K")
        if period := sample_time(variables, time_steps=False):
            raise InputError(
                f"{period} is not zero, so the gain is for a discrete-time system. Give one that "
                f"was designed in continuous time, or remove {period}."
            )
        found = variables.find("K")
        matrices = [name for name in variables.unused() if variables.size(name) > 1]
        if found is None and len(matrices) == 1 and not names:
            found = matrices[0], variables.take(matrices[0])
            notes.append(f"{matrices[0]} was taken as the K of u = −K v.")
        K = _on_the_velocities(*(found or variables.require("K", "gain")), inputs, is_velocity)
    return K, [f"{path}: {note}" for note in notes + unused_notes(variables)]


def read_weights(
    path: Path, ports: tuple[int, int], is_velocity: np.ndarray, names: Names | None = None
) -> tuple[dict[str, Array], list[str]]:
    """Q, R and N as far as the file has them, for (outputs, inputs). And notes."""
    arrays, (outputs, inputs) = read_arrays(path), ports
    rows = outputs, int(is_velocity.sum()), len(is_velocity)
    with about(path):
        variables = Variables(arrays, names)
        variables.enter_struct_with("Q")
        if not variables.struct:
            variables.enter_struct_with("R")
        found = {role: _square_weight(variables, role) for role in "QR"}
        found["N"] = _cross_weight(variables, inputs, rows)
        given = {role: pair for role, pair in found.items() if pair}
        others = likely_weights(variables, inputs, rows)
        wanted = "QR" + "N" * any("cross" in name.lower() for name in others)
        missing = [role for role in wanted if role not in given and role not in variables.chosen]
        if missing and (others or not given):
            raise InputError(
                f"There is no weight {missing[0]}; found {listing(others or list(arrays))}. Say "
                f"which it is with --name {missing[0]}=NAME, or pass --name {missing[0]}=none."
            )
        weights = {role: matrix for role, (_, matrix) in given.items()}
        if rows[1] < rows[2] != outputs:
            weights |= {r: _without_pressures(*given[r], is_velocity) for r in given if r != "R"}
    taken = ", ".join(_brief(role, *pair) for role, pair in given.items())
    notes = [f"Weights from {path}: {taken or 'none'}. --name ROLE=none leaves one out."]
    if left := sorted({*others, *variables.beside("[ns]")}):
        notes.append(f"These were not taken as weights: {listing(left)}.")
    return weights, notes


def marked_unknowns(
    option: str, text: str | None, is_velocity: np.ndarray, ids: np.ndarray
) -> np.ndarray | None:
    """Which of the velocities `ids` lie in ranges such as 1:200,301, of the file's unknowns."""
    if text is None:
        return None
    marked = np.zeros(len(is_velocity), bool)
    for part in text.split(","):
        found = re.fullmatch(r"\s*([0-9]{1,18})(?::([0-9]{1,18}))?\s*", part)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
        if not 1 <= first <= last <= len(marked):
            raise InputError(
                f"For matrices, {option} takes unknowns from 1 to {len(marked)}, in ranges such as "
                f"1:20,31:40, not '{text}'."
            )
        marked[first - 1 : last] = True
    return marked[is_velocity][ids]


def _square_weight(variables: Variables, role: str) -> tuple[str, Array] | None:
    """Here a number R counts for more than an array r."""
    capitals = list(filter(is_capital, variables.beside(role.lower())))
    if len(capitals) == 1 and role not in variables.chosen:
        return capitals[0], variables.take(capitals[0])
    return variables.find(role, may_be_scalar=True)


def _brief(role: str, name: str, matrix: Array) -> str:
    value = f"= {matrix.sum():g}" if matrix.shape == (1, 1) else f"of {shape_text(matrix)}"
    return f"{role} {value}" + f" (from {name})" * (name != role)


def _cross_weight(
    variables: Variables, inputs: int, rows: tuple[int, ...]
) -> tuple[str, Array] | None:
    """N, or S as SciPy calls it. A count N and a square Riccati solution S are passed over."""
    if "N" in variables.chosen:
        return variables.choice("N")
    for name in sorted(variables.beside("[ns]"), key=letter):
        shape, size = variables.shape(name), variables.size(name)
        fits = any(size == count * inputs for count in rows)
        square = size == max(shape, default=1) ** 2
        if is_capital(name) and (fits or (letter(name) == "N" and not square)):
            return name, variables.take(name)
    return None


def _without_pressures(name: str, weight: Array, is_velocity: np.ndarray) -> Array:
    """A weight on all unknowns of a pencil, on its velocities."""
    kept = canonical(weight)
    for _ in range(2):
        if kept.shape[0] == len(is_velocity):
            if kept[~is_velocity].nnz:
                raise InputError(
                    f"{name} weighs the pressure, which is not supported. Make it zero there."
                )
            kept = kept[is_velocity]
        kept = canonical(kept.T)
    return kept


def _on_the_velocities(name: str, given: Array, inputs: int, is_velocity: np.ndarray) -> np.ndarray:
    velocities = int(is_velocity.sum())
    for K in (given, given.T):
        if K.shape[0] == inputs and K.shape[1] >= velocities:
            K = dense(name, K)
            if K.shape[1] == len(is_velocity) and not K[:, ~is_velocity].any():
                return np.ascontiguousarray(K[:, is_velocity])
            if K[:, velocities:].any():
                raise InputError(
                    f"{name} is {shape_text(given)}, and is not zero beyond the {velocities} "
                    "velocities of the system. Give the gain of this system, with any pressure "
                    "entries zero, and last or where the system has them."
                )
            return np.ascontiguousarray(K[:, :velocities])
    raise InputError(
        f"{name} is {shape_text(given)}, but the system needs {inputs} x {velocities} "
        "(inputs x velocities). Give the gain that was computed for this system."
    )
