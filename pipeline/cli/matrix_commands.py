"""`stillwake lqr` and `stillwake reduce`."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from stillwake.cli.options import (
    Output,
    Overwrite,
    Petsc,
    Ranks,
    SystemFile,
    conclude,
    parse_numbers,
    start,
)
from stillwake.core.runtime.errors import InputError

Names = Annotated[
    list[str] | None,
    Option("--name", metavar="ROLE=NAME", help="Give a variable a role: M=Mass, A=-K, G=none."),
]
Solver = Annotated[
    str, Option(help="The LU: mumps, multifrontal, or auto, which is MUMPS on several ranks.")
]


def lqr(
    system: SystemFile,
    method: Annotated[
        str, Option(help="rational (dense up to 100 states), ebara, ebara-plain, or dense.")
    ] = "rational",
    tol: Annotated[float, Option(help="Of the true relative residual.")] = 1e-8,
    input_weight: Annotated[
        str | None, Option(help="R: a number, a diagonal 1,4 or rows '2,1;1,4'; default: 1.")
    ] = None,
    output_weight: Annotated[str | None, Option(help="Q, in the same forms; default: 1.")] = None,
    cross_weight: Annotated[
        str | None, Option(help="N: a row for each output, a column for each input; default: 0.")
    ] = None,
    weights: Annotated[
        Path | None, Option(help="Take Q, R and N from this file, which may be the system's.")
    ] = None,
    max_dimension: Annotated[int, Option(help="Of the Krylov space.")] = 3000,
    names: Names = None,
    solver: Solver = "auto",
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
) -> None:
    """Compute the stabilising gain for your own matrices."""
    start(ranks, petsc)
    from stillwake.study import run_matrices

    options = {
        "method": method.lower(),
        "tolerance": tol,
        "input_weight": _matrix("--input-weight", input_weight),
        "output_weight": _matrix("--output-weight", output_weight),
        "cross_weight": _matrix("--cross-weight", cross_weight),
        "weights": weights,
        "names": parse_roles(names),
        "solver": solver,
        "max_dimension": max_dimension,
    }
    conclude(run_matrices(system, "gain", options, output, overwrite))


def reduce(
    system: SystemFile,
    steps: Annotated[int | None, Option(help="Take this many Arnoldi steps.")] = None,
    tol: Annotated[float | None, Option(help="Of the largest error; default: 1e-4.")] = None,
    order: Annotated[int | None, Option(help="Truncate to this order.")] = None,
    truncate: Annotated[bool, Option(help="With --tol, truncate as far as it allows.")] = True,
    space: Annotated[
        str | None, Option(help="extended (default with --steps) or rational (with --tol).")
    ] = None,
    form: Annotated[str, Option(help="galerkin (M_m, A_m) or arnoldi (T_m).")] = "galerkin",
    gain: Annotated[Path | None, Option(help="Reduce the closed loop of this K.")] = None,
    names: Names = None,
    solver: Solver = "auto",
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
) -> None:
    """Make a reduced model of your own matrices, and measure its error."""
    start(ranks, petsc)
    from stillwake.study import run_matrices

    options: dict[str, Any] = {
        "steps": steps,
        "tolerance": tol,
        "order": order,
        "truncate": truncate,
        "space": space and space.lower(),
        "form": form.lower(),
        "gain": gain,
        "names": parse_roles(names),
        "solver": solver,
    }
    conclude(run_matrices(system, "reduce", options, output, overwrite))


def _matrix(option: str, text: str | None) -> list[float] | list[list[float]] | None:
    """One row of numbers, or several, as MATLAB or Python writes them."""
    if text is None:
        return None
    if Path(text).suffix[1:].isalpha() and Path(text).exists():
        raise InputError(f"{option} takes numbers. To read weights from {text}, use --weights.")
    lines = re.split(r";|\]\s*,\s*\[", text.strip("[]; "))
    rows = [parse_numbers(option, re.sub(r"\s*,\s*|\s+", ",", line.strip())) for line in lines]
    if len(set(map(len, rows))) > 1:
        raise InputError(f"The rows of {option} differ in length: '{text}'.")
    return rows if len(rows) > 1 else rows[0]


def parse_roles(pairs: list[str] | None) -> dict[str, str]:
    roles: dict[str, str] = {}
    for pair in pairs or ():
        role, equals, name = pair.partition("=")
        if not equals or role in roles:
            raise InputError(f"--name needs ROLE=NAME once for each role, as M=Mass, not '{pair}'.")
        roles[role] = name
    return roles
