"""Keeps what `verify` and `export` left in a folder true to the folder's feedback."""

from stillwake.control.reynolds_schedule import ReynoldsSchedule
from stillwake.control.schedule import Schedule
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root
from stillwake.flow.stepping.outputs import Outputs
from stillwake.simulation.set_points import SetPoints
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.capture import CAPTURE, capture_law
from stillwake.stages.nonlinear.closed_loop import base_law, stages_behind_law
from stillwake.stages.nonlinear.from_case import signal_chain, time_scales
from stillwake.stages.set_points import tare_of
from stillwake.store.exports import SensorFeedback, exported_files, holds_feedback


def sensor_feedback(run: FlowRun, law: Schedule | ReynoldsSchedule) -> SensorFeedback:
    """A robust controller needs no base flow's reading. A set-point is its sensor's tare."""
    tare = None if run.is_robust else Outputs(run.product(LINEARIZE)).steady_y
    if tare is not None and SetPoints.of(law):
        controller = run.product(CONTROLLER)
        law, tare = Schedule.fixed(controller), tare_of(controller, tare)
    chain = signal_chain(run, run.shared(time_scales))
    return SensorFeedback(law, chain, tare, run.case.flow.speed)


def drop_outdated_handover(run: FlowRun) -> None:
    """A law that is designed again may come out otherwise, even for the same case."""
    if not run.folder.has(stages_behind_law(run)[-1].name):
        run.folder.forget_feedback()
    elif on_root(run.comm, lambda: exported_files(run.folder.path)) and not has_right_export(run):
        run.folder.discard_export()


def has_right_export(run: FlowRun) -> bool:
    """Whether the C code in the folder is that of its stored law, under the case's settings."""
    if not run.folder.has(CONTROLLER.name):
        return False
    is_captured = run.folder.blocks("capture") and run.stored(CAPTURE)
    law = (is_captured and capture_law(run)) or base_law(run)
    if law is None or callable(law) or law.gains:
        return False
    try:
        feedback = sensor_feedback(run, law)
    except InputError:
        # A stage that needs the time step will say what is wrong with it.
        return False
    return on_root(run.comm, lambda: holds_feedback(run.folder.path, feedback))
