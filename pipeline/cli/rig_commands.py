"""`stillwake verify` and `stillwake export`, which take the folder of a finished run."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stillwake.cli.options import Imports, Petsc, Ranks, say, split_pairs, start
from stillwake.core.runtime.errors import ComputationError, InputError

Folder = Annotated[Path, Argument(help="The folder of a finished run.")]


def verify(
    folder: Folder,
    changes: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key of [envelope].")
    ] = None,
    refine: Annotated[bool, Option(help="Try a finer mesh too, which takes longest.")] = True,
    span: Annotated[bool, Option(help="Find the span on which a planar design can hold.")] = True,
    ranks: Ranks = None,
    petsc: Petsc = "",
    imports: Imports = None,
) -> None:
    """Try a run's feedback at other phases, with errors, and on a finer mesh."""
    start(ranks, petsc, imports)
    from stillwake.case.changes import place_of
    from stillwake.case.file import parse_value
    from stillwake.reporting.verification import table_lines, verification_text
    from stillwake.reporting.wavenumbers import modes_caveat
    from stillwake.rig import verification

    envelope = {}
    for key, text in split_pairs("--set", changes):
        if place_of(key)[:-1] != ("envelope",):
            raise InputError(f"verify takes the run as it is, so {key} cannot be set. Drop it.")
        envelope[key.partition(".")[2]] = parse_value(text)
    result = verification.verify(folder, envelope=envelope, refine=refine, span=span, verbose=True)
    found = result.verification
    assert found is not None
    verdict = verification_text(found) + modes_caveat(result)
    say("\n".join(["", *table_lines(found), "", verdict, f"Results: {folder}"]))
    if errors := dict.fromkeys(row.error for row in found.rows if row.error):
        raise ComputationError("\n".join(["Some trials could not be run.", *errors]))


def export(
    folder: Folder,
    output: Annotated[
        Path | None, Option("-o", "--output", help="The directory; default: FOLDER/export.")
    ] = None,
    format: Annotated[str, Option(help="c, fmu or openfoam.")] = "c",
    prefix: Annotated[str, Option(help="Names the files, and begins each name.")] = "controller",
    sample_time: Annotated[
        float | None, Option(help="Another than the run's; it is checked on the linear loop.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace your own files.")] = False,
    ranks: Ranks = None,
    imports: Imports = None,
) -> None:
    """Write a run's sensor-based feedback as C99, as an FMU, or for OpenFOAM."""
    start(ranks, "", imports)
    from stillwake.rig import export

    export.export(
        folder,
        output,
        format=format,
        prefix=prefix,
        sample_time=sample_time,
        overwrite=overwrite,
        verbose=True,
    )
