"""Copies of a system on groups of its ranks, for solves that do not depend on each other.

A few ranks use their cores better in a factorisation than many do. Each group holds whole factors.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stillwake.core.blocks import Numbering
from stillwake.core.runtime.errors import DirectSolverError
from stillwake.core.runtime.parallel import Array, Comm, kept_on
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.choice import SolverUse
from stillwake.core.solvers.factory import Solvers
from stillwake.core.solvers.mumps.memory import require_memory
from stillwake.core.solvers.saddle import MassSolver
from stillwake.core.system import System

# In units of a real LU. A complex one in its real form takes four. Twice that leaves room for the
# copies of the matrices, and for the machine's other work.
_ROOM_FOR_A_GROUP = 8


def groups_that_fit(system: System, most: int) -> int:
    """The largest number of equal groups that have the memory for a complex LU each."""
    comm, mass = system.comm, system.mass
    counts = [count for count in range(min(most, comm.size), 1, -1) if comm.size % count == 0]
    if not counts or mass.factor_bytes is None:
        return 1
    mass.free_factors()
    for count in counts:
        with suppress(DirectSolverError):
            own_bytes = _ROOM_FOR_A_GROUP * mass.factor_bytes * count / comm.size
            require_memory(comm, own_bytes, mass.solvers.choice.memory_gb)
            return count
    return 1


class RankGroups:
    """So many groups of neighbouring ranks. This rank's has the number `own`, and its `system`.

    That copy has the pencil and the loop, but no inputs or outputs. All ranks make the same calls.
    """

    def __init__(self, system: System, count: int) -> None:
        self.count = count
        self.own = system.comm.rank * count // system.comm.size
        self.system = system
        if count == 1:
            return
        solvers = _solvers_of_group(system.mass.solvers, count)
        comm, G = solvers.comm, solvers.G
        M, A = (_copied(matrix, count, comm) for matrix in (system.M, system.A))
        self._connect(system, M)
        loop = None
        if system.loop is not None:
            U, W = (self.hand_out([factor] * count).real for factor in system.loop)
            loop = U, W
        B = np.zeros((M.local_size[0], 0))
        velocity, pressure = (Numbering.in_order(comm, size) for size in G.local_size)
        mass = MassSolver(solvers, M, A)
        self.system = System(M, A, G, B, B.T, B.T @ B, velocity, pressure, mass, loop)

    def hand_out(self, blocks: Sequence[NDArray]) -> NDArray:
        """This rank's rows of the block for its group. The blocks have one shape."""
        if self.count == 1:
            return blocks[0]
        return self._moved(np.vstack(blocks), self._stacked, self._in_group, reverse=False)

    def collect(self, block: NDArray) -> list[NDArray]:
        """The inverse of `hand_out`."""
        if self.count == 1:
            return [block]
        return np.vsplit(
            self._moved(block, self._in_group, self._stacked, reverse=True), self.count
        )

    def close(self) -> None:
        if self.count > 1:
            self.system.mass.free_factors()
            for spent in (
                self.system.M,
                self.system.A,
                self._scatter,
                self._stacked,
                self._in_group,
            ):
                spent.destroy()

    def _connect(self, system: System, M: PETSc.Mat) -> None:
        """A scatter from a vector in which each rank stacks its rows of all groups' columns."""
        starts = system.M.getOwnershipRanges().astype(np.int64)
        rows = np.arange(*M.getOwnershipRange())
        owners = np.searchsorted(starts, rows, side="right") - 1
        places = rows + (self.count - 1) * starts[owners] + self.own * np.diff(starts)[owners]
        wanted = PETSc.IS().createGeneral(places.astype(PETSc.IntType), MPI.COMM_SELF)
        self._stacked = PETSc.Vec().createMPI((self.count * len(system.B), None), comm=system.comm)
        self._in_group = PETSc.Vec().createSeq(len(rows), comm=MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._stacked, wanted, self._in_group, None)
        wanted.destroy()

    def _moved(self, X: NDArray, source: PETSc.Vec, target: PETSc.Vec, reverse: bool) -> NDArray:
        def moved(part: Array) -> Array:
            source.array[:] = part
            self._scatter.scatter(source, target, mode=reverse)
            return target.array_r.copy()

        result = np.empty((target.local_size, X.shape[1]), complex, order="F")
        for index, column in enumerate(X.T):
            result[:, index] = moved(column.real) + 1j * moved(column.imag)
        return result


def _solvers_of_group(solvers: Solvers, count: int) -> Solvers:
    """They stay with the system's own, and so keep their analysis."""
    choice = solvers.choice
    if count not in solvers.of_groups:
        comm = _group_of(solvers.comm, count)
        memory_gb = choice.memory_gb and choice.memory_gb / count
        own = replace(choice, direct="mumps", memory_gb=memory_gb, use=SolverUse())
        solvers.of_groups[count] = Solvers(comm, _copied(solvers.G, count, comm), own)
    # A group may go without work, but all ranks must report the same.
    choice.use.factorisations["mumps"] += count
    return solvers.of_groups[count]


def _copied(matrix: PETSc.Mat, count: int, group: Comm) -> PETSc.Mat:
    redundant = matrix.getRedundantMatrix(count, group)
    # A copy does not carry the work space for another.
    copy = redundant.copy()
    redundant.destroy()
    return copy


def _group_of(comm: Comm, count: int) -> Comm:
    """MPI has few communicators to give, so each is made once."""
    number = comm.rank * count // comm.size
    return kept_on(comm, ("group", count), lambda: MPI.Intracomm(comm.Split(number)))
