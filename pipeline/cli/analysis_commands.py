"""`stillwake resolvent` and `stillwake growth`, for a case or for a user's matrices."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from stillwake.cli.matrix_commands import Names, parse_roles
from stillwake.cli.options import (
    Changes,
    Imports,
    Level,
    Output,
    Overwrite,
    Petsc,
    Ranks,
    Reynolds,
    changed_case,
    conclude,
    start,
)
from stillwake.core.runtime.errors import InputError

Subject = Annotated[
    str, Argument(metavar="CASE", help="A built-in case, a TOML file, or your own matrices.")
]
Forcing = Annotated[
    str | None,
    Option(metavar="REGION", help="Excite only a box '[[x,y],[x,y]]', or the unknowns 1:200."),
]
Response = Annotated[str | None, Option(metavar="REGION", help="Measure only there.")]
Loop = Annotated[str | None, Option(help="open, or closed by the case's feedback.")]
Gain = Annotated[Path | None, Option(help="Close the loop of your matrices with this K.")]
Solver = Annotated[str | None, Option(help="The LU: mumps, multifrontal or auto.")]

_MATRIX_SUFFIXES = (".mat", ".npz")


def resolvent(
    case: Subject,
    omega: Annotated[
        str | None, Option(metavar="VALUES", help="Angular frequencies: 0.1:2:0.1, or 0.5,1.")
    ] = None,
    forcing: Forcing = None,
    response: Response = None,
    loop: Loop = None,
    tol: Annotated[float | None, Option(help="Of each residual; default: 1e-4.")] = None,
    re: Reynolds = None,
    level: Level = None,
    changes: Changes = None,
    gain: Gain = None,
    names: Names = None,
    solver: Solver = None,
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
    imports: Imports = None,
) -> None:
    """Find the harmonic forcings that are amplified most, with their gains and responses."""
    start(ranks, petsc, imports)
    table = {
        "omega": omega,
        "forcing": forcing,
        "response": response,
        "loop": loop,
        "tolerance": tol,
    }
    _analyse("resolvent", case, table, re, level, changes, gain, names, solver, output, overwrite)


def growth(
    case: Subject,
    times: Annotated[
        str | None, Option(metavar="VALUES", help="The times: 0:100:2, or 10,20,50.")
    ] = None,
    forcing: Forcing = None,
    response: Response = None,
    loop: Loop = None,
    tol: Annotated[float | None, Option(help="Of each residual; default: 1e-3.")] = None,
    re: Reynolds = None,
    level: Level = None,
    changes: Changes = None,
    gain: Gain = None,
    names: Names = None,
    solver: Solver = None,
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
    imports: Imports = None,
) -> None:
    """Find the initial perturbations whose energy grows most, and by how much."""
    start(ranks, petsc, imports)
    table = {
        "times": times,
        "forcing": forcing,
        "response": response,
        "loop": loop,
        "tolerance": tol,
    }
    _analyse("growth", case, table, re, level, changes, gain, names, solver, output, overwrite)


def _analyse(
    stage: str,
    subject: str,
    table: dict[str, Any],
    re: float | None,
    level: int | None,
    changes: list[str] | None,
    gain: Path | None,
    names: list[str] | None,
    solver: str | None,
    output: Path | None,
    overwrite: bool,
) -> None:
    """`table` has the options that are keys of the stage's table in a case."""
    from stillwake.case.file import parse_value
    from stillwake.study import Study, run_matrices

    regions = {name: table.pop(name) for name in ("forcing", "response")}
    if _names_matrices(subject):
        misplaced = {"--re": re, "--level": level, "--set": changes, "--loop": table["loop"]}
        _refuse(misplaced, f"is for a case, and {subject} holds matrices")
        given = {key: value for key, value in table.items() if value is not None}
        options = {"table": given, "gain": gain, "names": parse_roles(names), "solver": solver}
        conclude(run_matrices(Path(subject), stage, options | regions, output, overwrite))
    else:
        _refuse({"--gain": gain, "--name": names}, f"is for matrices, and {subject} is a case")
        table |= {name: text and parse_value(text) for name, text in regions.items()}
        keys = {f"{stage}.{key}": value for key, value in table.items()}
        case = changed_case(subject, re, level, changes, keys | {"solver.direct": solver})
        conclude(Study(case, output, overwrite=overwrite, verbose=True).run(stage))


def _names_matrices(subject: str) -> bool:
    """A built-in case's name means that case, even beside a folder of this name."""
    from stillwake.case.settings import BUILT_IN
    from stillwake.core.settings import spelling

    path = Path(subject)
    has_form = path.is_dir() or path.suffix.lower() in _MATRIX_SUFFIXES
    return has_form and spelling(subject) not in BUILT_IN


def _refuse(options: dict[str, object], cause: str) -> None:
    for option, value in options.items():
        if value not in (None, []):
            raise InputError(f"{option} {cause}. Drop it.")
