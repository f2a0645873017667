"""How a process says why it ends. Nothing here starts MPI."""

import os
import re
import sys
import traceback

from stillwake.core.runtime.errors import explain


def printable(text: str) -> str:
    """The text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)


def print_error(error: BaseException, rank: int | None = None) -> None:
    """`rank` is given if the other ranks do not have the error."""
    if "STILLWAKE_DEBUG" in os.environ:
        traceback.print_exception(error)
    where = "" if rank is None else f" on rank {rank}"
    # One write, so that the lines of several ranks do not run into each other.
    print(printable(f"error{where}: {explain(error)}\n"), end="", file=sys.stderr, flush=True)
