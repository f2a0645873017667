"""Opens a finished run from its folder alone, and leaves its results as they are."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from stillwake.case.file import load_case
from stillwake.control.controller import Controller, stored_controller
from stillwake.control.loop import Law
from stillwake.control.user_law import UserLaw
from stillwake.core.files.storage import read_own_arrays
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm, on_root
from stillwake.reporting.display import Display
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.capture import capture_law
from stillwake.stages.nonlinear.closed_loop import base_law, stages_behind_law
from stillwake.stages.nonlinear.simulate import SIMULATE
from stillwake.stages.order import FLOW_STAGES, run_folder
from stillwake.store.results import load_result


@contextmanager
def finished_run(
    comm: Comm, folder: Path, display: Display, function: UserLaw | None = None
) -> Iterator[tuple[FlowRun, Law]]:
    """The run, and the law that it ended with. A folder cannot hold a user's `function`."""
    result = on_root(comm, lambda: load_result(folder))
    if result.reynolds is None:
        raise InputError(f"{folder} holds results for bare matrices. Name the folder of a flow.")
    case = load_case(folder / "case.toml")
    if case.control.feedback == "none" or not case.actuators:
        raise InputError(f"The run in {folder} has no feedback. Name one that has.")
    was_forced = result.simulation and result.simulation.verdict == "forced"
    if was_forced or case.forcing:
        raise InputError(
            f"Forcing in open loop is no feedback, so {folder} has nothing to verify or to export. "
            "To try it in other flows, sweep a case with [forcing]."
        )
    given: Controller | UserLaw | None = function
    was_passed = result.controller and result.controller.disk_margin is None
    if given is None and was_passed and not (case.control.file or case.control.schedule):
        path = folder / "stages" / f"{CONTROLLER.name}.npz"
        given = stored_controller(on_root(comm, lambda: read_own_arrays(path)))
    run = FlowRun(case, FLOW_STAGES, run_folder(comm, folder, display), display, False, given)
    with closing(run), run.open(as_it_is=True):
        if bool(run.folder.blocks("function")) != (function is not None):
            raise InputError(
                f"The run in {folder} had no function as its feedback. Run it with yours first."
                if function
                else f"The feedback of the run in {folder} was a Python function, which no folder "
                "holds. Only stillwake.verify(folder, controller=function) can take it."
            )
        deciding = SIMULATE if run.may_capture else stages_behind_law(run)[-1]
        if not run.stored(deciding):
            raise InputError(
                f"The run in {folder} has not finished its {deciding.name} stage, or its "
                "case.toml was changed since. Run it first."
            )
        run.result = result
        law = capture_law(run) or base_law(run)
        assert law is not None
        yield run, law
