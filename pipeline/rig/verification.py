"""`verify`: tries a finished run's feedback in flows that it was not designed on."""

import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from stillwake.control.user_law import UserLaw, is_forcing, reads_state
from stillwake.core.record import Record
from stillwake.core.runtime.error_agreement import all_or_none
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Comm, on_root
from stillwake.flow.boundaries.functions import field_of
from stillwake.flow.inflow.base_flows import can_change_inflow
from stillwake.reporting.display import Display
from stillwake.reporting.final_step import report
from stillwake.rig.export import renew_header
from stillwake.rig.finished import finished_run
from stillwake.rig.other_flows import Original
from stillwake.simulation.robust.envelope import Envelope, Trial
from stillwake.simulation.robust.trials import Finding
from stillwake.stages.controller import check_delays
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.from_case import is_noise_driven
from stillwake.stages.nonlinear.robust import check_load_bound, envelope_of
from stillwake.stages.nonlinear.simulate import SIMULATE, VERIFICATION
from stillwake.stages.span import SPAN, is_planar
from stillwake.store.checkpoint import Checkpoint
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import TRIALS, RunFolder
from stillwake.store.released import finished_trial
from stillwake.store.results import Result
from stillwake.store.tables import table_text
from stillwake.sweeps.groups import Groups

# Shares of each sensor's rms in the shedding: a drift that anyone would notice, and a poor probe.
_OFFSET, _NOISE = 0.5, 0.05
# Of the inflow's speed: twice what the default envelope allows for good.
_GUST = 0.1
_LOADS = "peak_load", "free_peak_load"

type Row = dict[str, Any]


class Planned(NamedTuple):
    name: str
    trial: Trial
    refined: bool = False


