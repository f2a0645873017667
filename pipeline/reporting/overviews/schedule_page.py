"""What the page of a schedule in the Reynolds number holds."""

from typing import Any

from stillwake.reporting.overviews.schedule_text import (
    check_table,
    schedule_headline,
    schedule_warnings,
)
from stillwake.store.schedule_result import ScheduleResult


def schedule_content(result: ScheduleResult) -> dict[str, Any]:
    return {
        "subject": "a schedule for Re {:g} to {:g}".format(*result.asked_range),
        "headline": schedule_headline(result),
        "tone": "good" if result.succeeded else "bad",
        "warnings": schedule_warnings(result),
        "table": check_table(result),
        "has_case": True,
    }
