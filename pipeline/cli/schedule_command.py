"""`stillwake schedule`."""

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
    changed_case,
    say,
    start,
)
from stillwake.core.runtime.errors import ComputationError, InputError


def schedule(
    case: CaseName,
    re: Annotated[str, Option(metavar="LOW:HIGH", help="The range, such as 55:130.")],
    keep: Annotated[float, Option(help="The share of a design's decay rate to keep.")] = 0.9,
    max_points: Annotated[int, Option(min=2, help="The most design points.")] = 17,
    group_size: Annotated[int, Option(min=1, help="The ranks that share one point.")] = 1,
    level: Level = None,
    changes: Changes = None,
    ranks: Ranks = None,
    output: Output = None,
    overwrite: Overwrite = False,
    petsc: Petsc = "",
    imports: Imports = None,
) -> None:
    """Design one feedback for a range of Reynolds numbers, for the key control.schedule."""
    try:
        low, high = map(float, re.split(":"))
    except ValueError:
        raise InputError(
            f"--re needs LOW:HIGH, such as 55:130, not '{re}'. The points between are chosen for "
            "you."
        ) from None
    start(ranks, petsc, imports)
    from stillwake.reporting.overviews.schedule_text import (
        check_table,
        schedule_headline,
        schedule_warnings,
    )
    from stillwake.sweeps.schedules.schedule import schedule as make_schedule

    result = make_schedule(
        changed_case(case, None, level, changes),
        (low, high),
        keep=keep,
        max_points=max_points,
        group_size=group_size,
        output=output,
        overwrite=overwrite,
        verbose=True,
    )
    lines = ["{:<17} {:<11} {:<10} {:<11} {:<8} {}".format(*row) for row in check_table(result)]
    lines += [f"warning: {warning}" for warning in schedule_warnings(result)]
    say("\n".join(["", *lines, "", schedule_headline(result), f"Results: {result.folder}"]))
    if not result.succeeded:
        raise ComputationError(
            f"the schedule does not hold from Re {low:g} to {high:g}. Where an interval is too "
            "slow or unstable, raise --max-points or lower --keep. Where a design failed, narrow "
            "the range or change the case."
        )
