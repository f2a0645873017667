"""`stillwake sweep`."""

from typing import Annotated

from typer import Option

from stillwake.cli.options import (
    CaseName,
    Changes,
    Imports,
    Level,
    Output,
    Overwrite,
    Petsc,
    Ranks,
    Skip,
    Until,
    changed_case,
    say,
    split_pairs,
    start,
)
from stillwake.core.runtime.errors import ComputationError


def sweep(
    case: CaseName,
    re: Annotated[str | None, Option(metavar="VALUES", help="200:500:50, or 200,300,450.")] = None,
    over: Annotated[
        list[str] | None, Option(metavar="KEY=VALUES", help="Sweep any other key as well.")
    ] = None,
    critical: Annotated[bool, Option("--critical", help="Find the onset of instability.")] = False,
    critical_in: Annotated[
        str | None, Option(metavar="KEY", help="Find it in this key, for each value of the others.")
    ] = None,
    design_re: Annotated[
        list[str] | None,
        Option(metavar="VALUES", help="Try the gains of these Reynolds numbers at all the others."),
    ] = None,
    group_size: Annotated[int, Option(min=1, help="The ranks that share one point.")] = 1,
    part: Annotated[
        str | None, Option(metavar="I/N", help="Do one job's share; N jobs fill one folder.")
    ] = None,
    level: Level = None,
    changes: Changes = None,
    until: Until = None,
    skip: Skip = None,
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
    imports: Imports = None,
) -> None:
    """Run a case over Reynolds numbers or other keys, with groups of ranks side by side."""
    start(ranks, petsc, imports)
    loaded = changed_case(case, None, level, changes)
    from stillwake.reporting.overviews.convergence_table import convergence_text
    from stillwake.reporting.overviews.sweep_verdict import sweep_headline
    from stillwake.sweeps.points import parse_values
    from stillwake.sweeps.sweep import sweep as run_sweep

    designs = [n for text in design_re or () for n in parse_values("--design-re", text, loaded)]
    result = run_sweep(
        loaded,
        None if re is None else parse_values("--re", re, loaded),
        over={key: parse_values(key, text, loaded) for key, text in split_pairs("--over", over)},
        critical=critical,
        critical_in=critical_in,
        design_reynolds=designs if design_re else None,
        group_size=group_size,
        part=part,
        until=until,
        skip=skip or (),
        output=output,
        overwrite=overwrite,
        verbose=True,
    )
    # Only the last part to finish has the whole sweep, and writes its summary.
    scope = "" if (result.folder / "summary.json").exists() else f"Part {part}: "
    table = convergence_text(result)
    say(f"{table}\n{scope}{sweep_headline(result)}\nResults: {result.folder}")
    if not result.succeeded:
        causes = [f"{point.folder}: {point.error}" for point in result.points if point.error]
        raise ComputationError("\n".join(["part of the sweep failed.", *causes, *result.errors]))
