"""Variables that were given no role, and yet may have been meant to change the result."""

import re
from collections.abc import Collection

from scipy import sparse

from stillwake.core.files.formats.values import Unreadable
from stillwake.core.files.names import Variables, letter, listing, plain, real_array
from stillwake.core.runtime.errors import InputError

# All patterns are for `plain` names.
_SAMPLE_TIME = r"ts|tsample|sampl(e|ing)(time|period|interval|rate)|(is)?discrete(time)?"
_TIME_STEP = r"dt|deltat|timestep"
_DELAY = r"(input|output|io|internal)?delays?"
_MASS = r".*(mass|descriptor).*|[me](mat|matrix|lumped|diag)?"
_CONSTRAINT = r".*(grad|div|constraint|continuity|press).*|[gj](t|p|mat|matrix)?|bp|a12|a21"
_FEEDTHROUGH = r".*(feedthr|feedforward|direct(term|feed)).*"
_WEIGHT = r"[qrn]|[qr](x|y|u|z|w|lqr|mat|matrix|cost)|.*weight.*"
# Square and symmetric by nature, and no mass: weights and Riccati solutions.
_NO_MASS = r"[qrnsx]|q.*|.*weight.*"


def sample_time(variables: Variables, time_steps: bool) -> str | None:
    """The variable that makes this a discrete-time model.

    A `dt` may also be the step of some simulation, and counts only with `time_steps`.
    """
    if "Ts" in variables.chosen:
        chosen = variables.choice("Ts")
        return chosen[0] if chosen and abs(chosen[1]).sum() else None
    names = variables.beside(f"{_SAMPLE_TIME}|{_TIME_STEP}" if time_steps else _SAMPLE_TIME)
    return first_nonzero(variables, [name for name in names if variables.size(name) == 1])


def other_dynamics(variables: Variables) -> str | None:
    """Why the model is more than its matrices, if it is."""
    if name := first_nonzero(variables, variables.beside(_DELAY)):
        return (
            f"{name} is not zero, and delays are not supported. Put an approximation of the delay "
            "into the matrices (pade in MATLAB), or remove it."
        )
    if name := first_nonzero(variables, variables.beside("haveuv")):
        return (
            f"{name} says that the system's matrix is A + U Vᵀ. Add that term to A, or set "
            f"{name} to 0 and close the loop in Python with system.with_loop(-U, V)."
        )
    return None


def first_nonzero(variables: Variables, names: list[str]) -> str | None:
    return next((name for name in names if abs(variables.take(name)).sum()), None)


def likely_mass(variables: Variables, size: int, spread: Collection[str] = ()) -> str | None:
    """By its name, or because it is symmetric with a positive diagonal.

    Of those that are `spread` over the ranks, only this rank's rows are at hand.
    """
    shapes = [(size, size), (size,), (size, 1), (1, size)]
    if named := named_like(variables, _MASS, shapes if size > 1 else []):
        return named
    for name in variables.unused() if size > 1 else ():
        if variables.shape(name) == (size, size) and not re.fullmatch(_NO_MASS, plain(name)):
            matrix = _matrix(variables, name)
            diagonal = matrix.diagonal()
            positive = diagonal.min() >= 0 and diagonal.max() > 0
            symmetric = name in spread or abs(matrix - matrix.T).max() <= 1e-4 * diagonal.max()
            if positive and symmetric and (matrix - sparse.eye_array(size)).count_nonzero():
                return name
    return None


def likely_constraint(variables: Variables, size: int, ports: tuple[int, int]) -> str | None:
    """By its name, or because it is sparse with one side for the velocities and a shorter one."""
    shapes = {
        name: shape
        for name in variables.unused()
        if len(shape := variables.shape(name)) == 2 and 1 < min(shape) < max(shape) == size
    }
    if named := named_like(variables, _CONSTRAINT, list(shapes.values())):
        return named
    for name, shape in shapes.items():
        many = min(shape) > size / 50 and min(shape) not in ports
        most = size * min(shape) * (1 if sparse.issparse(variables.arrays[name]) else 0.5)
        if many and 0 < _matrix(variables, name).count_nonzero() <= most:
            return name
    return None


def likely_feedthrough(variables: Variables, shape: tuple[int, int]) -> str | None:
    # Among plain numbers, a name that starts with D is more often a diameter.
    short = r"|d(k|c|yu|mat|matrix|ctrl|sys)" + r"|d.{1,3}" * (shape != (1, 1))
    squeezed = tuple(side for side in shape if side > 1)
    return named_like(variables, _FEEDTHROUGH + short, [shape, shape[::-1], squeezed])


def likely_weights(variables: Variables, inputs: int, rows: tuple[int, ...]) -> list[str]:
    """Q, R and their like. N is more often a count, so it needs their company and its shape."""
    names = [name for name in variables.unused() if re.fullmatch(_WEIGHT, plain(name))]
    in_company = any(letter(name) != "N" for name in names)
    sizes = [count * inputs for count in rows if in_company or count * inputs > 1]
    return [name for name in names if letter(name) != "N" or variables.size(name) in sizes]


def unused_notes(variables: Variables) -> list[str]:
    groups: dict[str, list[str]] = {}
    for name in variables.unused():
        if isinstance(variables.arrays[name], Unreadable):
            groups.setdefault("These hold no array that can be read", []).append(name)
        elif not isinstance(variables.arrays[name], str):
            kind = "arrays" if variables.size(name) > 1 else "numbers"
            groups.setdefault(f"These {kind} were not used", []).append(name)
    return [f"{title}: {listing(names)}." for title, names in groups.items()]


def named_like(variables: Variables, pattern: str, shapes: list) -> str | None:
    """An unused variable with such a name, which has one of these shapes or could not be read."""
    for name in variables.unused():
        # A matrix that was saved in parts, such as M.data and M.indices.
        whole = name.rpartition(".")[0]
        if (
            whole != variables.struct
            and whole in list("MEGJD")
            and re.fullmatch(pattern, plain(whole))
        ):
            return name
        if re.fullmatch(pattern, plain(name)) and (
            isinstance(variables.arrays[name], Unreadable)
            or (variables.shape(name) in shapes and _matrix(variables, name).count_nonzero())
        ):
            return name
    return None


def _matrix(variables: Variables, name: str) -> sparse.csr_array:
    """Zero for what is not a real, finite matrix, and so can have no role."""
    try:
        return sparse.csr_array(real_array(name, variables.arrays[name]))
    except InputError:
        return sparse.csr_array((1, 1))
