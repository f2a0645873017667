"""The case's experiment: under its one law, or as the replay of a sequence."""

from typing import Any

from stillwake.control.sequence import LawSequence
from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import Simulation
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.course import Course
from stillwake.stages.nonlinear.experiment import DEVELOPED, FAIR_TRIAL, PERIODIC, Experiment
from stillwake.stages.nonlinear.feedback import law_of, loop_fingerprint
from stillwake.stages.nonlinear.snapshots import Snapshots
from stillwake.stages.shedding import SHEDDING
from stillwake.stages.spectrum import SPECTRUM
from stillwake.stages.time_scales import TimeScales, leading_field, time_scales
from stillwake.store.fingerprints import fingerprint, values_of
from stillwake.store.folder import Record
from stillwake.store.tables import write_columns

CHECKPOINT, REPLAY_CHECKPOINT = "checkpoint", "replay_checkpoint"


def result_fingerprint(run: FlowRun) -> str:
    mode = run.case.control.capture if run.designs_feedback else "auto"
    settings = run.shared(loop_fingerprint), run.case.simulation.end
    added = ([] if mode == "auto" else [mode]) + values_of(run.case.simulation, "snapshots")
    return fingerprint(*settings, *added)


def may_capture(run: FlowRun) -> bool:
    """Whether the case lets a sequence of laws be designed."""
    return run.designs_feedback and run.case.control.capture != "off"


def calls_for_capture(run: FlowRun, figures: dict[str, Any]) -> bool:
    """Whether these are the figures of a steady law that failed on developed shedding."""
    found = figures["simulation"]
    if not may_capture(run) or found["verdict"] != "not stabilised" or not found["switch_on"]:
        return False
    end, period = run.case.simulation.end, run.shared(time_scales).period
    if end and found["end"] > end - found["dt"] and end < found["switch_on"] + FAIR_TRIAL * period:
        return False
    waited = run.case.simulation.switch_on is None and not run.product(SPECTRUM).stable
    return waited or "strouhal" in found


def starts_from_shedding(run: FlowRun) -> bool:
    """Whether the experiment waits for developed shedding, however long that takes."""
    timing = run.case.simulation
    return timing.switch_on is None and timing.end is None and not run.product(SPECTRUM).stable


def run_closed_loop(
    run: FlowRun,
    stage: str,
    progress: Progress,
    haste: bool,
    replay: tuple[LawSequence, str] | None = None,
) -> Experiment:
    """`replay` is a sequence with its fingerprint. In `haste`, a blow-up is one way to fail."""
    sequence, key = replay or (None, run.shared(loop_fingerprint))

    def set_up(scales: TimeScales, flow: Simulation) -> Experiment:
        law, lead = law_of(run, scales, sequence), sequence.starts[-1] if sequence else 0.0
        alike = PERIODIC if law is None else DEVELOPED
        series = Snapshots(run, flow, scales.period) if run.case.simulation.snapshots else None
        mode = leading_field(run)
        return Experiment(run.case, scales, flow, law, mode, alike, lead, haste, series)

    def shedding() -> Record | None:
        # A series of snapshots starts at t = 0.
        if not starts_from_shedding(run) or run.case.simulation.snapshots:
            return None
        return run.folder.load(SHEDDING.name, run.fingerprint(SHEDDING))

    def write_series(experiment: Experiment) -> None:
        path, rows = run.folder.path / "timeseries.csv", experiment.history[:, :-1]
        on_root_only(run.comm, lambda: write_columns(path, experiment.names, rows))

    checkpoint = REPLAY_CHECKPOINT if replay else CHECKPOINT
    course = Course(stage, checkpoint, key, set_up, shedding, write_series)
    experiment = course.follow(run, run.shared(time_scales), progress)
    if experiment.blow_up and not (haste and not replay and experiment.was_developed):
        raise experiment.blow_up
    return experiment
