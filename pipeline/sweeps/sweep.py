"""Many runs of one case, with groups of ranks side by side."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

from stillwake.case.file import CaseSource, case_text, load_case
from stillwake.case.limits import check_level
from stillwake.case.settings import Case
from stillwake.core.runtime.error_agreement import all_or_none
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.interrupts import deferred_signals
from stillwake.core.runtime.parallel import Comm, on_root_only
from stillwake.reporting.display import Display
from stillwake.reporting.wavenumbers import wavenumber_key
from stillwake.stages.flow_run import subject_of
from stillwake.stages.order import run_folder, stage_name, stage_names
from stillwake.store.case_files import store_case
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import file_name
from stillwake.store.results import SweepResult
from stillwake.store.schedules import require_schedules_fit
from stillwake.sweeps.continuation import shed_along, stretches
from stillwake.sweeps.design_gain import DesignGains, design_numbers
from stillwake.sweeps.groups import Groups
from stillwake.sweeps.onset import lines_along, require_influence, sought_key, with_onsets
from stillwake.sweeps.overview import sweep_result, write_overview
from stillwake.sweeps.parts import Outcome, PartFolder, forget_parts, parse_part
from stillwake.sweeps.points import Point, make_points, neighbours, working_order
from stillwake.sweeps.worker import Worker


def sweep(
    case: CaseSource,
    reynolds: Iterable[float] | None = None,
    *,
    over: Mapping[str, Sequence[Any]] | None = None,
    critical: bool = False,
    critical_in: str | None = None,
    design_reynolds: float | Iterable[float] | None = None,
    group_size: int = 1,
    part: str | tuple[int, int] | None = None,
    until: str | None = None,
    skip: str | Iterable[str] = (),
    output: str | Path | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> SweepResult:
    """Run a case at every combination of `reynolds` and the values in `over`.

    A point that fails is recorded, and the others go on. The same call goes on from what the
    folder holds.

    Args:
        case: A `Case`, or what `load_case` takes: a built-in name, a file or a dict.
        reynolds: The Reynolds numbers; by default the case's own.
        over: The values of any other keys, such as `{"control.input_weight": [0.1, 1]}`.
        critical: Whether to find the Reynolds number at which the steady flow turns unstable.
        critical_in: Any key that holds a number, in which to find the onset in its place. Both
            find one for each combination of the other keys, which gives a neutral curve.
        design_reynolds: One or several. The gain of each is tried in the linear loop at every
            point, and each becomes a point itself. It needs a sweep over Re alone.
        group_size: The ranks that share one point. A group takes the next point when it is free.
        part: `"I/N"` or `(I, N)`, with I from 1: do only the I-th of N shares of the points.
            Separate jobs may fill one folder so, and the last to finish writes its overview.
        until: The last stage at each point; by default the report, or the spectrum with
            `critical_in`, over `flow.wavenumber`, or if only `critical` is asked for.
        skip: Stages to leave out at each point. No later one may need them.
        output: The sweep's folder, with a run folder for each point; by default `runs/NAME-sweep`.
        overwrite: Whether the results of a different case in the folder may be replaced.
        verbose: Whether each group prints its notes and progress.
        comm: The ranks that share the work. All of them make the same call.

    Returns:
        Each point's figures or its error, the onset, and the range in which each design's gain
        holds; `succeeded` says whether nothing failed. While other parts are unfinished, it has
        this part's points alone.

    Example:
        >>> found = sw.sweep(case, [150, 400], until="spectrum")
        >>> [point.growth_rate > 0 for point in found.points]
        [False, True]
    """
    case = load_case(case)
    share = None if part is None else parse_part(part)
    axes = dict(over or {}) | ({} if reynolds is None else {"reynolds": list(reynolds)})
    is_about_stability = not axes or critical_in is not None or wavenumber_key(axes)
    until = stage_name(until or ("spectrum" if is_about_stability else "report"))
    skipped = stage_names(skip)
    sought = sought_key(critical, critical_in)
    designs = design_numbers(case, design_reynolds)
    points = _checked_points(case, axes, sought is not None, designs)
    lines = [] if sought is None else lines_along(sought, list(axes), points)
    ordered = working_order(points)
    mine = share.share(ordered) if share else ordered
    path = Path("runs", file_name(f"{case.name}-sweep")) if output is None else Path(output)
    display, subject = Display(comm, verbose), f"a sweep of {subject_of(case)}"
    folder = run_folder(comm, path.expanduser(), display)

    def turn(name: str) -> AbstractContextManager:
        return folder.turn(name) if share else nullcontext()

    def begin() -> None:
        folder.begin(subject, {"critical": ""})
        folder.remove_overviews()
        store_case(folder, worker.with_values(case))

    with deferred_signals(), all_or_none(comm), ExitStack() as locks:
        require_schedules_fit(comm, (point.case for point in points))
        groups = Groups(comm, group_size)
        for own in {point.case.mesh: point.case for point in points}.values():
            check_level(own, comm, copies=max(min(groups.count, len(mine)), 1))
        worker = Worker(groups.team, folder.path, overwrite, verbose, skipped)
        if not share:
            locks.enter_context(folder.claim(subject, overwrite))
        steady_key = groups.each(lambda: worker.check(points[0], until))[0]
        if lines:
            groups.each(lambda: require_influence(worker, lines[0]))
        if share:
            points_key = fingerprint(steady_key, [point.name for point in ordered])
            plan = fingerprint(points_key, case_text(case, folder.path), until, designs, skipped)
            parts = PartFolder(folder, share, plan)
            locks.enter_context(parts.claim(subject, overwrite, begin))
        else:
            on_root_only(comm, lambda: forget_parts(folder.path))
            begin()

        with turn("design") if designs and mine else nullcontext():
            gains = DesignGains(designs, points if mine else [], groups, worker)
        further, errors = gains.figures_at, gains.errors
        queue = folder.path / "stages" / f"queue-{share.number if share else 0}"
        continued = stretches(ordered, mine, until, groups.count)
        groups.hand_out(continued, lambda stretch: shed_along(worker, stretch, until), queue)
        rows = groups.hand_out(
            mine, lambda point: worker.run(point, neighbours(ordered, point), until, further), queue
        )

        locks.enter_context(turn("overview"))
        if share:
            if (whole := parts.hand_in(Outcome(rows, errors))) is None:
                display.say("note: the last part to finish writes the sweep's table and report.")
                return sweep_result(case, folder, points, rows, errors, designs)
            rows, errors = whole
        result = sweep_result(case, folder, points, rows, errors, designs)
        if lines:
            result = with_onsets(result, groups, worker, lines)
        write_overview(result, folder, display)
    return result


def _checked_points(
    case: Case, axes: dict[str, Sequence[Any]], critical: bool, designs: list[float]
) -> list[Point]:
    if not (axes or critical):
        raise InputError("There is nothing to sweep. Give --re, --over or --critical.")
    if designs:
        axes = axes | {"reynolds": [*axes.get("reynolds", ()), *designs]}
    points = make_points(case, axes)
    if designs and len(points[0].settings) > 1:
        raise InputError("--design-re needs a sweep over Re alone. Drop --over.")
    if designs and case.forcing:
        raise InputError("--design-re tries a feedback, which [forcing] replaces. Drop one.")
    return points
