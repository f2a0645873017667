"""`schedule`: one feedback for a range of Reynolds numbers."""

from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from mpi4py import MPI

from stillwake.case.file import CaseSource, case_text, load_case
from stillwake.case.limits import check_level, require_within
from stillwake.case.settings import Case
from stillwake.core.arguments import positive_integer, positive_number, real_array
from stillwake.core.record import Record
from stillwake.core.runtime.error_agreement import all_or_none
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.interrupts import deferred_signals
from stillwake.core.runtime.parallel import Comm, on_root_only
from stillwake.reporting.display import Display
from stillwake.reporting.final_step import report
from stillwake.stages.flow_run import subject_of
from stillwake.stages.order import run_folder
from stillwake.store.case_files import store_case
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import file_name
from stillwake.store.schedule_result import ScheduleResult
from stillwake.store.schedules import FILE, RECORD
from stillwake.sweeps.groups import Groups
from stillwake.sweeps.schedules.bisection import Interval, bisect, widest_held
from stillwake.sweeps.schedules.points import SchedulePoints
from stillwake.sweeps.worker import Worker


def schedule(
    case: CaseSource,
    reynolds: Sequence[float],
    *,
    keep: float = 0.9,
    max_points: int = 17,
    group_size: int = 1,
    output: str | Path | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> ScheduleResult:
    """Design one feedback for a range of Reynolds numbers, for the key `control.schedule`.

    It blends designs at a few points. The blend is checked on the full linear system in the middle
    of each interval, and an interval that misses is halved. The same call goes on from what the
    folder holds.

    Args:
        case: A `Case`, or what `load_case` takes. Its `control.feedback` is "state" or "output".
        reynolds: The lowest and the highest Reynolds number.
        keep: The share of the decay rate of a design there that the blend must keep, both in the
            slowest mode and in the slowest that oscillates.
        max_points: The most design points. Each interval takes one more design for its check.
        group_size: The ranks that share one point. A group takes the next point when it is free.
        output: The schedule's folder; by default `runs/NAME-schedule`.
        overwrite: Whether the results of a different case in the folder may be replaced.
        verbose: Whether each group prints its notes and progress.
        comm: The ranks that share the work. All of them make the same call.

    Returns:
        The design points and the checks. Unless it `succeeded`, the stored schedule spans only the
        `held_range`, or there is none.

    Example:
        >>> found = sw.schedule(case, (20, 21))
        >>> found.succeeded, found.design_reynolds
        (True, [20.0, 21.0])
        >>> scheduled = case.updated({"control.schedule": found.folder}, reynolds=20.5)
    """
    case = _designing(load_case(case))
    whole = _checked_range(case, reynolds)
    if positive_number("keep", keep) >= 1:
        raise InputError(f"keep is a share between 0 and 1, such as 0.9, and not {keep:g}.")
    if positive_integer("max_points", max_points) < 2:
        raise InputError("A schedule has 2 design points at least. Raise max_points.")
    runs = 2 * max_points - 1
    require_within(runs, case, "sweep_points", f"A schedule that may take {runs} designs")
    path = Path("runs", file_name(f"{case.name}-schedule")) if output is None else Path(output)
    display, subject = Display(comm, verbose), f"a schedule of {subject_of(case)}"
    folder = run_folder(comm, path.expanduser(), display)

    with deferred_signals(), all_or_none(comm):
        groups = Groups(comm, group_size)
        check_level(case, comm, copies=min(groups.count, max_points))
        worker = Worker(groups.team, folder.path, overwrite, verbose)
        points = SchedulePoints(case, keep, groups, worker, folder.path)
        with folder.claim(subject, overwrite):
            points.prepare(whole[0])
            case = worker.with_values(case)
            key = fingerprint(case_text(case, folder.path), whole, float(keep), int(max_points))
            folder.begin(subject, {RECORD: key})
            folder.remove_overviews()
            store_case(folder, case)
            checks = bisect(whole, max_points, points.examine, points.has_design)
            folder.discard(RECORD)
            if held := widest_held(checks):
                on_root_only(comm, lambda: points.stored(held).save(folder.path / FILE))
                folder.save(RECORD, key, Record())
            result = ScheduleResult(
                folder=folder.path,
                version=version("stillwake"),
                name=case.name,
                ranks=comm.size,
                feedback="output" if case.control.reads_sensors else "state",
                asked_range=whole,
                keep=keep,
                design_reynolds=held,
                checks=checks,
                designs=[points.designs[number] for number in sorted(points.designs)],
            )
            folder.write("summary.json", result.model_dump_json(indent=2, exclude_none=True) + "\n")
            report(folder, display)
    return result


def _designing(case: Case) -> Case:
    """The case may already name the schedule that is to be made, and an envelope for one Re."""
    control = case.control
    if control.feedback not in ("state", "output"):
        raise InputError(
            'A schedule blends LQR gains or LQG controllers. Set control.feedback = "state" or '
            f'"output", not "{control.feedback}".'
        )
    if case.forcing:
        raise InputError("A schedule designs its own feedback. Drop [forcing].")
    if control.file or control.gain_file:
        key = "file" if control.file else "gain_file"
        raise InputError(f"A schedule designs its own feedback. Drop control.{key}.")
    if control.set_points:
        raise InputError(
            "A schedule has no integral action. Drop control.set_points, or hold them with one "
            "controller, which needs no base flow's reading for them."
        )
    changes: dict[str, str | None] = {"control.schedule": None, "envelope.reynolds": None}
    if control.reads_sensors and not control.order:
        # The lowest adequate order jumps with Re, and its decay with it, which no blend follows.
        changes["control.order_rule"] = "highest"
    return case.updated(changes)


def _checked_range(case: Case, reynolds: Sequence[float]) -> Interval:
    ends = real_array("The range of Reynolds numbers", reynolds)
    if ends.shape != (2,):
        raise InputError(f"A schedule needs the lowest and the highest Re, not {reynolds!r}.")
    low, high = (case.updated(reynolds=end).reynolds for end in ends.tolist())
    # Closer ends would share the name of their folder with the middle.
    if high <= low * (1 + 1e-9):
        raise InputError(
            f"The range from Re {low:g} to {high:g} is empty. Put the lower end first."
        )
    return low, high
