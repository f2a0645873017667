"""The report as the last step of a run or a sweep."""

from stillwake.core.runtime.parallel import on_root_only
from stillwake.reporting.display import Display
from stillwake.store.folder import RunFolder


def report(folder: RunFolder, display: Display) -> None:
    # Matplotlib is slow to load, and only this step needs it.
    from stillwake.reporting.page import write_report

    with display.stage("report"):
        on_root_only(folder.comm, lambda: write_report(folder.path))
