"""What the commands share: options, their parsing, and the closing summary."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from stillwake.cli.launcher import start_ranks
from stillwake.core.runtime.errors import InputError
from stillwake.reporting.terminal import printable

if TYPE_CHECKING:
    from stillwake.case.settings import Case
    from stillwake.store.results import Result

CaseName = Annotated[
    str,
    Argument(
        metavar="CASE",
        help="channel, cylinder, dfg, step, benard, dfg3d, sphere, sphere-section, or a TOML file.",
    ),
]
SystemFile = Annotated[Path, Argument(help="A .mat or .npz file, or a folder of matrices.")]
Reynolds = Annotated[float | None, Option(help="The Reynolds number.")]
Level = Annotated[int | None, Option(help="The built-in mesh's level.")]
Changes = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key of the case.")
]
Until = Annotated[str | None, Option(metavar="STAGE", help="The last stage to run.")]
Skip = Annotated[
    list[str] | None, Option(metavar="STAGE", help="Leave out a stage that nothing later needs.")
]
Ranks = Annotated[int | None, Option("-n", "--ranks", min=1, help="Start this many MPI ranks.")]
Output = Annotated[Path | None, Option("-o", "--output", help="The run folder; default: in runs/.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a different case's results.")]
Petsc = Annotated[str, Option(metavar="OPTIONS", help="PETSc options, as one quoted string.")]
Imports = Annotated[
    list[Path] | None,
    Option("--import", metavar="FILE", help="Run a Python file that defines your own kinds."),
]


def start(ranks: int | None, petsc: str, imports: Sequence[Path] | None = None) -> None:
    start_ranks(ranks)
    if petsc:
        os.environ["PETSC_OPTIONS"] += f" {petsc}"
    if imports:
        from stillwake.cli.own_kinds import import_files

        import_files(imports)


def split_pairs(option: str, pairs: Sequence[str] | None) -> list[tuple[str, str]]:
    for pair in pairs or ():
        if "=" not in pair:
            raise InputError(f"{option} needs KEY=VALUE, such as control.limit=0.3, not '{pair}'.")
    split = [pair.partition("=")[::2] for pair in pairs or ()]
    _note_repeats(option, split)
    return split


def _note_repeats(option: str, pairs: Sequence[tuple[str, object]]) -> None:
    from stillwake.core.settings import spelling

    seen: dict[str, object] = {}
    for key, value in pairs:
        if (earlier := seen.get(spelling(key), value)) != value:
            say(f"note: {key} is given as {earlier} and as {value} by {option}; {value} counts.")
        seen[spelling(key)] = value


def parse_numbers(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[]").split(",")]
    except ValueError:
        raise InputError(
            f"{option} needs numbers with commas between them, not '{text}'."
        ) from None


def changed_case(
    name: str,
    re: float | None,
    level: int | None,
    pairs: list[str] | None,
    others: dict[str, Any] | None = None,
) -> "Case":
    """`others` are further keys that have an option of their own."""
    from stillwake.case.file import load_case, parse_value

    changes: dict[str, Any] = {key: parse_value(text) for key, text in split_pairs("--set", pairs)}
    flags = {"reynolds": re, "mesh.level": level} | (others or {})
    flags = {key: value for key, value in flags.items() if value is not None}
    _note_repeats("--set and its own option", [*changes.items(), *flags.items()])
    return load_case(name, changes | flags)


def say(text: str) -> None:
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        print(printable(text), flush=True)


def conclude(result: "Result") -> None:
    from stillwake.reporting.key_figures import key_figures
    from stillwake.reporting.verdict import headline

    lines = [f"{label:<16} {text}" for label, text in key_figures(result)]
    lines += [f"warning: {warning}" for warning in result.warnings]
    say("\n".join(["", *lines, "", headline(result), f"Results: {result.folder}"]))
