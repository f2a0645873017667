"""A system with a few more states, such as a controller's or those of actuators."""

import numpy as np
import scipy.sparse as sp

from stillwake.core.blocks import Numbering
from stillwake.core.runtime.parallel import Array, Comm
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import from_rows, own_rows
from stillwake.core.system import System


def own_share(comm: Comm, states: int) -> slice:
    """The added states follow the velocities, so the last rank holds them all."""
    return slice(0, states if comm.rank == comm.size - 1 else 0)


def with_states(
    system: System, corner: Array, feed: Array | None = None, mass: float = 1.0
) -> System:
    """x' = `corner` x beside the system, which x drives through this rank's rows of `feed`.

    Their equations are multiplied by `mass`. They have zeros in B and C. Freeing the new system's
    matrices and mass solver is the caller's part.
    """
    comm, count = system.comm, len(corner)
    own = own_share(comm, count)
    ids = np.append(system.velocity.ids, system.velocity.size + np.arange(count)[own])

    def extended(matrix: PETSc.Mat, block: Array, beside: Array | None, columns: int) -> PETSc.Mat:
        rows = own_rows(matrix)
        right = sp.csr_array((rows.shape[0], block.shape[1]) if beside is None else beside)
        below = sp.csr_array((own.stop, rows.shape[1]))
        whole = sp.block_array([[rows, right], [below, sp.csr_array(block[own])]], format="csr")
        return from_rows(comm, whole, columns)

    M = extended(system.M, mass * np.eye(count), None, len(ids))
    A = extended(system.A, mass * corner, feed, len(ids))
    G = extended(system.G, np.zeros((count, 0)), None, len(system.pressure.ids))
    B, Ct = (np.pad(X, ((0, own.stop), (0, 0))) for X in (system.B, system.C.T))
    velocity, projection = Numbering(comm, ids), system.mass.for_matrices(M, G, A)
    return System(M, A, G, B, Ct.T, system.D, velocity, system.pressure, projection)