def verify(
    folder: str | Path,
    *,
    envelope: Mapping[str, Any] | None = None,
    refine: bool = True,
    span: bool = True,
    controller: UserLaw | None = None,
    verbose: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Result:
    """Try a finished run's feedback in flows that it was not designed on.

    The trials are other phases, the corners of the envelope, offsets and noise on the sensors, the
    shedding put back after it has gone, a gust, and a finer mesh. They go into verification.csv
    and the report. Finished trials are kept, so a stopped call goes on.

    Args:
        folder: The run's folder.
        envelope: Keys of `[envelope]` that replace the case's, such as `{"reynolds": [90, 110]}`.
        refine: Whether to try the mesh with each cell split once, which takes longest.
        span: Whether to seek a planar flow's modes that vary along the span, and grow.
        controller: The run's feedback, if that was a function. Its t starts at 0 in each trial.
        verbose: Whether notes and progress are printed.
        comm: The ranks that share the trials. All of them make the same call.

    Returns:
        The run's figures, whose `verification` counts the `trials` and those that `passed`.
        Its `span` has the `limit` of the spans between slip ends on which the feedback can hold.

    Example:
        >>> run = sw.run(case.updated({"control.capture": "off"}, reynolds=20), "lqr", until="gain")
        >>> exact = {"reynolds": [20, 20], "delay": 0, "gain": [1, 1]}
        >>> found = sw.verify(run.folder, envelope=exact, refine=False, span=False).verification
        >>> found.passed, found.trials
        (6, 6)
    """
    if not (controller is None or callable(controller)):
        raise InputError("verify finds a Controller in the folder. Pass only a function.")
    if is_forcing(controller):
        raise InputError("verify tries a feedback, and a function of t alone is none. Pass (t, y).")
    path = Path(folder).expanduser()
    display = Display(comm, verbose)
    with finished_run(comm, path, display, controller) as (run, law):
        run.require_nonlinear_flow("verify")
        if is_noise_driven(run):
            raise InputError(
                "verify tries whether shedding is stabilised, but this flow is stable, and noise "
                "drives it. To try its feedback elsewhere, sweep the case over Re or mesh.refine "
                "with control.file or control.gain_file, and compare the attenuations."
            )
        functions = [name for name, entry in run.case.boundaries.items() if field_of(entry)]
        if refine and functions:
            raise InputError(
                f"boundaries.{functions[0]}.velocity was a Python function, and the folder has its "
                "values only on this mesh, so no finer one can be tried. Pass --no-refine (in "
                "Python, refine=False)."
            )
        if refine and reads_state(law):
            raise InputError(
                "The function reads the state, whose entries belong to the run's own mesh, so no "
                "finer one can be tried. Pass refine=False."
            )
        case = run.case.updated({f"envelope.{k}": value for k, value in (envelope or {}).items()})
        check_delays(run, case.envelope.delay)
        check_load_bound(run, case)
        original = Original(run, law, case.envelope.load_ratio)
        kinds = run.samples_sensors, can_change_inflow(run.flow.domain), refine
        plan = _plan(case.reynolds, envelope_of(case, original.period), *kinds)
        own = run.fingerprint(SIMULATE)
        if bound := case.envelope.load_ratio:
            own += fingerprint(bound)
        # The gust follows from the case, and a verification that a release made without it stands.
        key = own + fingerprint([f"{planned}" for planned in plan if not planned.trial.gust])
        if run.folder.load(VERIFICATION, key) is None or _lacks_trials(run.result):
            started = time.perf_counter()
            rows = _rows(comm, original, plan, path / TRIALS, own, verbose)
            figures = {
                "trials": len(rows),
                "passed": sum(row["outcome"] == "stabilised" for row in rows),
                "not_run": sum(row["outcome"] == "not run" for row in rows),
                "seconds": time.perf_counter() - started,
                "rows": rows,
            }
            run.folder.discard(VERIFICATION)
            table = [{name: row[name] for name in row if name != "energies"} for row in rows]
            run.folder.write("verification.csv", table_text(table))
            run.folder.save(VERIFICATION, key, Record({"verification": figures}))
        if span and is_planar(run):
            _examine_span(run)
        result = run.summarise()
        renew_header(run, law)
        if result.verification and result.verification.trials < len(plan):
            run.note(f"these trials lack the gust. To add it, delete stages/{VERIFICATION}.npz.")
        report(run.folder, display)
    return result


def _examine_span(run: FlowRun) -> None:
    """The trials stand without it, as for a user's term that is written for the plane alone."""
    try:
        with all_or_none(run.comm):
            run.record(SPAN)
    except (ComputationError, InputError) as error:
        run.monitor.say(f"warning: modes that vary along the span were NOT examined. {error}")


def _lacks_trials(result: Result | None) -> bool:
    return bool(result and result.verification and result.verification.not_run)


def _plan(
    reynolds: float, envelope: Envelope, reads_sensors: bool, has_inflow: bool, refine: bool
) -> list[Planned]:
    """The phases are tenths and quarters, which no design uses."""
    plan = [Planned("another phase", Trial(reynolds, phase)) for phase in (0.25, 0.5, 0.75)]
    if reads_sensors:
        plan.append(Planned("sensor offsets", Trial(reynolds, 0.1, offset=_OFFSET)))
        plan.append(Planned("sensor noise", Trial(reynolds, 0.6, noise=_NOISE)))
    plan.append(Planned("shedding put back", Trial(reynolds, 0.8, returns=True)))
    if has_inflow:
        plan.append(Planned("gust", Trial(reynolds, 0.4, gust=_GUST)))
    for number, corner in enumerate(envelope.corners(0.0)):
        plan.append(Planned("corner", replace(corner, phase=(3 * number + 2) % 10 / 10)))
    return [*plan, Planned("finer mesh", Trial(reynolds, 0.3), True)] if refine else plan


def _rows(
    comm: Comm, original: Original, plan: list[Planned], home: Path, key: str, verbose: bool
) -> list[Row]:
    """Trials at one point step together, and groups of ranks share the points."""

    def checkpoint(ranks: Comm, planned: Planned) -> Checkpoint:
        """Each trial has its own, since the groups save them side by side."""
        name = fingerprint(str(planned))
        folder = RunFolder(ranks, home, {name: ()}, Display(ranks, verbose).say)
        return Checkpoint(folder, name, key)

    def stored(planned: Planned) -> Row | None:
        if record := checkpoint(comm, planned).stored:
            return record.figures["trial"]["row"]
        return on_root(comm, lambda: finished_trial(home / key, fingerprint(str(planned))))

    rows = {planned: row for planned in plan if (row := stored(planned))}
    if rows:
        Display(comm, verbose).say(f"{'verify':<11} keeps {len(rows)} trials from an earlier run")
    points: dict[tuple, list[Planned]] = {}
    for planned in sorted(plan, key=lambda planned: not planned.refined):
        if planned not in rows:
            points.setdefault((planned.refined, planned.trial.reynolds), []).append(planned)
    count = max(n for n in range(1, max(len(points), 1) + 1) if comm.size % n == 0)
    groups = Groups(comm, comm.size // count)
    original.hand_to(groups)
    team = groups.team

    def work(job: list[Planned]) -> dict[Planned, Row]:
        first = job[0]
        name = "finer mesh" if first.refined else f"Re {first.trial.reynolds:.4g}"
        display = Display(team, verbose, bars=count == 1)
        trials = list(dict.fromkeys(planned.trial for planned in job))
        done: dict[Planned, Row] = {}
        try:
            with all_or_none(team), display.stage(name) as progress, threadpool_limits(1):
                for finding in original.tried(team, trials, first.refined, progress):
                    for planned in (each for each in job if each.trial == finding.trial):
                        done[planned] = _row(planned, finding)
                        checkpoint(team, planned).save(Record({"trial": {"row": done[planned]}}))
        except (ComputationError, InputError) as error:
            return {planned: _row(planned, None, str(error)) for planned in job} | done
        return done

    for done in groups.hand_out(list(points.values()), work, home.with_name("trial-claims")):
        rows |= done
    return [rows[planned] for planned in plan]


def _row(planned: Planned, finding: Finding | None, error: str = "") -> Row:
    trial = planned.trial
    row: Row = {"trial": planned.name, "reynolds": trial.reynolds, "phase": trial.phase}
    row |= {"delay": trial.delay, "gain": trial.gain}
    row["outcome"] = finding.outcome if finding else "not run"
    row["periods"] = finding.periods if finding and finding.held else None
    for name in ("energy", "max_input", "input_energy", "noise_floor", *_LOADS):
        row[name] = finding and getattr(finding, name)
    if row["outcome"] == "blew up":
        row["energy"] = None
    energies = [float(f"{share:.3g}") for share in finding.energies] if finding else []
    return row | {"error": error or None, "energies": energies}
