"""The file of a controller x' = A x + B y + W (u_applied − u), u = C x + D y."""

from pathlib import Path

import numpy as np

from stillwake.core.files.arrays import read_arrays
from stillwake.core.files.formats.values import Array
from stillwake.core.files.leftovers import (
    first_nonzero,
    likely_feedthrough,
    named_like,
    other_dynamics,
    sample_time,
)
from stillwake.core.files.names import (
    Variables,
    about,
    dense,
    is_capital,
    listing,
    plain,
    shape_text,
)
from stillwake.core.runtime.errors import InputError

# Its matrices are dense, and each run takes their exponential.
_LARGEST_ORDER = 5000
_DESCRIPTOR = r".*(mass|descriptor).*|e(k|c|mat|matrix|ctrl)"
_ANTI_WINDUP = r".*windup.*|[bklw]?aw|w(k|c|mat|matrix|ctrl)"
_DYNAMICS = r"a(k|c|d|mat|matrix|ctrl)"


def read_controller_matrices(path: Path, inputs: int, outputs: int) -> dict[str, np.ndarray]:
    """A, B, C, D and perhaps W and set_points, from `outputs` sensors to `inputs` actuators."""
    variables = Variables(read_arrays(path))
    with about(path):
        variables.enter_struct_with("ABC")
        given = _given(variables)
        order = given["A"].shape[0] if "A" in given else 0
        shapes = {
            "A": (order, order),
            "B": (order, outputs),
            "C": (inputs, order),
            "D": (inputs, outputs),
            "W": (order, inputs),
            "E": (order, order),
        }
        matrices = {role: np.zeros(shapes[role]) for role in "D" + "ABC" * (not order)}
        for role, matrix in given.items():
            if (fitted := _fitted(role, matrix, shapes[role])) is None:
                raise InputError(
                    f"{role} is {shape_text(matrix)}, but a controller of order {order} from "
                    f"{outputs} sensors to {inputs} actuators needs {shapes[role][0]} x "
                    f"{shapes[role][1]}. Is it for this case?"
                )
            matrices[role] = fitted
        for name in variables.beside("setpoints")[:1]:
            matrices["set_points"] = dense(name, variables.take(name))
        _refuse_leftovers(variables, {role: shapes[role] for role in "DWE" if role not in given})
        return _explicit(matrices)


def _given(variables: Variables) -> dict[str, Array]:
    if name := sample_time(variables, time_steps=True) or first_nonzero(
        variables, [n for n in variables.unused() if plain(n) in ("dt", "ts")]
    ):
        raise InputError(
            f"{name} is not zero, so this is a discrete-time controller. Save it in continuous "
            "time, and set control.sample_time."
        )
    found = {role: variables.find(role, may_be_scalar=True) for role in "ABC"}
    # Beside a capital A, a number named d or w is something else.
    small_letters = not found["A"] or not is_capital(found["A"][0])
    found |= {role: variables.find(role, may_be_scalar=small_letters) for role in "DW"}
    if found["A"]:
        # So are a count M, and the eigenvalues e.
        names = [name for name in variables.beside("[em]") if small_letters or is_capital(name)]
        if any(variables.size(name) > 1 or found["A"][1].shape == (1, 1) for name in names):
            found["E"] = variables.find("EM", may_be_scalar=True)
    given = {role: pair[1] for role, pair in found.items() if pair}
    static = given.keys() == {"D"} and not variables.beside(_DYNAMICS)
    if not static and (missing := [role for role in "ABC" if role not in given]):
        raise InputError(
            f"It lacks {', '.join(missing)}; found {listing(list(variables.arrays))}. Save the "
            "controller as A, B, C and D, or a static one u = D y as D alone. A gain K on the "
            "velocities is no controller of the sensors."
        )
    if not static and given["A"].shape[0] > _LARGEST_ORDER:
        raise InputError(
            f"A is {shape_text(given['A'])}, and a controller has at most {_LARGEST_ORDER} "
            "states. Give the controller, not the plant, or reduce it first."
        )
    return given


def _fitted(role: str, matrix: Array, shape: tuple[int, int]) -> np.ndarray | None:
    if role == "D" and matrix.shape == (1, 1) and not matrix.sum():  # as in ss(A, B, C, 0)
        return np.zeros(shape)
    if matrix.shape == shape or (min(shape) == 1 and matrix.shape == shape[::-1]):
        return dense(role, matrix).reshape(shape)
    return None


def _refuse_leftovers(variables: Variables, absent: dict[str, tuple[int, int]]) -> None:
    for role, shape in absent.items():
        if role == "D":
            suspect, meaning = likely_feedthrough(variables, shape), "feedthrough"
        elif role == "W":
            suspect, meaning = named_like(variables, _ANTI_WINDUP, [shape]), "anti-windup gain"
        else:
            suspect, meaning = named_like(variables, _DESCRIPTOR, [shape]), "E of E x' = A x + B y"
        if suspect:
            raise InputError(
                f"There is no {role}, but {suspect} may be the {meaning}. Save it as {role}, or "
                "remove it."
            )
    if name := first_nonzero(variables, variables.beside(r"[xuy]0|.*offset")):
        raise InputError(
            f"{name} is not zero, but a controller starts from x = 0, and its y and u are "
            "deviations from the steady state. Remove it."
        )
    if limits := variables.beside(r"u?limits?|umax|umin|saturation"):
        raise InputError(f"{limits[0]} is not read from a file. Remove it, and set control.limit.")
    if cause := other_dynamics(variables):
        raise InputError(cause)


def _explicit(matrices: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if (E := matrices.pop("E", None)) is None:
        return matrices
    if np.linalg.matrix_rank(E) < len(E):
        raise InputError(
            "The E of E x' = A x + B y is singular. Remove the algebraic states first "
            "(dss2ss in MATLAB)."
        )
    return matrices | {
        role: np.linalg.solve(E, matrices[role]) for role in "ABW" if role in matrices
    }
