"""Keeps what `verify` and `export` left in a folder true to the folder's feedback."""

from stillwake.control.schedule import Schedule
from stillwake.control.signals import SignalChain
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.flow.stepping.outputs import Outputs
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.capture import CAPTURE, gain_schedule
from stillwake.stages.nonlinear.closed_loop import stages_behind_law
from stillwake.stages.nonlinear.from_case import signal_chain, time_scales
from stillwake.store.exports import exported_files, holds_feedback


def chain_and_tare(run: FlowRun) -> tuple[SignalChain, Array | None]:
    """What the C code holds beside the law. A robust controller needs no base flow's reading."""
    tare = None if run.is_robust else Outputs(run.product(LINEARIZE)).steady_y
    return signal_chain(run, run.shared(time_scales)), tare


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
    try:
        chain, tare = chain_and_tare(run)
    except InputError:
        # A stage that needs the time step will say what is wrong with it.
        return False
    is_scheduled = run.folder.blocks("capture") and run.stored(CAPTURE)
    law = (is_scheduled and gain_schedule(run)) or Schedule.fixed(run.product(CONTROLLER))
    return on_root(run.comm, lambda: holds_feedback(run.folder.path, law, chain, tare))
