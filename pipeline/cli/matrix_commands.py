"""`stillwake lqr` and `stillwake reduce`."""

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


def lqr(
    system: SystemFile,
    method: Annotated[str, Option(help="rational, or the paper's ebara.")] = "rational",
    tol: Annotated[float, Option(help="Of the true relative residual.")] = 1e-8,
    input_weight: Annotated[str, Option(help="R: one number, or one for each input.")] = "1",
    output_weight: Annotated[str, Option(help="Q: one number, or one for each output.")] = "1",
    max_dimension: Annotated[int, Option(help="Of the Krylov space.")] = 3000,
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
        "input_weight": parse_numbers("--input-weight", input_weight),
        "output_weight": parse_numbers("--output-weight", output_weight),
        "max_dimension": max_dimension,
    }
    conclude(run_matrices(system, {"gain": options}, output, overwrite))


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
    }
    kinds = {"space": space and space.lower(), "form": form.lower()}
    conclude(run_matrices(system, {"reduce": options | kinds | {"gain": gain}}, output, overwrite))
