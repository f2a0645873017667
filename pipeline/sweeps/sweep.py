"""Many runs of one case, with groups of ranks side by side."""

import itertools
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mpi4py import MPI

from stillwake.case.file import case_text, load_case
from stillwake.case.limits import check_level
from stillwake.case.settings import Case
from stillwake.core.errors import InputError, StillwakeError, StoppedError
from stillwake.core.interrupts import deferred_signals
from stillwake.core.parallel import Comm, together
from stillwake.reporting.display import Display
from stillwake.reporting.final_step import report
from stillwake.stages.flow_run import subject_of
from stillwake.stages.order import run_folder, stage_name
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import Record, RunFolder, file_name
from stillwake.store.results import SweepPoint, SweepResult
from stillwake.store.tables import table_text
from stillwake.sweeps.points import make_points, share_of
from stillwake.sweeps.worker import Worker


def sweep(
    case: Case | str | Path,
    reynolds: Iterable[float] | None = None,
    *,
    over: Mapping[str, Sequence[Any]] | None = None,
    critical: bool = False,
    design_reynolds: float | None = None,
    group_size: int = 1,
    until: str | None = None,
    output: str | Path | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> SweepResult:
    """Runs every combination of `reynolds` and the values in `over`.

    A point that fails is recorded, and the others go on: see `SweepResult.succeeded`.
    """
    case = case if isinstance(case, Case) else load_case(case)
    axes = dict(over or {}) | ({} if reynolds is None else {"reynolds": list(reynolds)})
    if not (axes or critical):
        raise InputError("There is nothing to sweep. Give --re, --over or --critical.")
    until = stage_name(until or ("report" if axes else "spectrum"))
    if design_reynolds is not None:
        axes["reynolds"] = [*axes.get("reynolds", ()), design_reynolds]
    points = make_points(case, axes)
    if (critical or design_reynolds is not None) and len(points[0].settings) > 1:
        raise InputError("--critical and --design-re need a sweep over Re alone. Drop --over.")
    if group_size < 1 or comm.size % group_size:
        raise InputError(f"{comm.size} ranks do not split into groups of {group_size}. Change one.")
    groups = comm.size // group_size
    largest = max(points, key=lambda point: point.case.mesh.level or 0)
    check_level(largest.case, comm, copies=min(groups, len(points)))
    path = Path("runs", file_name(f"{case.name}-sweep")) if output is None else Path(output)
    display, subject = Display(comm, verbose), f"a sweep of {subject_of(case)}"
    folder = run_folder(comm, path.expanduser(), display)
    team: Any = comm.Split(comm.rank // group_size)
    worker = Worker(team, folder.path, overwrite, verbose)
    with deferred_signals(), folder.claim(subject, overwrite):
        with together(comm):
            steady_key = worker.check(points[0], until)
        onset_key = fingerprint(comm.bcast(steady_key), [point.name for point in points])
        folder.begin(subject, {"critical": onset_key})
        folder.remove_overviews()
        folder.write("case.toml", case_text(case, folder.path))
        errors: list[str] = []
        gain = None
        if design_reynolds is not None:
            design = next(point for point in points if point.case.reynolds == design_reynolds)
            gain = _first_group(comm, team, errors, lambda: worker.design(design))
        with together(comm):
            mine = share_of(points, comm.rank // group_size, groups)
            done = {point.name: worker.run(point, until, gain) for point in mine}
        for others in comm.allgather(done):
            done |= others
        rows = [done[point.name] for point in points]
        onset = None
        if critical and (record := folder.load("critical", onset_key)):
            onset = record.figures["reynolds"]
        elif critical:
            onset = _first_group(comm, team, errors, lambda: worker.onset(points[0], rows))
            if onset is not None:
                folder.save("critical", onset_key, Record({"reynolds": onset}))
        result = SweepResult(
            folder=folder.path,
            version=version("stillwake"),
            name=case.name,
            ranks=comm.size,
            points=rows,
            critical_reynolds=onset,
            design_reynolds=design_reynolds,
            robust_range=_robust_range(rows, design_reynolds),
            errors=errors,
        )
        _write(result, folder, display)
    return result


def _first_group[T](comm: Comm, team: Comm, errors: list[str], action: Callable[[], T]) -> T | None:
    """One group's result, on all ranks. A failure is recorded, and gives None."""
    value, failure = None, None
    with together(comm):
        try:
            value = action() if comm.rank < team.size else None
        except StoppedError:
            raise
        except StillwakeError as error:
            failure = str(error)
    errors += filter(None, [comm.bcast(failure)])
    return comm.bcast(value)


def _robust_range(rows: list[SweepPoint], design: float | None) -> tuple[float, float] | None:
    """The unbroken run of stable points around the design point."""
    for stable, run in itertools.groupby(rows, lambda row: (row.robust_margin or 0.0) > 0):
        numbers = [row.settings["reynolds"] for row in run]
        if stable and design in numbers:
            return numbers[0], numbers[-1]
    return None


def _write(result: SweepResult, folder: RunFolder, display: Display) -> None:
    rows = [
        {key: _cell(value) for key, value in point.settings.items()}
        | point.model_dump(exclude={"settings", "folder", "error"})
        | {
            "status": "failed" if point.error else "done",
            "error": point.error,
            "folder": point.folder,
        }
        for point in result.points
    ]
    folder.write("sweep.csv", table_text(rows))
    folder.write("summary.json", result.model_dump_json(indent=2, exclude_none=True) + "\n")
    report(folder, display)


def _cell(value: object) -> object:
    return json.dumps(value) if isinstance(value, list | dict) else value
