"""A schedule in the Reynolds number in words, for the terminal and for its page."""

from stillwake.store.schedule_result import ScheduleResult


def schedule_headline(result: ScheduleResult) -> str:
    asked = "from Re {:g} to {:g}".format(*result.asked_range)
    if result.held_range is None:
        return (
            f"No schedule was written: no interval {asked} was shown to keep "
            f"{100 * result.keep:g}% of the decay of a design in its middle."
        )
    low, high = result.held_range
    kept = min(check.kept or 0.0 for check in result.checks if low <= check.low < high)
    source = "state" if result.feedback == "state" else "sensors"
    how = (
        f"With {len(result.design_reynolds)} design points, the linear loop from the {source} "
        f"keeps at least {kept:.1%} of the decay of a design in the middle of each interval."
    )
    if result.succeeded:
        return f"The schedule holds {asked}. {how}"
    return f"The schedule holds only from Re {low:g} to {high:g}, and not {asked}. {how}"


def schedule_warnings(result: ScheduleResult) -> list[str]:
    failed = [f"Re {each.reynolds:g}: {each.error}" for each in result.designs if each.error]
    return failed + [f"Re {c.reynolds:g}: {text}" for c in result.checks for text in c.warnings]


def check_table(result: ScheduleResult) -> list[list[str]]:
    """With its heads as the first row."""
    rows = [["interval", "checked at", "decay", "a design's", "kept", "outcome"]]
    for check in result.checks:
        figures = ["–"] * 4
        if check.kept is not None:
            rates = f"{check.decay:.4g}", f"{check.design_decay:.4g}"
            figures = [f"{check.reynolds:g}", *rates, f"{check.kept:.1%}"]
        missed = "too slow" if (check.decay or 0.0) > 0 else "unstable"
        outcome = check.error or ("holds" if check.holds else missed)
        rows.append([f"{check.low:g} to {check.high:g}", *figures, outcome])
    return rows
