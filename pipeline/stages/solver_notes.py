"""Tells the user and the summary which direct solver a run took."""

from collections.abc import Callable
from typing import Any

from stillwake.core.runtime.hosts import hosts_of
from stillwake.core.runtime.parallel import Comm
from stillwake.core.solvers.choice import SolverChoice, petsc_solver_options
from stillwake.store.results import solver_name

# Below so many velocity unknowns, a solve takes a few ms: too short to share among ranks.
_SMALL_CASE = 30_000


class SolverNotes:
    """Says each thing once."""

    def __init__(self, comm: Comm, say: Callable[[str], None]) -> None:
        self._comm = comm
        self._say = say
        self._said: set[str] = set()

    def after_stage(self, choice: SolverChoice, unknowns: int) -> dict[str, Any]:
        """Says what is new, and gives the stage's block of the summary, if it factored anything."""
        use = choice.take_use()
        if not use.factorisations:
            return {}
        # One factorisation that fell back does not rename the stage's solver.
        direct = use.factorisations.most_common(1)[0][0]
        self._once(direct, f"{'solver':<11} {solver_name(direct)}{self._where(use.threads)}")
        for cause in use.fallbacks:
            self._once(cause, f"note: MUMPS took over from the multifrontal LU, since {cause}.")
        if self._comm.size > 1 and unknowns < _SMALL_CASE:
            self._once(
                "small",
                f"note: with {unknowns} velocity unknowns, {self._comm.size} ranks only slow the "
                "run. One process is faster, and its threads use the cores.",
            )
        return {"solver": {"direct": direct, "fallbacks": use.fallbacks.total()}}

    def _where(self, threads: int) -> str:
        ranks = self._comm.size
        if ranks > 1:
            hosts = len(hosts_of(self._comm))
            return f" on {ranks} ranks" + (f" of {hosts} hosts" if hosts > 1 else "")
        if options := petsc_solver_options():
            return f", for the PETSc option -{options[0]}"
        return f" on {threads} threads" if threads > 1 else ""

    def _once(self, subject: str, text: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            self._say(text)
