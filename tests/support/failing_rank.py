"""Run as `failing_rank.py RANK MOMENT ERROR DEADLINE ARGUMENTS...`: a command, and one rank fails.

MOMENT is a count of the lines of Stillwake that the rank has run, so that it does not depend on
the machine's load, or the name of a function. The time of the failure goes into the file `failed`.
With the moment 0 nothing fails, and each rank leaves its count in `lines-RANK`.
"""

import builtins
import sys
import time
from pathlib import Path

from stillwake.cli import main
from stillwake.core.runtime.launch import this_launch

rank, moment, kind, deadline = (sys.argv.pop(1) for _ in range(4))
own_rank, lines = str(this_launch().rank), 0
monitoring, tool = sys.monitoring, sys.monitoring.DEBUGGER_ID


def line_reached(code, line):
    global lines
    if not str(sys._getframe(1).f_globals.get("__name__")).startswith("stillwake."):
        return monitoring.DISABLE
    lines += 1
    if own_rank == rank and moment in (str(lines), code.co_qualname):
        monitoring.set_events(tool, 0)
        if (
            agreement := sys.modules.get("stillwake.core.runtime.error_agreement")
        ) and deadline != "default":
            agreement.SECONDS_FOR_OTHER_RANKS = float(deadline)
        Path("failed").write_text(f"{time.time()} {code.co_filename}:{line}")
        raise getattr(builtins, kind)("put there by a test")
    return None


monitoring.use_tool_id(tool, "failing rank")
monitoring.register_callback(tool, monitoring.events.LINE, line_reached)
monitoring.set_events(tool, monitoring.events.LINE)
try:
    main()
finally:
    Path(f"lines-{own_rank}").write_text(str(lines))
