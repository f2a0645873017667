"""`stillwake doctor` under a launcher: what each host has, and what the hosts do together."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from mpi4py import MPI

from stillwake.cli.doctor import CHECKS, SECONDS_FOR_A_CHECK, Check, Finding, report, run_check
from stillwake.core.runtime.error_agreement import all_or_none
from stillwake.core.runtime.errors import InputError, StillwakeError, explain
from stillwake.core.runtime.hosts import SECONDS_FOR_A_FILE, hosts_of, require_shared
from stillwake.core.runtime.parallel import Comm, on_root
from stillwake.core.runtime.watchdog import deadline

# Enough that every rank has neighbours, and that MUMPS sends more than its smallest messages.
_CELLS_FOR_A_RANK = 2000


def diagnose_hosts(folder: Path, seconds: float) -> bool:
    """Like `diagnose`, for all hosts. A step that the ranks take together may last `seconds`."""
    comm = MPI.COMM_WORLD
    hosts = hosts_of(comm)
    is_first_on_host = any(host.ranks[0] == comm.rank for host in hosts)

    def step(name: str, limit: float = seconds) -> AbstractContextManager:
        return _step(name, limit) if is_first_on_host else nullcontext()

    def tell(name: str, finding: Finding, fix: str) -> bool:
        return report(name, finding, fix) if comm.rank == 0 else finding.passed

    sizes = (f"{h.name} ({len(h.ranks)} of the ranks, {h.memory / 1e9:.1f} GB)" for h in hosts)
    passed = [tell("hosts", Finding(True, ", ".join(sizes)), "")]
    for check in CHECKS:
        is_asked = comm.rank == 0 if check.first_host_only else is_first_on_host
        with step(check.name, SECONDS_FOR_A_CHECK + seconds):
            own = (MPI.Get_processor_name(), run_check(check)) if is_asked else None
            findings = list(filter(None, comm.allgather(own)))
        passed.append(tell(check.name, *_compared(check, findings)))
    is_installed = all(passed)
    with step("folder", SECONDS_FOR_A_FILE + seconds):
        finding = _try_folder(comm, folder)
    passed.append(tell("folder", finding, "Name the folder that your runs will use with -o."))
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


def _try_folder(comm: Comm, folder: Path) -> Finding:
    """Or the nearest one above it that exists."""
    places = (folder.absolute(), *folder.absolute().parents)
    place = on_root(comm, lambda: next(filter(os.path.lexists, places)))
    try:
        require_shared(comm, place)
    except InputError as error:
        return Finding(False, str(error))
    return Finding(True, f"every host can write to {place}")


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
