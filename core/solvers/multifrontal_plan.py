"""What a rank needs to know of a pattern before `FrontalSolver` factors it."""

import ctypes
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Indices, on_root
from stillwake.core.solvers.fronts import SHARED, Fronts, find_fronts, share_out
from stillwake.core.solvers.layout import Layout
from stillwake.core.sparse import Term

# The real and the complex pencil, and a controller's or an actuator's states beside the first.
_PLANS_KEPT = 3
# A solve by MUMPS takes about this many times as long, so it wins where more ranks would idle.
_LEAD_OVER_MUMPS = 5


@dataclass(frozen=True, eq=False)
class Plan:
    """`fronts` are this rank's `own` ones, and then those that all share.

    `place` has each row's unknown among them, or −1. `destination` has the rank that eliminates
    each of this rank's rows, or `SHARED`.
    """

    fronts: Fronts
    own: int
    place: np.ndarray
    destination: Indices


_plans: dict[tuple[int, bytes], Plan | None] = {}


def plan_for(layout: Layout, terms: Sequence[Term], library: ctypes.CDLL) -> Plan | None:
    """None if the fronts cannot keep so many ranks busy."""
    comm, pattern, digest = layout.comm, layout.pattern(terms), hashlib.sha1(usedforsecurity=False)
    for numbers in (layout.own, pattern.indptr, pattern.indices):
        digest.update(numbers.astype(np.int32))
    key = comm.rank, b"".join(comm.allgather(digest.digest()))
    known = all(comm.allgather(key in _plans))
    plan = _plans.pop(key) if known else _new_plan(layout, pattern, library)
    _plans[key] = plan
    for stale in list(_plans)[:-_PLANS_KEPT]:
        del _plans[stale]
    return plan


def _new_plan(layout: Layout, pattern: sp.csr_array, library: ctypes.CDLL) -> Plan | None:
    comm = layout.comm
    if comm.size == 1:
        fronts = find_fronts(pattern, library)
        owners = np.zeros(len(fronts.widths), np.int64)
    else:
        parts = comm.gather((layout.own, pattern))

        def analyse() -> tuple[Fronts, Indices, float]:
            numbers, rows = zip(*parts or (), strict=True)
            whole = sp.vstack(rows, "csr")[np.argsort(np.concatenate(numbers))]
            return (found := find_fronts(whole, library)), *share_out(found, comm.size)

        fronts, owners, speed_up = on_root(comm, analyse)
        if _LEAD_OVER_MUMPS * speed_up < comm.size:
            return None
    own, shared = (np.flatnonzero(owners == owner) for owner in (comm.rank, SHARED))
    local, place = fronts.only(np.append(own, shared)), np.full(layout.size, -1, np.int32)
    place[local.rows] = np.arange(len(local.rows))
    owner_of_row = np.empty(layout.size, np.int64)
    owner_of_row[fronts.rows] = np.repeat(owners, fronts.widths)
    return Plan(local, len(own), place, owner_of_row[layout.own])
