"""`stillwake doctor` under a launcher: what each host has, and what the hosts do together."""

import os
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

from mpi4py import MPI

from stillwake.cli.doctor import CHECKS, SECONDS_FOR_A_CHECK, Check, Finding, report, run_check
from stillwake.core.runtime.error_agreement import all_or_none
from stillwake.core.runtime.errors import ComputationError, StillwakeError, explain
from stillwake.core.runtime.hosts import hosts_of
from stillwake.core.runtime.parallel import Comm, on_root
from stillwake.core.runtime.watchdog import deadline

# An NFS client may remember for some seconds that a name was missing.
_SECONDS_FOR_A_FILE = 5.0
# Enough that every rank has neighbours, and that MUMPS sends more than its smallest messages.
_CELLS_FOR_A_RANK = 2000
_SHARE_FOLDER = "Put the run folder (-o) on a file system that all hosts share and can write to."


def diagnose_hosts(folder: Path, seconds: float) -> bool:
    """Like `diagnose`, for all hosts. A step that the ranks take together may last `seconds`."""
    comm = MPI.COMM_WORLD
    hosts = hosts_of(comm)
    is_first_on_host = any(host.ranks[0] == comm.rank for host in hosts)

    def step(name: str, limit: float = seconds) -> AbstractContextManager:
        return _step(name, limit) if is_first_on_host else ExitStack()

    def tell(name: str, finding: Finding, fix: str) -> bool:
        return report(name, finding, fix) if comm.rank == 0 else finding.passed

    def by_host(look: Callable[[], Finding | None]) -> list[tuple[str, Finding]]:
        findings = comm.allgather(look() if is_first_on_host else None)
        return [(host.name, findings[host.ranks[0]]) for host in hosts if findings[host.ranks[0]]]

    sizes = (f"{h.name} ({len(h.ranks)} of the ranks, {h.memory / 1e9:.1f} GB)" for h in hosts)
    passed = [tell("hosts", Finding(True, ", ".join(sizes)), "")]
    for check in CHECKS:
        with step(check.name, SECONDS_FOR_A_CHECK + seconds):
            wanted = comm.rank == 0 or not check.first_host_only
            findings = by_host(lambda: run_check(check) if wanted else None)  # noqa: B023
        passed.append(tell(check.name, *_compared(check, findings)))
    is_installed = all(passed)
    with step("folder", _SECONDS_FOR_A_FILE + seconds), ExitStack() as stack:
        try:
            marker = on_root(comm, lambda: _leave_marker(stack, folder))
            finding = _merged(by_host(lambda: _find_marker(marker, folder)))
        except StillwakeError as error:
            finding = Finding(False, str(error))
    passed.append(tell("folder", finding, _SHARE_FOLDER))
    if is_installed:
        with step("solve"):
            finding = _solve_together(comm)
        passed.append(tell("solve", finding, "See 'Several hosts' in docs/cluster.md."))
    return all(passed)


def _step(name: str, seconds: float) -> AbstractContextManager:
    return deadline(
        seconds,
        f"FAULT {name:<10} no end after {seconds:g} s on {MPI.Get_processor_name()}. Check the "
        "network between the hosts, and see 'Several hosts' in docs/cluster.md.",
    )


def _compared(check: Check, findings: Sequence[tuple[str, Finding]]) -> tuple[Finding, str]:
    """One finding for all hosts, and its fix."""
    merged = _merged(findings)
    if merged.passed and check.must_agree and len({finding for _, finding in findings}) > 1:
        return Finding(False, merged.text), "Give all hosts the same installation."
    return merged, check.fix


def _merged(findings: Sequence[tuple[str, Finding]]) -> Finding:
    """The faults, or else all. Hosts are named where they differ."""
    names: dict[Finding, list[str]] = {}
    for name, finding in findings:
        names.setdefault(finding, []).append(name)
    if len(names) == 1:
        return findings[0][1]
    passed = all(finding.passed for finding in names)
    shown = [finding for finding in names if finding.passed == passed]
    return Finding(passed, "; ".join(f"on {', '.join(names[f])}: {f.text}" for f in shown))


def _leave_marker(stack: ExitStack, folder: Path) -> Path:
    """In the folder, or in the nearest one above it that exists."""
    folder = folder.absolute()
    place = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        return Path(stack.enter_context(tempfile.NamedTemporaryFile(dir=place)).name)
    except OSError as error:
        raise ComputationError(f"cannot write to {place}: {error.strerror}") from None


def _find_marker(marker: Path, folder: Path) -> Finding:
    end = time.monotonic() + _SECONDS_FOR_A_FILE
    while True:
        try:
            marker.open("r+b").close()
        except OSError as error:
            if time.monotonic() > end:
                return Finding(False, f"rank 0's file in {marker.parent}: {error.strerror}")
            time.sleep(0.2)
        else:
            return Finding(True, f"every host can write to {folder}")


def _solve_together(comm: Comm) -> Finding:
    try:
        with all_or_none(comm):
            rows, error = _project_constant(comm)
    except StillwakeError as failure:
        return Finding(False, explain(failure).splitlines()[0])
    text = f"{comm.size} ranks assemble {rows} rows, and MUMPS solves with an error of {error:.0e}"
    return Finding(error < 1e-10, text)


def _project_constant(comm: Comm) -> tuple[int, float]:
    """The size and the error of the L² projection of 1. It compiles and assembles as a run does."""
    import numpy as np
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem.petsc import assemble_matrix

    from stillwake.core.solvers.choice import SolverChoice
    from stillwake.core.solvers.direct import DirectSolver
    from stillwake.core.sparse import Term, own_rows
    from stillwake.flow.compiler import compile_forms

    side = round((_CELLS_FOR_A_RANK * comm.size / 2) ** 0.5)
    square = mesh.create_unit_square(comm, side, side)
    space = fem.functionspace(square, ("Lagrange", 1))
    (form,) = compile_forms(comm, ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
    mass = assemble_matrix(form)
    mass.assemble()
    rows = own_rows(mass)
    mass.destroy()
    solver = DirectSolver(comm, [rows.shape[0]], SolverChoice("mumps"))
    solver.factor([Term(0, 0, 1.0, rows)])
    ones = solver.solve(rows.sum(axis=1)[:, None], rows.shape[0])
    solver.close()
    return rows.shape[1], comm.allreduce(np.abs(ones - 1).max(initial=0.0), MPI.MAX)
