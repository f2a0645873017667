"""The trial stage: whether the base flow's LQR or LQG controller alone stabilises the shedding."""

from collections.abc import Mapping, Sequence
from typing import Any

from stillwake.core.record import Record
from stillwake.core.runtime.progress import Progress
from stillwake.simulation.outcome import outcome
from stillwake.simulation.stopping import FAIR_TRIAL
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.closed_loop import (
    closed_loop_needs,
    loop_fingerprint,
    run_closed_loop,
)
from stillwake.stages.nonlinear.from_case import is_noise_driven, time_scales
from stillwake.stages.runner import Need, Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.fingerprints import fingerprint


class TrialStage(Stage[FlowRun, str | None]):
    """Its product is the verdict, if that calls for gain scheduling.

    Otherwise the simulate stage finds its work done, in the checkpoint that the two share.
    """

    name = "trial"
    on_demand = True

    def applies(self, run: FlowRun) -> bool:
        return run.may_capture and run.case.control.capture == "auto"

    def require_possible(self, run: FlowRun) -> None:
        run.require_nonlinear_flow(f"The {self.name} stage")
        run.require_devices(self)

    def needs(self, run: FlowRun) -> Sequence[Need]:
        return closed_loop_needs(run)

    def fingerprint(self, run: FlowRun) -> str:
        return fingerprint(loop_fingerprint(run), run.case.simulation.end)

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        experiment = run_closed_loop(run, self.name, progress, stop_early=True)
        if experiment.blow_up and not experiment.was_developed:
            raise experiment.blow_up
        figures = outcome(experiment, progress=progress)["simulation"]
        failed = calls_for_capture(run, figures)
        if failed:
            run.monitor.say("note: one controller fails on this shedding; gain scheduling follows.")
        return Record({"trial": {"verdict": figures["verdict"], "failed": failed}})

    def load(self, run: FlowRun) -> str | None:
        trial = run.record(self).figures["trial"]
        return trial["verdict"] if trial["failed"] else None


TRIAL = TrialStage()


def is_tried(run: FlowRun) -> bool:
    """Whether the case may give the controller a fair trial on developed shedding."""
    if not TRIAL.applies(run) or is_noise_driven(run):
        return False
    if (scales := run.shared(time_scales)).switch_on == 0:
        return False
    return scales.end is None or scales.end >= (scales.switch_on or 0) + FAIR_TRIAL * scales.period


def calls_for_capture(run: FlowRun, figures: Mapping[str, Any]) -> bool:
    """Whether these are the figures of a controller that failed such a trial."""
    if figures["verdict"] not in ("not stabilised", "blew up") or not is_tried(run):
        return False
    scales = run.shared(time_scales)
    if not figures["switch_on"]:
        return False
    if scales.end and scales.end < figures["switch_on"] + FAIR_TRIAL * scales.period:
        return False
    waited = scales.switch_on is None and not run.product(SPECTRUM).stable
    return waited or "strouhal" in figures
