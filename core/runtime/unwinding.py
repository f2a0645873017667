"""Keeps an error on one rank from running into a collective call on its way out.

The way out leads through `finally`, `except` and `close`, and freeing MUMPS's factors is collective
too. So, once Stillwake's code has raised, its calls are watched through `sys.monitoring` until the
error is dealt with. The first one on a communicator or a PETSc object waits for all ranks' errors.
A timer in a thread would not do: petsc4py keeps the interpreter's lock while it waits.
"""

import atexit
import contextlib
import functools
import sys
from types import CodeType, TracebackType
from typing import Any

from mpi4py import MPI

from stillwake.core.runtime import error_agreement
from stillwake.core.runtime.error_agreement import is_ours, require_everywhere

_EVENTS = sys.monitoring.events
# Python keeps the others for debuggers, coverage, profilers and optimisers.
_OPEN_TOOL_NUMBERS = (3, 4)


@functools.cache
def guard_ranks() -> None:
    """From now on, an error on one rank ends them all. It costs nothing until one is raised."""
    _abort_if_uncaught()
    tool = next((n for n in _OPEN_TOOL_NUMBERS if sys.monitoring.get_tool(n) is None), None)
    if tool is not None:
        _watch_handlers(tool)


def _abort_if_uncaught() -> None:
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        show(kind, error, trace)
        if not MPI.Is_finalized():
            require_everywhere(MPI.COMM_WORLD, error)

    sys.excepthook = hook


def _watch_handlers(tool: int) -> None:
    def raised(code: CodeType, offset: int, error: BaseException) -> None:
        if not isinstance(error, GeneratorExit | StopIteration) and is_ours(sys._getframe(1)):
            sys.monitoring.set_events(tool, _EVENTS.RAISE | _EVENTS.CALL)

    def called(code: CodeType, offset: int, function: object, first_argument: object) -> object:
        caller = sys._getframe(1)
        error = sys.exception()
        if not is_ours(caller) and caller.f_globals is not vars(contextlib):
            return sys.monitoring.DISABLE
        if error is None:
            sys.monitoring.set_events(tool, _EVENTS.RAISE)
        elif _is_in_our_hands(error) and caller.f_globals is not vars(error_agreement):
            comm = _ranks_of(getattr(function, "__self__", None)) or _ranks_of(first_argument)
            if comm:
                require_everywhere(comm, error)
        return None

    sys.monitoring.use_tool_id(tool, "stillwake")
    sys.monitoring.register_callback(tool, _EVENTS.RAISE, raised)
    sys.monitoring.register_callback(tool, _EVENTS.CALL, called)
    sys.monitoring.set_events(tool, _EVENTS.RAISE)
    # Finalisers still raise and catch after this module's names are gone.
    atexit.register(sys.monitoring.set_events, tool, _EVENTS.NO_EVENTS)


def _is_in_our_hands(error: BaseException) -> bool:
    """Not so once a script has caught it: the script's handler may take as long as it likes."""
    trace = error.__traceback__
    return trace is not None and is_ours(trace.tb_frame) and not isinstance(error, GeneratorExit)


def _ranks_of(subject: Any) -> MPI.Intracomm | None:
    # PETSc reads its options when it is imported, which is therefore left to those who use it.
    petsc = sys.modules.get("petsc4py.PETSc")
    if petsc and isinstance(subject, petsc.Object) and subject:
        subject = subject.getComm()
    if petsc and isinstance(subject, petsc.Comm) and subject:
        subject = subject.tompi4py()
    return subject if isinstance(subject, MPI.Intracomm) else None
