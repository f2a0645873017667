"""Finds the functions of Stillwake that hold an array of a given length."""

import sys
from collections import defaultdict
from contextlib import contextmanager

import numpy as np

_TOOL = sys.monitoring.PROFILER_ID
_RETURN = sys.monitoring.events.PY_RETURN


class Lengths:
    """It sees a function's variables and its result as it returns."""

    def __init__(self):
        self._functions = defaultdict(set)

    def look(self, code, _, result):
        frame = sys._getframe(1)
        module = frame.f_globals.get("__name__") or ""
        if not module.startswith("stillwake."):
            return sys.monitoring.DISABLE
        for value in (result, *frame.f_locals.values()):
            if type(value) is np.ndarray:
                for length in value.shape:
                    self._functions[length].add(f"{module}.{code.co_name}")
        return None

    def holders(self, lengths):
        return sorted(set().union(*(self._functions[length] for length in lengths)))


@contextmanager
def watching_arrays(is_wanted=True):
    lengths = Lengths()
    sys.monitoring.use_tool_id(_TOOL, "array lengths")
    sys.monitoring.register_callback(_TOOL, _RETURN, lengths.look)
    sys.monitoring.set_events(_TOOL, _RETURN if is_wanted else 0)
    try:
        yield lengths
    finally:
        sys.monitoring.set_events(_TOOL, 0)
        sys.monitoring.free_tool_id(_TOOL)
