"""Refuses, before any heavy work, a run that is past the limits or too large for the memory."""

import math

from stillwake.case.settings import Case
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.hosts import hosts_with_memory
from stillwake.core.runtime.parallel import Comm
from stillwake.core.solvers.choice import SolverChoice
from stillwake.core.solvers.index_limit import require_indexable
from stillwake.mesh.built_in.catalogue import DIMENSIONS, expected_unknowns
from stillwake.reduction.reduce import MAX_DIMENSION

# Fitted to the peaks in docs/performance.md.
_BYTES_PER_RANK = 3e8
# By dimension: the bytes for each unknown in matrices and bases, and the c and the power of the
# c nᵖ bytes in one factorisation.
_BYTES = {2: (1.15e4, 6.0e2, 1.12), 3: (2.2e4, 4.3e2, 4 / 3)}
# A complex pencil has this many times the factors, and in MUMPS's real form twice that.
_COMPLEX = 2
# By dimension: the nodes and the vertices that share a cell with a node, on average.
_NEIGHBOURS = {2: (11.5, 4.75), 3: (28.5, 8.2)}


def require_within(value: float, case: Case, limit: str, what: str) -> None:
    most = getattr(case.limits, limit)
    if value > most:
        raise InputError(
            f"{what} is past the limit of {most}. If you mean it, raise the limit with "
            f"--set limits.{limit}={value:.0f}."
        )


def node_width(case: Case, dimension: int) -> int:
    """The unknowns at a node, in the largest of the case's systems."""
    return dimension + bool(case.temperature) + bool(case.flow.wavenumber)


def check_level(case: Case, comm: Comm, copies: int = 1) -> None:
    if (level := case.mesh.level) is not None:
        require_within(level, case, "level", f"Mesh level {level}")
        dimension = DIMENSIONS[str(case.mesh.geometry)]
        check_refined(case, comm, expected_unknowns(min(level, 100), dimension), dimension, copies)


def check_refined(case: Case, comm: Comm, unknowns: int, dimension: int, copies: int = 1) -> None:
    """For a mesh that has so many unknowns before `mesh.refine` splits it."""
    times = case.mesh.refine
    require_within(times, case, "level", f"mesh.refine = {times}")
    try:
        check_size(case, comm, unknowns * 2 ** (dimension * min(times, 100)), dimension, copies)
    except InputError as error:
        cause = f" mesh.refine = {times} multiplies the cells by {2**dimension} each time."
        raise InputError(f"{error}{cause if times else ''}") from None


def check_size(case: Case, comm: Comm, unknowns: int, dimension: int, copies: int = 1) -> None:
    """`copies` runs of this size share the memory of the ranks' machines."""
    require_within(unknowns, case, "unknowns", f"A mesh of about {unknowns} velocity unknowns")
    subject = f"About {unknowns} velocity unknowns need"
    entries = pencil_entries(case, unknowns, dimension)
    require_indexable(entries, copies * entries / comm.size, subject, "Use a coarser mesh")
    needed = copies * _peak_bytes(case, unknowns, dimension, 1)
    _require_memory(case, comm, needed, subject, "Use")


def check_response(case: Case, comm: Comm, unknowns: int, dimension: int, stage: str) -> None:
    """For a stage that solves for a frequency response, which takes complex factors."""
    forms = 1 if SolverChoice(case.solver.direct).is_multifrontal(comm) else 2
    needed = _peak_bytes(case, unknowns, dimension, forms * _COMPLEX)
    subject = f"With {unknowns} velocity unknowns, the {stage} stage needs"
    fix = "Leave it out with --skip or --until, use"
    entries = pencil_entries(case, unknowns, dimension)
    require_indexable(entries, entries / comm.size, subject, f"{fix} a coarser mesh", True)
    _require_memory(case, comm, needed, subject, fix)


def pencil_entries(case: Case, unknowns: int, dimension: int) -> float:
    """About those of [A G; Gᵀ 0]."""
    nodes, vertices = _NEIGHBOURS[dimension]
    return unknowns * (node_width(case, dimension) * nodes + 2 * vertices)


def _require_memory(case: Case, comm: Comm, size: float, subject: str, fix: str) -> None:
    hosts = hosts_with_memory(comm, case.limits.memory_gb)
    for host in hosts:
        needed = len(host.ranks) * (_BYTES_PER_RANK + size / comm.size)
        if needed > host.memory:
            where = f" on the host {host.name}" if len(hosts) > 1 else ""
            enough = needed / 1e9 * comm.size / len(host.ranks) + 1
            raise InputError(
                f"{subject} an estimated {needed / 1e9:.1f} GB{where}, and {host.memory / 1e9:.1f} "
                f"GB are there. {fix} a coarser mesh or more machines, or try anyway with "
                f"--set limits.memory_gb={enough:.0f}."
            )


def check_reduction(case: Case, order: int) -> None:
    """For a system of this order. A step adds one state at least."""
    if (steps := case.reduction.steps) and min(steps, order) > MAX_DIMENSION:
        raise InputError(
            f"reduction.steps = {steps} would pass the largest reduced model, of order "
            f"{MAX_DIMENSION}. Take fewer: 20 to 100 are usual."
        )


def check_steps(case: Case, duration: float | None, dt: float | None) -> None:
    if duration and dt:
        steps = math.ceil(min(duration / dt, 1e18))
        require_within(steps, case, "steps", f"A simulation of about {steps} steps of {dt:g}")


def _peak_bytes(case: Case, unknowns: int, dimension: int, pencil: int) -> float:
    """The `pencil` takes so many factorisations' room, and the mass one unless it is iterated."""
    linear, fill, power = _BYTES[dimension]
    return linear * unknowns + (pencil + (case.solver.mass == "direct")) * fill * unknowns**power
