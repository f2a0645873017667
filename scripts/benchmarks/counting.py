"""Counts what bounds a run on many ranks: collectives, and MUMPS's analyses and factorisations."""

import ctypes
import sys
from collections import Counter
from pathlib import Path
from types import FrameType
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

_EVENTS = {"analyses": "MatLUFactorSym", "factorisations": "MatLUFactorNum"}
# A call is booked to the line that called these.
_WRAPPERS = ("stillwake.core.runtime.", "stillwake.core.blocks", "contextlib", "benchmarks.")


class Counts:
    """Rank 0's, in a process that was started with collectives.c preloaded."""

    def __init__(self) -> None:
        self._sites: Counter[str] = Counter()
        self._taken = dict.fromkeys(_EVENTS, 0)
        self._observer = ctypes.CFUNCTYPE(None)(self._note)
        PETSc.Log.begin()
        if MPI.COMM_WORLD.rank == 0:
            slot = ctypes.c_void_p.in_dll(ctypes.CDLL(None), "observer")
            slot.value = ctypes.cast(self._observer, ctypes.c_void_p).value

    def take(self) -> dict[str, Any]:
        """Those since the last call."""
        totals = {name: PETSc.Log.Event(e).getPerfInfo()["count"] for name, e in _EVENTS.items()}
        counts = {name: totals[name] - self._taken[name] for name in _EVENTS}
        sites, self._sites, self._taken = self._sites, Counter(), totals
        return counts | {"collectives": sites.total(), "sites": sites.most_common()}

    def close(self) -> None:
        """MPI's finalisation has collectives too, and Python is gone by then."""
        ctypes.c_void_p.in_dll(ctypes.CDLL(None), "observer").value = None

    def _note(self) -> None:
        frame = sys._getframe(1)
        while frame.f_back and _is_wrapper(frame):
            frame = frame.f_back
        code = frame.f_code
        self._sites[f"{Path(code.co_filename).name}:{frame.f_lineno} {code.co_name}"] += 1


def _is_wrapper(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").startswith(_WRAPPERS)
