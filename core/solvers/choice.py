"""Which LU the saddle-point solves of a system take, and the record of which one they took."""

from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Literal, get_args

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.runtime.threads import serial_blas, shared_cores
from stillwake.core.settings import spelling, suggestion

type Direct = Literal["auto", "mumps", "multifrontal"]

ITERATIVE_PREFIX = "iterative_"
"""That of the iterative solver's PETSc options, which it sets itself."""


@dataclass
class SolverUse:
    """`factorisations` are counted by solver, and `fallbacks` to MUMPS by cause."""

    factorisations: Counter[str] = field(default_factory=Counter)
    fallbacks: Counter[str] = field(default_factory=Counter)
    threads: int = 1


@dataclass
class SolverChoice:
    """`memory_gb` stands for the memory of all hosts together, if the user states it."""

    direct: Direct = "auto"
    memory_gb: float | None = None
    use: SolverUse = field(default_factory=SolverUse)

    def is_multifrontal(self, comm: Comm) -> bool:
        self.require_possible(comm)
        return self.direct != "mumps" and comm.size == 1 and not petsc_solver_options()

    def threading(self, comm: Comm) -> AbstractContextManager:
        """Around a computation. MUMPS has no threads but those of BLAS, so it keeps its share."""
        return serial_blas() if self.is_multifrontal(comm) else shared_cores(comm)

    def require_possible(self, comm: Comm) -> None:
        options = petsc_solver_options()
        if self.direct == "multifrontal" and comm.size > 1:
            raise InputError(
                f"The multifrontal LU runs in a single process, and here {comm.size} ranks share "
                'the solves. Choose "mumps" or "auto" for solver.direct (--solver), or start one '
                "rank: its threads then use the cores."
            )
        if self.direct == "multifrontal" and options:
            raise InputError(
                f"The PETSc option -{options[0]} does not reach the multifrontal LU. Drop it, or "
                'choose "mumps" or "auto" for solver.direct (--solver).'
            )

    def take_use(self) -> SolverUse:
        """What was factored since the last call."""
        use = self.use
        self.use = SolverUse()
        return use


def named_direct(text: str) -> Direct:
    known = get_args(Direct.__value__)
    if (name := spelling(text)) not in known:
        raise InputError(f"There is no direct solver '{text}'. {suggestion(text, known)}")
    return name


def users_petsc_options() -> dict[str, str]:
    """All but those that concern no direct solver."""
    options = PETSc.Options().getAll()
    others = ITERATIVE_PREFIX, "no_signal_handler"
    return {name: value for name, value in options.items() if not name.startswith(others)}


def petsc_solver_options() -> list[str]:
    """Those that the user gave for a direct solver."""
    names = users_petsc_options()
    return sorted(name for name in names if name.startswith(("pc_", "ksp_", "mat_mumps")))
